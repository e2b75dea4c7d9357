"""Nema et al. (2009), example 3: the cheapest pressure vessel from plates in 1/16 inch steps.

The paper's 6059.654 is too low: its point violates the limits on the shell and the volume.
"""

import jax
import jax.numpy as jnp

import jaxminlp as jm


def cost(v: dict) -> jax.Array:
    radius, length, shell, head = v["radius"], v["length"], v["shell"], v["head"]
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )


def limits(v: dict, volume: float = 1_296_000) -> dict:
    return {
        "shell": 0.0193 * v["radius"] - v["shell"],
        "head": 0.00954 * v["radius"] - v["head"],
        "volume": volume - jnp.pi * v["radius"] ** 2 * (v["length"] + 4 / 3 * v["radius"]),
        "length": v["length"] - 240,
    }


plate = jm.Discrete([k / 16 for k in range(1, 100)])
problem = jm.Problem(
    cost,
    {"radius": jm.Real(10, 200), "length": jm.Real(10, 200), "shell": plate, "head": plate},
    inequalities=limits,
)
optimum = 6059.714335048
point = {"radius": 0.8125 / 0.0193, "length": 176.636595843, "shell": 0.8125, "head": 0.4375}

if __name__ == "__main__":
    print(jm.solve(problem))
