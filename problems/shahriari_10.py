"""Shahriari et al. (2016), example 10: a cubic integer program with 43 feasible points.

As printed, the paper's own answer is infeasible. The coefficients of ``5 * x7`` in the third
row and ``8 * x2 * x8`` in the ninth are a reconstruction that gives its point and its value.
"""

import jax
import numpy as np

import jaxminlp as jm


def value(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return -(x1 * x2 * x3 + x1 * x4 * x5 + x2 * x4 * x6 + x6 * x7 * x8 + x2 * x5 * x7)


def limits(x: jax.Array) -> list:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return [
        12 - (2 * x1 + 2 * x4 + 8 * x8),
        41 - (11 * x1 + 7 * x4 + 13 * x6),
        60 - (6 * x2 + 9 * x4 * x6 + 5 * x7),
        42 - (3 * x2 + 5 * x5 + 7 * x8),
        53 - (6 * x2 * x7 + 9 * x3 + 5 * x5),
        13 - (4 * x3 * x7 + x5),
        2 * x1 + 4 * x2 + 7 * x4 + 3 * x5 + x7 - 69,
        9 * x1 * x8 + 6 * x3 * x5 + 4 * x3 * x7 - 47,
        12 * x2 + 8 * x2 * x8 + 2 * x3 * x6 - 73,
        x3 + 4 * x5 + 2 * x6 + 9 * x8 - 31,
    ]


problem = jm.Problem(
    value, jm.Integer(0, [7, 15, 7, 7, 15, 7, 15, 7]), inequalities=limits, sense="max"
)
optimum = -110.0
point = np.array([5, 4, 1, 1, 6, 3, 2, 0])

if __name__ == "__main__":
    print(jm.solve(problem))
