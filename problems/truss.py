"""The lightest 10-bar cantilever truss from a catalogue of 42 sections, in inches and kips.

One ``shared`` stiffness solve stands behind both the stress and the displacement limits. The
optimum is the best value known, and is not proved.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

# fmt: off
SECTIONS = [
    1.62, 1.80, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55,
    3.63, 3.84, 3.87, 3.88, 4.18, 4.22, 4.49, 4.59, 4.80, 4.97, 5.12, 5.74, 7.22, 7.97,
    11.5, 13.5, 13.9, 14.2, 15.5, 16.0, 16.9, 18.8, 19.9, 22.0, 22.9, 26.5, 30.0, 33.5,
]
# fmt: on
MODULUS, DENSITY, LARGEST_STRESS, LARGEST_DISPLACEMENT = 1e4, 0.1, 25, 2
NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two are fixed
BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
LOAD = np.array([[0, 0], [0, -100.0], [0, 0], [0, -100.0]]).ravel()

incidence = np.eye(6)[BARS[:, 1]] - np.eye(6)[BARS[:, 0]]
spans = incidence @ NODES
LENGTHS = np.linalg.norm(spans, axis=1)
# How much each bar stretches for a unit move of each free node along each axis.
STRETCH = np.einsum("bn,ba->bna", incidence[:, :4], spans / LENGTHS[:, None]).reshape(10, 8)


def analyse(area: jax.Array) -> dict:
    stiffness = STRETCH.T @ ((MODULUS * area / LENGTHS)[:, None] * STRETCH)
    displacement = jnp.linalg.solve(stiffness, LOAD)
    return {"displacement": displacement, "stress": MODULUS * (STRETCH @ displacement) / LENGTHS}


def weight(area: jax.Array, response: dict) -> jax.Array:
    return DENSITY * LENGTHS @ area


def limits(area: jax.Array, response: dict) -> dict:
    return {
        "stress": jm.between(-LARGEST_STRESS, response["stress"], LARGEST_STRESS),
        "displacement": jm.between(
            -LARGEST_DISPLACEMENT, response["displacement"], LARGEST_DISPLACEMENT
        ),
    }


problem = jm.Problem(weight, jm.Discrete(SECTIONS, shape=10), inequalities=limits, shared=analyse)
optimum = 5490.737892
point = np.array([33.5, 1.62, 22.9, 14.2, 1.62, 1.62, 7.97, 22.9, 22.0, 1.62])

if __name__ == "__main__":
    print(jm.solve(problem))
