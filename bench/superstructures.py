"""Process superstructures, each written with `jm.when`, with `jnp.where`, and with big-Ms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

FORMS = ("big-M", "when", "where")
Switch = Callable[[jax.Array, jax.Array], object]
_SWITCHES: dict[str, Switch] = {"when": jm.when, "where": lambda on, g: jnp.where(on, g, 0.0)}

EIGHT_PROCESS_OPTIMUM = 68.0097
_FIXED = np.array([5, 8, 6, 10, 6, 7, 4, 5.0])
_PRICES = {2: 1, 3: -10, 4: 1, 5: -15, 9: -40, 10: 15, 14: 15, 17: 80, 18: -65, 19: 25, 20: -60}
_PRICES |= {21: 35, 22: -80, 25: -35}
_BOUNDS = {3: 2, 5: 2, 9: 2, 10: 1, 14: 1, 17: 2, 19: 2, 21: 2, 25: 3}
# The streams that each unit shuts when it is off.
_SHUT = [(2, 3), (4, 5), (9,), (12, 13, 14), (15, 16), (19, 20), (21, 22), (10, 17, 18)]
_STREAMS, _UNITS = np.array([(k, unit) for unit, own in enumerate(_SHUT) for k in own]).T


def eight_process(form: str, most: float = 10) -> jm.Problem:
    """That of Turkay and Grossmann (1996). Flows without a bound of their own are at most ``most``.

    With its streams shut a unit's equation holds anyway, so the big-M form only has to shut them.
    """

    def cost(v: dict) -> jax.Array:
        return 122 + _FIXED @ v["on"] + sum(price * v["x"][k] for k, price in _PRICES.items())

    def equalities(v: dict) -> dict:
        x, on = v["x"], v["on"]
        units = [
            jnp.expm1(x[3]) - x[2],
            jnp.expm1(x[5] / 1.2) - x[4],
            1.5 * x[9] + x[10] - x[8],
            1.25 * (x[12] + x[14]) - x[13],
            x[15] - 2 * x[16],
            jnp.expm1(x[20] / 1.5) - x[19],
            jnp.expm1(x[22]) - x[21],
            jnp.expm1(x[18]) - x[10] - x[17],
        ]
        balances = [
            x[1] - x[2] - x[4],
            x[3] + x[5] - x[6] - x[11],
            x[6] - x[7] - x[8],
            x[11] - x[12] - x[15],
            x[13] - x[19] - x[21],
            x[17] - x[9] - x[16] - x[25],
            x[23] - x[20] - x[22],
            x[23] - x[14] - x[24],
        ]
        rows = {"balance": jnp.array(balances), "logic": on[5] + on[6] - on[3]}
        rows["first"] = on[0] + on[1] - 1
        if form == "big-M":
            return rows | {"unit": jnp.array(units)}
        switch = _SWITCHES[form]
        rows["bypass"] = switch(1 - on[2], x[10] - x[8])
        return rows | {
            "unit": switch(on, jnp.array(units)),
            "shut": switch(1 - on[_UNITS], x[_STREAMS]),
        }

    def inequalities(v: dict) -> dict:
        x, on = v["x"], v["on"]
        shares = [x[10] - 0.8 * x[17], 0.4 * x[17] - x[10], x[12] - 5 * x[14], 2 * x[14] - x[12]]
        rows = {"share": jnp.array(shares), "choice": [on[3] + on[4] - 1, on[2] - on[7]]}
        shut = x[_STREAMS] - np.minimum(upper[_STREAMS], 10) * on[_UNITS]
        return rows | ({"shut": shut} if form == "big-M" else {})

    upper = np.array([_BOUNDS.get(k, most) if k else 0 for k in range(26)], float)
    variables = {"on": jm.Binary(shape=8), "x": jm.Real(0, upper)}
    return jm.Problem(cost, variables, inequalities=inequalities, equalities=equalities)


def plant(form: str, stages: int, units: int, seed: int = 0, most: float = 100) -> jm.Problem:
    """Stages in series, each of parallel units, whose yields are NaN or infinite without a feed.

    A unit that is on has a least and a greatest feed, a logarithmic yield, and a cost that is
    concave in its size and rises at a low load. Each intermediate can also be bought.
    """
    random, shape = np.random.default_rng(seed), (stages, units)
    capacity = random.uniform(4, 16, shape)
    least, gain = (
        capacity * random.uniform(0.15, 0.35, shape),
        capacity * random.uniform(0.3, 0.42, shape),
    )
    knee = least * random.uniform(0.35, 0.55, shape)
    fixed, scale = random.uniform(2, 8, shape), random.uniform(0.8, 1.6, shape)
    price, demand = 1 + 2.2 * np.arange(stages), 2.5 * units
    is_big_m = form == "big-M"

    def cost(v: dict) -> jax.Array:
        on, feed = v["on"], v["feed"]
        if is_big_m:  # the shift keeps the quotient finite, and takes its value out again
            own = fixed * on + scale * feed**0.6 + least / (feed + 1 - on) - least * (1 - on)
        else:
            own = jnp.where(on, fixed + scale * feed**0.6 + least / feed, 0)
        return jnp.sum(own) + price @ v["bought"]

    def inequalities(v: dict) -> dict:
        on, feed = v["on"], v["feed"]
        rows = {"demand": demand - v["made"][-1].sum()}
        if is_big_m:
            made = v["made"] - gain * np.log(capacity / knee) * on
            return rows | {"load": [least * on - feed, feed - capacity * on], "shut": made}
        if form == "when":
            return rows | {"load": jm.when(on, jm.between(least, feed, capacity))}
        return rows | {"load": jnp.where(on, jnp.stack([least - feed, feed - capacity]), 0.0)}

    def equalities(v: dict) -> dict:
        on, feed, made = v["on"], v["feed"], v["made"]
        rows = {"balance": jnp.append(0, made[:-1].sum(1)) + v["bought"] - feed.sum(1)}
        if is_big_m:
            return rows | {"yield": made - gain * jnp.log(feed / knee + 1 - on)}
        switch = _SWITCHES[form]
        rows["yield"] = switch(on, made - gain * jnp.log(feed / knee))
        return rows | {"shut": switch(1 - on, jnp.stack([feed, made]))}

    flow = jm.Real(0, most, shape=shape)
    variables = {"on": jm.Binary(shape=shape), "feed": flow, "made": flow}
    variables["bought"] = jm.Real(0, 20 * units, shape=stages)
    return jm.Problem(cost, variables, inequalities=inequalities, equalities=equalities)


def reactors(form: str, count: int, seed: int = 0) -> jm.Problem:
    """A train of reactors, each of which runs in one of three modes; nothing is zero when off.

    A mode has its own window of temperatures and its own law for the conversion.
    """
    random, shape = np.random.default_rng(seed), (count, 3)
    cold = random.uniform(1, 6, shape)
    hot, rate = cold + random.uniform(1, 3, shape), random.uniform(0.3, 1.2, shape)
    fixed, coupling = 4 * rate * random.uniform(0.8, 1.2, shape), random.uniform(0.2, 1, count - 1)
    floor = cold - 0.3

    def cost(v: dict) -> jax.Array:
        return (
            jnp.sum(fixed * v["mode"]) + 0.4 * v["heat"].sum() + coupling @ jnp.diff(v["heat"]) ** 2
        )

    def inequalities(v: dict) -> dict:
        on, heat, done = v["mode"], v["heat"][:, None], v["done"][:, None]
        rows = {"purity": 1.05 * count - v["done"].sum()}
        if form == "big-M":
            law = done - rate * jnp.sqrt(heat - floor + 10 * (1 - on)) - 3 * (1 - on)
            return rows | {"law": law, "window": [cold * on - heat, heat - hot - 10 * (1 - on)]}
        rows["law"] = _SWITCHES[form](on, done - rate * jnp.sqrt(heat - floor))
        return rows | {"window": _SWITCHES[form](on, jnp.stack([cold - heat, heat - hot]))}

    variables = {"mode": jm.Binary(shape=shape), "heat": jm.Real(0, 10, shape=count)}
    variables["done"] = jm.Real(0, 3, shape=count)
    return jm.Problem(
        cost, variables, inequalities=inequalities, equalities=lambda v: v["mode"].sum(1) - 1
    )
