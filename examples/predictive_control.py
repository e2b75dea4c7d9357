"""Heat a house by mixed-integer model-predictive control, with the whole loop in one ``scan``.

The heat pump is off, or runs between half and full power, and each switch costs wear. Every hour
it plans the hours ahead, starting from the last plan moved on by one, and carries out the first.
``python examples/predictive_control.py [PLOT.png]``
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

HORIZON = 6
COMFORT, LEAK, GAIN = 21.0, 0.05, 1.8  # degrees; share lost an hour; degrees an hour at full power
LEAST_POWER, WEAR = 0.5, 0.2


class Situation(NamedTuple):
    inside: jax.Array
    was_on: jax.Array
    outside: jax.Array  # (HORIZON,) forecast
    price: jax.Array  # (HORIZON,)


def an_hour_later(inside: jax.Array, outside: jax.Array, power: jax.Array) -> jax.Array:
    return inside + LEAK * (outside - inside) + GAIN * power


def cost(plan: dict, now: Situation) -> jax.Array:
    inside, discomfort = now.inside, 0.0
    for hour in range(HORIZON):
        inside = an_hour_later(inside, now.outside[hour], plan["power"][hour])
        discomfort += (inside - COMFORT) ** 2
    switches = jnp.diff(plan["on"], prepend=now.was_on[None])
    return discomfort + now.price @ plan["power"] + WEAR * jnp.sum(switches**2)


def limits(plan: dict, now: Situation) -> dict:
    return {"least": LEAST_POWER * plan["on"] - plan["power"], "most": plan["power"] - plan["on"]}


problem = jm.Problem(
    cost,
    {"on": jm.Binary(shape=HORIZON), "power": jm.Real(0, 1, shape=HORIZON)},
    inequalities=limits,
    params=Situation(COMFORT, 0.0, np.zeros(HORIZON), np.zeros(HORIZON)),
)


class Log(NamedTuple):
    """Arrays with an entry for each hour."""

    situation: Situation
    plan: dict
    cost: jax.Array
    feasible: jax.Array


def control(key: jax.Array, outside: jax.Array, price: jax.Array, draught: jax.Array) -> Log:
    """The closed loop, for (hours, HORIZON) forecasts and (hours,) changes that none foresaw."""

    def one_hour(carry: tuple, inputs: tuple) -> tuple[tuple, Log]:
        (inside, was_on, guess), (key, outside, price, draught) = carry, inputs
        now = Situation(inside, was_on, outside, price)
        best = jm.run(problem.with_params(now), key, x0=guess)
        inside = an_hour_later(inside, outside[0], best.x["power"][0]) + draught
        guess = jax.tree.map(lambda plan: jnp.append(plan[1:], plan[-1]), best.x)
        return (inside, best.x["on"][0], guess), Log(now, best.x, best.fun, best.feasible)

    idle = {"on": jnp.zeros(HORIZON), "power": jnp.zeros(HORIZON)}
    inputs = (jax.random.split(key, len(draught)), outside, price, draught)
    return jax.lax.scan(one_hour, (jnp.array(18.0), jnp.array(0.0), idle), inputs)[1]


def plot(log: Log, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.6), layout="constrained")
    house, pump, tariff = figure.subplots(3, 1, sharex=True, height_ratios=(3, 3, 2))
    house.plot(log.situation.inside)
    house.axhline(COMFORT, color="grey", linestyle=":")
    house.set(title="A heat pump under predictive control", ylabel="inside, °C")
    pump.stairs(log.plan["power"][:, 0], fill=True, color="C1")
    pump.axhline(LEAST_POWER, color="grey", linestyle=":", label="least power when on")
    pump.set(ylabel="power", ylim=(0, 1.05))
    pump.legend(loc="upper right")
    tariff.stairs(log.situation.price[:, 0], baseline=None, color="C2")
    tariff.set(ylabel="price", xlabel="hour", ylim=(0, 7))
    figure.savefig(path, dpi=100)


def main(path: Path | None = None, hours: int = 48) -> Log:
    clock = (np.arange(hours)[:, None] + np.arange(HORIZON)) % 24
    outside = 7 + 5 * np.cos(2 * np.pi * (clock - 15) / 24)
    price = np.where(np.isin(clock, [7, 8, 17, 18, 19]), 6.0, 1.5)
    draught = np.random.default_rng(0).normal(0, 0.1, hours)
    with jax.enable_x64(True):
        log = jax.device_get(jax.jit(control)(jax.random.key(0), outside, price, draught))
    print("".join("#" if on else "." for on in log.plan["on"][:, 0]))
    if path is not None:
        plot(log, path)
    return log


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
