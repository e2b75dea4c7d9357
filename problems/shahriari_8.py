"""Shahriari et al. (2016), example 8: fit a Weibull curve that has two integer parameters."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

LEVELS = 0.01 * np.arange(1, 10)
TIMES = 25 + (-50 * np.log(LEVELS)) ** (2 / 3)


def misfit(v: dict) -> jax.Array:
    curve = jnp.exp(-((TIMES - v["location"]) ** v["power"]) / v["scale"])
    return jnp.sum((curve - LEVELS) ** 2)


problem = jm.Problem(
    misfit, {"power": jm.Real(0, 5), "location": jm.Integer(0, 25), "scale": jm.Integer(1, 100)}
)
optimum = 0.0
point = {"power": 1.5, "location": 25, "scale": 50}

if __name__ == "__main__":
    print(jm.solve(problem))
