"""Shahriari et al. (2016), example 9: choose one of two reactors to make 10 units of product.

The paper's three auxiliary variables are substituted out.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm


def cost(v: dict) -> jax.Array:
    return jnp.sum(
        5 * v["feed"] + np.array([7, 6]) * v["volume"] + np.array([7.5, 5.5]) * v["built"]
    )


def limits(v: dict) -> dict:
    return {"volume": v["volume"] - 10 * v["built"], "feed": v["feed"] - 20 * v["built"]}


def balances(v: dict) -> dict:
    conversion = np.array([0.9, 0.8]) * (1 - jnp.exp(-np.array([0.5, 0.4]) * v["volume"]))
    return {"one_reactor": jnp.sum(v["built"]) - 1, "product": conversion @ v["feed"] - 10}


problem = jm.Problem(
    cost,
    {
        "feed": jm.Real(0, 20, shape=2),
        "volume": jm.Real(0, 10, shape=2),
        "built": jm.Binary(shape=2),
    },
    inequalities=limits,
    equalities=balances,
)
optimum = 99.23963505365
point = {
    "feed": np.array([13.4279952, 0]),
    "volume": np.array([3.514237, 0]),
    "built": np.array([1, 0]),
}

if __name__ == "__main__":
    print(jm.solve(problem))
