"""Hock and Schittkowski's problem 71 in integers: six feasible points, far from the relaxed one."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def cost(x: jax.Array) -> jax.Array:
    a, b, c, d = x
    return c + a * d * (a + b + c)


problem = jm.Problem(
    cost,
    jm.Integer(1, 5, shape=4),
    inequalities=lambda x: {"product": 25 - jnp.prod(x)},
    equalities=lambda x: {"sphere": jnp.sum(x**2) - 40},
)
optimum = 44.0
point = np.array([2, 4, 4, 2])

if __name__ == "__main__":
    print(jm.solve(problem))
