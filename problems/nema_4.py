"""Nema et al. (2009), example 4: choose among five processes (MINLPLib's ``synthes2``).

Two flows have no upper bound. The paper prints ``y4 + x5 <= 1`` for ``y4 + y5 <= 1``.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def cost(v: dict) -> jax.Array:
    x1, x2, _, x4, x5, _ = v["x"]
    linear = np.array([5, 8, 6, 10, 6]) @ v["y"] + np.array([-10, -15, -15, 15, 5, -20]) @ v["x"]
    return linear + jnp.exp(x1) + jnp.exp(0.833333 * x2) - 60 * jnp.log(x4 + x5 + 1) + 140


def limits(v: dict) -> list:
    (x1, x2, x3, x4, x5, x6), (y1, y2, y3, y4, y5) = v["x"], v["y"]
    return [
        -jnp.log(x4 + x5 + 1),
        jnp.exp(x1) - 10 * y1 - 1,
        jnp.exp(0.833333 * x2) - 10 * y2 - 1,
        1.25 * x3 - 10 * y3,
        x4 + x5 - 10 * y4,
        -2 * x3 + 2 * x6 - 10 * y5,
        -x1 - x2 - 2 * x3 + x4 + 2 * x6,
        -x1 - x2 - 0.75 * x3 + x4 + 2 * x6,
        x3 - x6,
        2 * x3 - x4 - 2 * x6,
        -0.5 * x4 + x5,
        -0.2 * x4 - x5,
        y4 + y5 - 1,
    ]


problem = jm.Problem(
    cost,
    {"x": jm.Real(0, [2, 2, 2, np.inf, np.inf, 3]), "y": jm.Binary(shape=5)},
    inequalities=limits,
    equalities=lambda v: v["y"][0] + v["y"][1] - 1,
)
optimum = 73.03531252508
point = {
    "x": np.array([0, 2, 1.078388, 0.652015, 0.3260075, 1.078388]),
    "y": np.array([0, 1, 1, 1, 0]),
}

if __name__ == "__main__":
    print(jm.solve(problem))
