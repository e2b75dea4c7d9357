"""The higher of two peaks, chosen by a binary that has no gradient."""

import jax.numpy as jnp

import jaxminlp as jm


def limits(v: dict) -> dict:
    t = v["t"]
    return {
        "curve": v["h"] - jnp.sin(3 * t) - 0.2 * t,
        "side": jnp.where(v["b"] > 0.5, 2 - t, t - 2),
    }


problem = jm.Problem(
    lambda v: v["h"],
    {"t": jm.Real(0, 4), "h": jm.Real(-2, 2), "b": jm.Binary()},
    inequalities=limits,
    sense="max",
)
optimum = 1.52582182
point = {"t": 2.640233, "h": optimum, "b": 1}

if __name__ == "__main__":
    print(jm.solve(problem))
