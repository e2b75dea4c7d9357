"""A blend that cannot be made: which of its 13 rules are to blame?

``python examples/explain_infeasible.py``
"""

import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

PRICE = np.array([3.0, 4.5, 2.0, 6.0, 5.0])
PROTEIN = np.array([0.30, 0.12, 0.10, 0.45, 0.20])
FIBRE = np.array([0.02, 0.14, 0.05, 0.01, 0.09])
STOCK = np.array([0.5, 0.8, 1.0, 0.6, 0.7])


def rules(v: dict) -> dict:
    share, used = v["share"], v["used"]
    return {
        "protein": 0.28 - PROTEIN @ share,
        "fibre": 0.09 - FIBRE @ share,
        "stock": share - STOCK,
        "bought": share - used,
    }


problem = jm.Problem(
    lambda v: PRICE @ v["share"] + 0.2 * jnp.sum(v["used"]) + jnp.sum(v["share"] ** 2),
    {"share": jm.Real(0, 1, shape=5), "used": jm.Binary(shape=5)},
    inequalities=rules,
    equalities=lambda v: {"whole": jnp.sum(v["share"]) - 1},
)


def main() -> jm.Conflict:
    print(jm.solve(problem).message)
    conflict = jm.find_conflict(problem)
    print(conflict)
    for name, x in conflict.witnesses.items():
        print(f"Without {name}, the others hold at shares {np.round(x['share'], 3)}")
    return conflict


if __name__ == "__main__":
    main()
