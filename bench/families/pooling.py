"""Blend three crudes through two pools into three products, along pipes that cost to open.

After Haverly (1978). 26 variables; the bilinear balances of sulphur make it nonconvex. The params
are the products' demands, and then the crudes' prices.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

SULPHUR = np.array([3.0, 1.7, 0.6])  # per cent, in each crude
MOST_SULPHUR = np.array([2.5, 1.8, 1.2])  # in each product
PRICE = np.array([6.0, 11.0, 16.0])
INLET_COST = np.array([[40, 55], [50, 35], [65, 40]])  # (crude, pool)
OUTLET_COST = np.array([[30, 45, 60], [55, 40, 30]])  # (pool, product)
PIPE, POOL = 120, 180  # capacities


def cost(v: dict, p: jax.Array) -> jax.Array:
    pipes = jnp.sum(INLET_COST * v["inlet"]) + jnp.sum(OUTLET_COST * v["outlet"])
    return p[3:] @ jnp.sum(v["inflow"], axis=1) + pipes


def limits(v: dict, p: jax.Array) -> dict:
    return {
        "inlet": v["inflow"] - PIPE * v["inlet"],
        "outlet": v["outflow"] - PIPE * v["outlet"],
        "pool": jnp.sum(v["inflow"], axis=0) - POOL,
        "quality": v["sulphur"] @ v["outflow"] - MOST_SULPHUR * p[:3],
    }


def balances(v: dict, p: jax.Array) -> dict:
    through = jnp.sum(v["outflow"], axis=1)
    return {
        "mass": jnp.sum(v["inflow"], axis=0) - through,
        "sulphur": SULPHUR @ v["inflow"] - v["sulphur"] * through,
        "demand": jnp.sum(v["outflow"], axis=0) - p[:3],
    }


def draw(random: np.random.Generator, count: int) -> np.ndarray:
    demands = random.uniform(20, 100, (count, 3))
    return np.hstack([demands, PRICE * random.uniform(0.85, 1.15, (count, 3))])


variables = {
    "inlet": jm.Binary(shape=INLET_COST.shape),
    "outlet": jm.Binary(shape=OUTLET_COST.shape),
    "inflow": jm.Real(0, PIPE, shape=INLET_COST.shape),
    "outflow": jm.Real(0, PIPE, shape=OUTLET_COST.shape),
    "sulphur": jm.Real(SULPHUR.min(), SULPHUR.max(), shape=2),
}
problem = jm.Problem(
    cost, variables, inequalities=limits, equalities=balances, params=np.r_[60, 60, 60, PRICE]
)
