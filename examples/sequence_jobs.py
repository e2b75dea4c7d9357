"""Choose the order of twelve jobs and the speed of each, on one machine with an energy budget.

``python examples/sequence_jobs.py``
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

HOURS = np.array([4.0, 9, 2, 7, 5, 3, 8, 6, 2, 10, 4, 5])  # at speed 1
DUE = np.array([12.0, 30, 8, 22, 40, 15, 25, 45, 35, 28, 10, 20])
WEIGHT = np.array([3.0, 1, 2, 4, 1, 2, 5, 1, 1, 3, 2, 2])
ENERGY = 80.0


def lateness_cost(v: dict) -> jax.Array:
    order = v["order"]
    late = jnp.cumsum((HOURS / v["speed"])[order]) - jnp.asarray(DUE)[order]
    return jnp.sum(jnp.asarray(WEIGHT)[order] * jnp.maximum(late, 0) ** 2)


def limits(v: dict) -> dict:
    place = jnp.argsort(v["order"])  # of each job
    return {"energy": HOURS @ v["speed"] ** 2 - ENERGY, "1 before 3": place[1] + 1 - place[3]}


problem = jm.Problem(
    lateness_cost,
    {"order": jm.Permutation(len(HOURS)), "speed": jm.Real(0.5, 2, shape=len(HOURS))},
    inequalities=limits,
)

if __name__ == "__main__":
    print(jm.solve(problem))
