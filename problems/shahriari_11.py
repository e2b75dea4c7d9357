"""Shahriari et al. (2016), example 11: a batch plant of three stages that makes two products.

The paper leaves out the demands; with these customary ones its point fills the horizon exactly.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

HORIZON = 6000
DEMAND = np.array([40_000, 20_000])
SIZE_FACTOR = np.array([[2, 3, 4], [4, 6, 3]])  # (product, stage)
HOURS = np.array([[8, 20, 8], [16, 4, 4]])


def cost(v: dict) -> jax.Array:
    return 250 * v["units"] @ v["volume"] ** 0.6


def limits(v: dict) -> dict:
    return {
        "horizon": DEMAND @ (v["cycle"] / v["batch"]) - HORIZON,
        "volume": SIZE_FACTOR * v["batch"][:, None] - v["volume"][None, :],
        "cycle": HOURS - jnp.outer(v["cycle"], v["units"]),
    }


slowest = HOURS.max(axis=1)
variables = {
    "units": jm.Integer(1, 3, shape=3),
    "volume": jm.Real(250, 2500, shape=3),
    "batch": jm.Real(DEMAND * slowest / 3 / HORIZON, 2500 / SIZE_FACTOR.max(axis=1)),
    "cycle": jm.Real(slowest / 3, slowest),
}
problem = jm.Problem(cost, variables, inequalities=limits)
optimum = 38499.46511673
point = {
    "units": np.array([1, 1, 1]),
    "volume": np.array([480, 720, 960]),
    "batch": np.array([240, 120]),
    "cycle": np.array([20, 16]),
}

if __name__ == "__main__":
    print(jm.solve(problem))
