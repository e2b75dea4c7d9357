"""Hold at most three of eight assets, each above a least share, for risk against return.

16 variables; convex. The params are the expected returns, in per cent.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

BETA = np.array([0.5, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.4])
OWN_RISK = np.array([0.14, 0.18, 0.16, 0.22, 0.2, 0.25, 0.21, 0.3])
SECTOR = np.arange(8) % 3
COVARIANCE = (
    0.15**2 * np.outer(BETA, BETA) + 0.08**2 * (SECTOR[:, None] == SECTOR) + np.diag(OWN_RISK**2)
)
AVERSION, LEAST, MOST, HOLDINGS = 200, 0.1, 0.5, 3


def cost(v: dict, returns: jax.Array) -> jax.Array:
    return AVERSION * v["share"] @ COVARIANCE @ v["share"] - returns @ v["share"]


def limits(v: dict, returns: jax.Array) -> dict:
    return {
        "least": LEAST * v["held"] - v["share"],
        "most": v["share"] - MOST * v["held"],
        "holdings": jnp.sum(v["held"]) - HOLDINGS,
    }


def balances(v: dict, returns: jax.Array) -> dict:
    return {"budget": jnp.sum(v["share"]) - 1}


def draw(random: np.random.Generator, count: int) -> np.ndarray:
    return random.normal(3 + 6 * BETA, 2, (count, len(BETA)))


variables = {"held": jm.Binary(shape=len(BETA)), "share": jm.Real(0, MOST, shape=len(BETA))}
problem = jm.Problem(cost, variables, inequalities=limits, equalities=balances, params=3 + 6 * BETA)
