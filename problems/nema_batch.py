"""Nema et al. (2009), example 5: size a batch plant of six stages that makes five products.

This is the nonconvex form that the paper states. Its evaluation count is for the logarithmic,
convex form (MINLPLib's ``batch``), which has the same optimum and supplies the demands.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

HORIZON = 6000
MOST_UNITS = 3
LARGEST_VOLUME = 3000
DEMAND = np.array([250_000, 150_000, 180_000, 160_000, 120_000])
SIZE_FACTOR = np.array(
    [
        [7.9, 2.0, 5.2, 4.9, 6.1, 4.2],
        [0.7, 0.8, 0.9, 3.4, 2.1, 2.5],
        [0.7, 2.6, 1.6, 3.6, 3.2, 2.9],
        [4.7, 2.3, 1.6, 2.7, 1.2, 2.5],
        [1.2, 3.6, 2.4, 4.5, 1.6, 2.1],
    ]
)  # (product, stage)
HOURS = np.array(
    [
        [6.4, 4.7, 8.3, 3.9, 2.1, 1.2],
        [6.8, 6.4, 6.5, 4.4, 2.3, 3.2],
        [1.0, 6.3, 5.4, 11.9, 5.7, 6.2],
        [3.2, 3.0, 3.5, 3.3, 2.8, 3.4],
        [2.1, 2.5, 4.2, 3.6, 3.7, 2.2],
    ]
)


def cost(v: dict) -> jax.Array:
    return jnp.sum(250 * v["units"] * v["volume"] ** 0.6)


def limits(v: dict) -> dict:
    units, volume, batch, cycle = v["units"], v["volume"], v["batch"], v["cycle"]
    return {
        "horizon": jnp.sum(DEMAND * cycle / batch) - HORIZON,
        "volume": SIZE_FACTOR * batch[:, None] - volume[None, :],
        "cycle": HOURS - cycle[:, None] * units[None, :],
    }


shortest_cycle = HOURS.max(axis=1) / MOST_UNITS
largest_batch = np.minimum(DEMAND, LARGEST_VOLUME / SIZE_FACTOR.max(axis=1))
variables = {
    "units": jm.Integer(1, MOST_UNITS, shape=6),
    "volume": jm.Real(300, LARGEST_VOLUME, shape=6),
    "batch": jm.Real(DEMAND * shortest_cycle / HORIZON, largest_batch),
    "cycle": jm.Real(shortest_cycle, HOURS.max(axis=1)),
}
problem = jm.Problem(cost, variables, inequalities=limits)
optimum = 285506.508244
point = {
    "units": np.array([2, 2, 3, 2, 1, 1]),
    "volume": np.array([3000, 1891.5513, 1974.6836, 2619.0710, 2328.0631, 2109.8072]),
    "batch": np.array([3000 / 7.9, 770.31498, 727.51971, 3000 / 4.7, 525.43090]),
    "cycle": np.array([3.2, 3.4, 6.2, 3.4, 3.7]),
}

if __name__ == "__main__":
    print(jm.solve(problem))
