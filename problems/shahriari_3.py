"""Shahriari et al. (2016), example 3: equalities, and an objective that is infinite on a bound."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

A = np.array([2.1, 0.1, 4.1, 0.1])
B = np.array([3, 1, 3, 4])


def cost(v: dict) -> jax.Array:
    return jnp.sum(A * jnp.exp(v["n"]) - B * jnp.log(11 * v["x"]))


def limits(v: dict) -> dict:
    x, n = v["x"], v["n"]
    return {"first_pair": 4 - n[0] - n[1], "second_pair": 4 - n[2] - n[3], "capacity": 4 * x - n}


def balances(v: dict) -> list:
    x1, x2, x3, x4 = v["x"]
    return [x1 + x2 - 1, x1 + x2 - x3 - x4]


problem = jm.Problem(
    cost,
    {"x": jm.Real(0, 1, shape=4), "n": jm.Integer(0, 4, shape=4)},
    inequalities=limits,
    equalities=balances,
)
optimum = 4.24978324928
point = {"x": np.array([0.25, 0.75, 0.25, 0.75]), "n": np.array([1, 3, 1, 3])}

if __name__ == "__main__":
    print(jm.solve(problem))
