"""Lay pipes from two wells to five towns, at costs that are concave in the flow.

22 variables; economies of scale make it nonconvex. The params are the towns' demands.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

# The wells are nodes 0 and 1.
NODES = np.array([[0, 4], [10, 5], [3, 7], [3, 1], [5, 4], [7, 8], [7, 1]])
TAIL = np.array([0, 0, 0, 1, 1, 1, 2, 3, 4, 4])
HEAD = np.array([2, 3, 4, 4, 5, 6, 4, 6, 3, 5])
LENGTH = np.linalg.norm(NODES[TAIL] - NODES[HEAD], axis=1)
INCIDENCE = np.eye(len(NODES))[:, HEAD] - np.eye(len(NODES))[:, TAIL]
TRENCH_COST, PIPE_COST, SCALE_EXPONENT, CAPACITY = 4, 1.5, 0.6, 60
WATER_COST, WELL_CAPACITY = np.array([1.0, 1.3]), np.array([70, 100])


def cost(v: dict, demand: jax.Array) -> jax.Array:
    pipes = TRENCH_COST * v["laid"] + PIPE_COST * v["flow"] ** SCALE_EXPONENT
    return LENGTH @ pipes + WATER_COST @ v["pumped"]


def limits(v: dict, demand: jax.Array) -> dict:
    return {"capacity": v["flow"] - CAPACITY * v["laid"]}


def balances(v: dict, demand: jax.Array) -> dict:
    return {"node": INCIDENCE @ v["flow"] - jnp.concatenate([-v["pumped"], demand])}


def draw(random: np.random.Generator, count: int) -> np.ndarray:
    return random.uniform(2, 32, (count, 5))


variables = {
    "laid": jm.Binary(shape=len(LENGTH)),
    "flow": jm.Real(0, CAPACITY, shape=len(LENGTH)),
    "pumped": jm.Real(0, WELL_CAPACITY),
}
problem = jm.Problem(
    cost, variables, inequalities=limits, equalities=balances, params=np.full(5, 17.0)
)
