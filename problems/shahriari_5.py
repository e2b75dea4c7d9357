"""Shahriari et al. (2016), example 5: six integers under an oscillating objective."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def cost(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6 = x
    return (
        (x1 - 2.5) ** 2 * (x2 + 12.6) ** 2 * (x3 + 25.4)
        + (x3 - 4.5) ** 2 * jnp.exp(x2 - 6.5) / (x4 + 18.4)
        + x4**3 * (x5 + 10.8) ** 2 * jnp.sin(jnp.pi * x5 * (x6 + 1) / 10)
    )


problem = jm.Problem(cost, jm.Integer(-10, 10, shape=6))
optimum = -392013.9739995
point = np.array([2, -10, -10, 10, 9, -6])  # or 3 in the first place

if __name__ == "__main__":
    print(jm.solve(problem))
