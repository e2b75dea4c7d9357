"""Choose among three reactors and four finishing units, whose yields are logarithmic.

The reactors turn a raw material into an intermediate, which can also be bought, and the other
units turn that into two products; after Kocis and Grossmann (1987). 22 variables; the yields are
nonlinear equalities. The params are the two demands, and the prices of raw and intermediate.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

REACTORS, FIRST, SECOND = slice(0, 3), slice(3, 5), slice(5, 7)  # by what the units make
INVESTMENT = np.array([6.0, 10.0, 16.0, 5.0, 11.0, 7.0, 12.0])
RUNNING_COST = np.array([0.5, 0.4, 0.3, 0.8, 0.5, 0.7, 0.6])
YIELD = np.array([0.85, 0.9, 0.95, 0.9, 0.95, 0.85, 0.95])  # at a small feed
SATURATION = np.array([6.0, 12.0, 25.0, 6.0, 18.0, 8.0, 20.0])
CAPACITY = np.array([12.0, 20.0, 30.0, 10.0, 20.0, 12.0, 20.0])


def cost(v: dict, p: jax.Array) -> jax.Array:
    purchases = p[2] * jnp.sum(v["feed"][REACTORS]) + p[3] * v["bought"]
    return INVESTMENT @ v["built"] + RUNNING_COST @ v["feed"] + purchases


def limits(v: dict, p: jax.Array) -> dict:
    made = jnp.stack([jnp.sum(v["output"][FIRST]), jnp.sum(v["output"][SECOND])])
    return {"capacity": v["feed"] - CAPACITY * v["built"], "demand": p[:2] - made}


def balances(v: dict, p: jax.Array) -> dict:
    used = jnp.sum(v["feed"][FIRST]) + jnp.sum(v["feed"][SECOND])
    return {
        "yield": v["output"] - YIELD * SATURATION * jnp.log1p(v["feed"] / SATURATION),
        "intermediate": jnp.sum(v["output"][REACTORS]) + v["bought"] - used,
    }


def draw(random: np.random.Generator, count: int) -> np.ndarray:
    return random.uniform([2, 2, 0.8, 2.5], [14, 14, 2, 5.5], (count, 4))


variables = {
    "built": jm.Binary(shape=len(CAPACITY)),
    "feed": jm.Real(0, CAPACITY),
    "output": jm.Real(0, CAPACITY),
    "bought": jm.Real(0, 15),
}
problem = jm.Problem(
    cost, variables, inequalities=limits, equalities=balances, params=np.array([8, 8, 1.4, 4])
)
