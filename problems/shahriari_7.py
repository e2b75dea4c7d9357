"""Shahriari et al. (2016), example 7: a bilinear integer program with three global optima."""

import jax
import numpy as np

import jaxminlp as jm


def cost(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    return x1 * x7 + 3 * x2 * x6 + x3 * x5 + 7 * x4


def limits(x: jax.Array) -> list:
    x1, x2, x3, x4, x5, x6, x7 = x
    return [
        6 - (x1 + x2 + x3),
        8 - (x4 + x5 + 6 * x6),
        7 - (x1 * x6 + x2 + 3 * x5),
        25 - (4 * x2 * x7 + 3 * x4 * x5),
        7 - (3 * x1 + 2 * x3 + x5),
        3 * x1 * x3 + 6 * x4 + 4 * x5 - 20,
        4 * x1 + 2 * x3 + x6 * x7 - 15,
    ]


problem = jm.Problem(cost, jm.Integer(0, [4, 4, 4, 2, 2, 2, 6]), inequalities=limits)
optimum = 14.0
point = np.array([0, 2, 4, 0, 2, 1, 4])  # or 5 or 6 in the last place

if __name__ == "__main__":
    print(jm.solve(problem))
