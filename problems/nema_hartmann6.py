"""Nema et al. (2009): Hartmann's function of six reals, with a local minimum of -3.20316."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

DEPTH = np.array([1, 1.2, 3, 3.2])
STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
CENTRE = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(x: jax.Array) -> jax.Array:
    return -DEPTH @ jnp.exp(-jnp.sum(STEEPNESS * (x[None, :] - CENTRE) ** 2, axis=1))


problem = jm.Problem(hartmann, jm.Real(0, 1, shape=6))
optimum = -3.322368011416
point = np.array([0.201690, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301])

if __name__ == "__main__":
    print(jm.solve(problem))
