"""Open some of four depots to serve five towns, at costs that grow with congestion.

24 variables; convex. The params are the towns' demands.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

DEPOTS = np.array([[1, 1], [8, 2], [5, 5], [2, 8]])
TOWNS = np.array([[0, 3], [6, 0], [4, 9], [10, 5], [6, 6]])
DISTANCE = np.linalg.norm(DEPOTS[:, None] - TOWNS, axis=2)
RENT = np.array([110, 130, 190, 100])
CAPACITY = np.array([70, 80, 120, 60])
CONGESTION = 0.04


def cost(v: dict, demand: jax.Array) -> jax.Array:
    return RENT @ v["open"] + jnp.sum(DISTANCE * v["shipped"] + CONGESTION * v["shipped"] ** 2)


def limits(v: dict, demand: jax.Array) -> dict:
    return {"capacity": jnp.sum(v["shipped"], axis=1) - CAPACITY * v["open"]}


def balances(v: dict, demand: jax.Array) -> dict:
    return {"demand": jnp.sum(v["shipped"], axis=0) - demand}


def draw(random: np.random.Generator, count: int) -> np.ndarray:
    return random.uniform(5, 60, (count, len(TOWNS)))


variables = {"open": jm.Binary(shape=len(DEPOTS)), "shipped": jm.Real(0, 60, shape=DISTANCE.shape)}
problem = jm.Problem(
    cost, variables, inequalities=limits, equalities=balances, params=np.full(len(TOWNS), 30.0)
)
