"""Trim loss: choose cutting patterns for paper reels, and how often to run each.

Pieces a pattern times runs of it must cover the orders, which is bilinear in integers. The data
are drawn from a seed; SCIP proved the optimum of the default instance.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

REEL_WIDTH, LARGEST_TRIM, KNIVES = 2000, 200, 5


def build(products: int = 5, seed: int = 0) -> jm.Problem:
    random = np.random.RandomState(seed)
    widths = 5 * np.sort(random.choice(np.arange(60, 120), products, replace=False))
    orders = random.randint(6, 16, products)
    most_runs = orders.max()
    knife_change = 0.1 * np.arange(1, products + 1)

    def cost(v: dict) -> jax.Array:
        return jnp.sum(v["runs"]) + knife_change @ v["used"]

    def limits(v: dict) -> dict:
        pieces, runs, used = v["pieces"], v["runs"], v["used"]
        return {
            "orders": orders - pieces @ runs,
            "too_wide": widths @ pieces - REEL_WIDTH * used,
            "too_narrow": (REEL_WIDTH - LARGEST_TRIM) * used - widths @ pieces,
            "knives": jnp.sum(pieces, axis=0) - KNIVES * used,
            "run_if_used": used - runs,
            "used_if_run": runs - most_runs * used,
            "longest_first": runs[1:] - runs[:-1],
        }

    variables = {
        "pieces": jm.Integer(0, KNIVES, shape=(products, products)),  # (product, pattern)
        "runs": jm.Integer(0, most_runs, shape=products),
        "used": jm.Binary(shape=products),
    }
    return jm.Problem(cost, variables, inequalities=limits)


problem = build()
optimum = 15.0
point = {
    "pieces": np.array(
        [[1, 0, 2, 0, 0], [0, 0, 3, 1, 0], [1, 1, 0, 1, 0], [0, 2, 0, 2, 0], [2, 1, 0, 0, 0]]
    ),
    "runs": np.array([5, 4, 3, 2, 0]),
    "used": np.array([1, 1, 1, 1, 0]),
}

if __name__ == "__main__":
    print(jm.solve(problem))
