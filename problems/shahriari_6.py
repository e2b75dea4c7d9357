"""Shahriari et al. (2016), example 6: Himmelblau's problem with two integers, maximised."""

import jax
import numpy as np

import jaxminlp as jm


def profit(v: dict) -> jax.Array:
    (x1, _, x3), (x4, _) = v["x"], v["n"]
    return 40792.141 - 5.357854 * x1**2 - 0.835689 * x3 * x4 - 37.29329 * x4


def limits(v: dict) -> list:
    (x1, x2, x3), (x4, x5) = v["x"], v["n"]
    return [
        85.334407 + 0.0056858 * x3 * x5 + 0.0006262 * x2 * x4 - 0.0022053 * x1 * x3 - 92,
        80.51249 + 0.0071317 * x3 * x5 + 0.0029955 * x4 * x5 + 0.0021813 * x1**2 - 110,
        9.300961 + 0.0047026 * x1 * x3 + 0.0012547 * x1 * x4 + 0.0019085 * x1 * x2 - 25,
    ]


problem = jm.Problem(
    profit,
    {"x": jm.Real(27, 45, shape=3), "n": jm.Integer([78, 33], [102, 45])},
    inequalities=limits,
    sense="max",
)
optimum = 32217.42778
point = {"x": np.array([27, 27, 27]), "n": np.array([78, 33])}  # x2 and x5 are not unique

if __name__ == "__main__":
    print(jm.solve(problem))
