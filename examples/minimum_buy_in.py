"""The least risky portfolio in which every holding is worth the trouble, proved optimal.

``python examples/minimum_buy_in.py``
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

RETURNS = np.array([3.1, 4.0, 5.2, 6.5, 7.1, 8.4, 9.0, 11.5])  # percent a year
MARKET_RISK = np.array([1.0, 3.0, 6.0, 7.0, 10.0, 11.0, 15.0, 19.0])
OWN_RISK = np.array([4.0, 6.0, 7.0, 11.0, 9.0, 15.0, 12.0, 22.0])
SMALLEST, LARGEST, MOST_HELD, WANTED_RETURN = 0.15, 0.5, 4, 6.5


def variance(stake: jax.Array) -> jax.Array:
    return (MARKET_RISK @ stake) ** 2 + OWN_RISK**2 @ stake**2


def limits(stake: jax.Array) -> dict:
    return {"return": WANTED_RETURN - RETURNS @ stake, "held": jnp.sum(stake > 0) - MOST_HELD}


problem = jm.Problem(
    variance,
    jm.SemiContinuous(SMALLEST, LARGEST, shape=len(RETURNS)),
    inequalities=limits,
    equalities=lambda stake: {"budget": jnp.sum(stake) - 1},
)

if __name__ == "__main__":
    print(jm.solve(problem))
