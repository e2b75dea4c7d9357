"""Eleven ascending integers whose reciprocals sum to 2: no objective, and no upper bounds."""

import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

problem = jm.Problem(
    lambda x: 0.0,
    jm.Integer(1, shape=11),
    inequalities=lambda x: {"ascending": x[:-1] + 1 - x[1:]},
    equalities=lambda x: {"sum": jnp.sum(1 / x) - 2},
)
optimum = 0.0
point = np.array([1, 2, 6, 15, 18, 21, 24, 28, 30, 36, 40])  # one of many

if __name__ == "__main__":
    print(jm.solve(problem))
