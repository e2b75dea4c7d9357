"""Shahriari et al. (2016), example 1: process synthesis with a nonconvex constraint."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def cost(v: dict) -> jax.Array:
    return 0.8 - 0.7 * v["x3"] + 5 * (v["x1"] - 0.5) ** 2


def limits(v: dict) -> list:
    x1, x2, x3 = v["x1"], v["x2"], v["x3"]
    return [-jnp.exp(x1 - 0.2) - x2, x2 + 1.1 * x3 + 1, x1 - 1.2 * x3 - 0.2]


problem = jm.Problem(
    cost,
    {"x1": jm.Real(0.2, 1), "x2": jm.Real(-2.22554, -1), "x3": jm.Binary()},
    inequalities=limits,
)
optimum = 1.076543083332
point = {"x1": 0.2 + np.log(2.1), "x2": -2.1, "x3": 1}

if __name__ == "__main__":
    print(jm.solve(problem))
