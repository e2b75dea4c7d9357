"""An ellipse that holds no integer point, although its relaxation is feasible."""

import numpy as np

import jaxminlp as jm

problem = jm.Problem(
    lambda v: 0.0,
    {"a": jm.Integer(-2, 3), "b": jm.Integer(0, 1)},
    inequalities=lambda v: {"ellipse": (v["a"] - 0.5) ** 2 + 16 * (v["b"] - 0.5) ** 2 - 3},
)
optimum = np.inf
point = None


if __name__ == "__main__":
    print(jm.solve(problem))
