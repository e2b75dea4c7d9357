"""Li and Kang's pressure vessel: up to 240 inches long, with plates counted in sixteenths."""

import jax
import jax.numpy as jnp

import jaxminlp as jm


def cost(v: dict) -> jax.Array:
    r, length, s, h = v["radius"], v["length"], v["shell"] / 16, v["head"] / 16
    return 0.6224 * s * r * length + 1.7781 * h * r**2 + 3.1661 * s**2 * length + 19.84 * s**2 * r


def limits(v: dict) -> dict:
    r, length = v["radius"], v["length"]
    return {
        "shell": 0.0193 * r - v["shell"] / 16,
        "head": 0.00954 * r - v["head"] / 16,
        "volume": 1_296_000 - jnp.pi * r**2 * length - 4 / 3 * jnp.pi * r**3,
        "length": length - 240,
    }


plate = jm.Integer(1, 99)
problem = jm.Problem(
    cost,
    {"radius": jm.Real(10, 200), "length": jm.Real(10, 240), "shell": plate, "head": plate},
    inequalities=limits,
)
optimum = 5850.383060329
point = {"radius": 0.75 / 0.0193, "length": 221.365471357, "shell": 12, "head": 6}

if __name__ == "__main__":
    print(jm.solve(problem))
