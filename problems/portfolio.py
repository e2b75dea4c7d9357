"""The least risky portfolio that earns a given return from a limited number of assets.

Returns are in percent, from a model of three factors. The data are drawn from a seed; SCIP
proved the optimum of the default instance.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

SMALLEST_STAKE, LARGEST_STAKE = 0.05, 0.4


def build(assets: int = 30, seed: int = 0) -> jm.Problem:
    random = np.random.RandomState(seed)
    exposure = random.normal([[8], [0], [0]], 4, (3, assets))
    own_variance = random.uniform(5, 15, assets) ** 2
    returns = 2 + 0.5 * exposure[0] + random.normal(0, 1.5, assets)
    most_held = assets // 5

    def variance(v: dict) -> jax.Array:
        return jnp.sum((exposure @ v["stake"]) ** 2) + own_variance @ v["stake"] ** 2

    def limits(v: dict) -> dict:
        stake, held = v["stake"], v["held"]
        return {
            "return": np.quantile(returns, 0.6) - returns @ stake,
            "count": jnp.sum(held) - most_held,
            "smallest": SMALLEST_STAKE * held - stake,
            "largest": stake - LARGEST_STAKE * held,
        }

    return jm.Problem(
        variance,
        {"stake": jm.Real(0, LARGEST_STAKE, shape=assets), "held": jm.Binary(shape=assets)},
        inequalities=limits,
        equalities=lambda v: {"budget": jnp.sum(v["stake"]) - 1},
    )


problem = build()
optimum = 69.7582307
stakes = np.zeros(30)
stakes[[1, 5, 9, 20, 26, 27]] = 0.1412489, 0.1626582, 0.2148583, 0.0977993, 0.2012930, 0.1821423
point = {"stake": stakes, "held": np.sign(stakes)}


if __name__ == "__main__":
    print(jm.solve(problem))
