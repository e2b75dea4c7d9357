"""Buy gas through three pipes whose tariffs are tables, and prove the plan the cheapest.

``python examples/pipe_tariffs.py``
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

# Each pipe grants a discount on volume, and then charges for a further compressor.
FLOWS = np.array([[0, 10, 40, 45, 80], [0, 5, 30, 34, 60], [0, 20, 50, 58, 100]], float)
COSTS = np.array([[0, 90, 180, 260, 330], [0, 40, 130, 200, 270], [0, 150, 240, 330, 420]], float)


def cost(flows: jax.Array, demand: jax.Array) -> jax.Array:
    return jnp.sum(jax.vmap(jnp.interp)(flows, FLOWS, COSTS))


problem = jm.Problem(
    cost,
    jm.Real(0, FLOWS[:, -1]),
    inequalities=lambda flows, demand: {"demand": demand - jnp.sum(flows)},
    params=115.0,
)


def main() -> tuple[jm.Result, float]:
    result = jm.solve(problem)
    price = float(result.multipliers.inequalities["demand"])
    print(f"flows {result.x.round(6)} cost {result.fun:.2f}: {result.status}")
    print(f"one more unit costs {price:.2f}")
    return result, price


if __name__ == "__main__":
    main()
