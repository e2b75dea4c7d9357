"""Match a ratio with four gears: badly scaled, and the relaxation gives 0 and says nothing."""

import jax
import numpy as np

import jaxminlp as jm

WANTED = 144279.32477276


def mismatch(v: dict) -> jax.Array:
    a, b, c, d = v["teeth"]
    return WANTED - 1e6 * a * b / (c * d) - v["under"] + v["over"]


problem = jm.Problem(
    lambda v: v["under"] + v["over"],
    {"teeth": jm.Integer(12, 60, shape=4), "under": jm.Real(0, 1e8), "over": jm.Real(0, 1e8)},
    equalities=mismatch,
)
optimum = 1.64342847
point = {"teeth": np.array([16, 19, 43, 49]), "under": 0, "over": optimum}

if __name__ == "__main__":
    print(jm.solve(problem))
