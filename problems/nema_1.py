"""Nema et al. (2009), example 1: `shahriari_1` with a tighter form of its third constraint.

The paper's 1.0758 is too low: its point violates the second constraint by 2e-4.
"""

import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

problem = jm.Problem(
    lambda v: 0.8 - 0.7 * v["y"] + 5 * (v["x1"] - 0.5) ** 2,
    {"x1": jm.Real(0.2, 1), "x2": jm.Real(-2.22554, -1), "y": jm.Binary()},
    inequalities=lambda v: [
        -jnp.exp(v["x1"] - 0.2) - v["x2"],
        v["x2"] + 1.1 * v["y"] + 1,
        v["x1"] - v["y"] - 0.2,
    ],
)
optimum = 1.076543083332
point = {"x1": 0.2 + np.log(2.1), "x2": -2.1, "y": 1}

if __name__ == "__main__":
    print(jm.solve(problem))
