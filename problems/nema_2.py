"""Nema et al. (2009), example 2: choose among three processes (MINLPLib's ``synthes1``).

The second logarithm is undefined in a part of the box.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def yields(v: dict) -> tuple:
    x1, x2, _ = v["x"]
    return jnp.log(x2 + 1), jnp.log(x1 - x2 + 1)


def cost(v: dict) -> jax.Array:
    (x1, _, x3), (p, q) = v["x"], yields(v)
    return np.array([5, 6, 8]) @ v["y"] + 10 * x1 - 7 * x3 - 18 * p - 19.2 * q + 10


def limits(v: dict) -> list:
    (x1, x2, x3), (y1, y2, y3), (p, q) = v["x"], v["y"], yields(v)
    return [
        0.8 * x3 - 0.8 * p - 0.96 * q,
        x3 + 2 * y3 - p - 1.2 * q - 2,
        x2 - x1,
        x2 - 2 * y1,
        x1 - x2 - 2 * y2,
        y1 + y2 - 1,
    ]


problem = jm.Problem(
    cost, {"x": jm.Real(0, [2, 2, 1]), "y": jm.Binary(shape=3)}, inequalities=limits
)
optimum = 6.009758908928
point = {"x": np.array([np.exp(1 / 1.2) - 1, 0, 1]), "y": np.array([0, 1, 0])}

if __name__ == "__main__":
    print(jm.solve(problem))
