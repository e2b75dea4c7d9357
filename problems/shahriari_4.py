"""Shahriari et al. (2016), example 4: four integers under an oscillating objective."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def cost(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4 = x
    return (
        (x1 - 3) ** 2 * jnp.cos(jnp.pi * x1)
        + (x2 - 6) * jnp.sin(jnp.pi * x2 / 4)
        + (x3 - 2.5) ** 2 / (x2 + 2)
        + (x3 + 2) ** 3 * jnp.exp(-x4)
    )


problem = jm.Problem(cost, jm.Integer(0, 60, shape=4))
optimum = -3183.995535714
point = np.array([59, 54, 2, 60])  # 84 other points are within 1e-6

if __name__ == "__main__":
    print(jm.solve(problem))
