"""Choose the boilers of a steam plant, whose laws hold only for those that are lit.

A boiler's fuel is infinite at no load, and its flue law undefined, yet the model has no guard and
no big-M. ``python examples/choose_units.py`` proves a plan, prices steam, and sweeps the demand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

LEAST, MOST = np.array([2.0, 4.0, 6.0]), np.array([8.0, 14.0, 20.0])  # steam, in t/h
CREW, LOSS = np.array([3.0, 4.0, 6.0]), np.array([4.0, 9.0, 20.0])
WEAR = np.array([0.05, 0.02, 0.01])
FLUE_LIMIT = 3.5


def cost(v: dict, demand: jax.Array) -> jax.Array:
    steam = v["steam"]
    return jnp.sum(jnp.where(v["lit"], CREW + steam + LOSS / steam + WEAR * steam**2, 0))


def limits(v: dict, demand: jax.Array) -> dict:
    steam = v["steam"]
    boiler = {"load": jm.between(LEAST, steam, MOST), "flue": jnp.sqrt(steam - 1) - FLUE_LIMIT}
    return {"boiler": jm.when(v["lit"], boiler), "demand": demand - steam.sum()}


problem = jm.Problem(
    cost,
    {"lit": jm.Binary(shape=3), "steam": jm.Real(0, shape=3)},
    inequalities=limits,
    equalities=lambda v, demand: {"cold": jm.when(1 - v["lit"], v["steam"])},
    params=18.0,
)


class Plans(NamedTuple):
    today: jm.Result
    demands: np.ndarray
    sweep: jm.Solution


def main(count: int = 12) -> Plans:
    today = jm.solve(problem)
    print(today)
    print(f"One more t/h would cost {today.multipliers.inequalities['demand']:.3f}.")
    demands = np.linspace(3, 33, count)
    sweep = jm.solve_many(problem, demands)
    for demand, lit, fun in zip(demands, sweep.x["lit"], sweep.fun, strict=True):
        print(f"{demand:5.1f} t/h: light {np.flatnonzero(lit)}, at a cost of {fun:.2f}")
    return Plans(today, demands, sweep)


if __name__ == "__main__":
    main()
