"""An integer with no upper bound, under an objective that is flat while the binary is 0."""

import jaxminlp as jm

problem = jm.Problem(
    lambda v: v["b"] * (v["n"] - 1),
    {"n": jm.Integer(0), "b": jm.Binary()},
    inequalities=lambda v: v["n"] * v["b"] - 10,
    sense="max",
)
optimum = 9.0
point = {"n": 10, "b": 1}

if __name__ == "__main__":
    print(jm.solve(problem))
