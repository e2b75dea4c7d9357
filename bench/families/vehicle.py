"""Plan when a hybrid vehicle's engine runs over seven periods, as a predictive controller does.

35 variables; the battery's losses make its dynamics nonlinear equalities. The params are the
power needed in each period, in kilowatts, and then the battery's present charge.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

PERIODS, HOURS = 7, 0.05  # and the length of one
LEAST_POWER, MOST_POWER, BATTERY_POWER = 8, 50, 30
IDLE_FUEL, FUEL, CURVATURE, START_FUEL = 9, 2.2, 0.015, 6
LOSS, FINAL_CHARGE = 0.005, 3


def cost(v: dict, p: jax.Array) -> jax.Array:
    burnt = IDLE_FUEL * v["on"] + FUEL * v["engine"] + CURVATURE * v["engine"] ** 2
    return jnp.sum(burnt + START_FUEL * v["started"])


def limits(v: dict, p: jax.Array) -> dict:
    return {
        "least": LEAST_POWER * v["on"] - v["engine"],
        "most": v["engine"] - MOST_POWER * v["on"],
        "start": jnp.diff(v["on"], prepend=0) - v["started"],
        "final": FINAL_CHARGE - v["charge"][-1],
    }


def balances(v: dict, p: jax.Array) -> dict:
    drawn = HOURS * (v["battery"] + LOSS * v["battery"] ** 2)
    return {
        "power": v["engine"] + v["battery"] - p[:-1],
        "charge": jnp.diff(v["charge"], prepend=p[-1]) + drawn,
    }


def draw(random: np.random.Generator, count: int) -> np.ndarray:
    return random.uniform([-8] * PERIODS + [2], [40] * PERIODS + [4], (count, PERIODS + 1))


variables = {
    "on": jm.Binary(shape=PERIODS),
    "started": jm.Real(0, 1, shape=PERIODS),
    "engine": jm.Real(0, MOST_POWER, shape=PERIODS),
    "battery": jm.Real(-BATTERY_POWER, BATTERY_POWER, shape=PERIODS),
    "charge": jm.Real(1, 5, shape=PERIODS),
}
problem = jm.Problem(
    cost, variables, inequalities=limits, equalities=balances, params=np.r_[[15.0] * PERIODS, 3]
)
