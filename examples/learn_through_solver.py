"""Train a forecaster for the profit of the plans that it leads to, not for its accuracy.

Each morning a bakery forecasts the demand for four goods, and a MINLP chooses which to bake and
how much. A lost sale and a wasted tray cost different amounts, and the oven is limited, so the
most accurate forecast is not the most profitable (Donti, Amos and Kolter 2017).
``python examples/learn_through_solver.py [PLOT.png]``
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxminlp as jm

PRICE, INGREDIENTS = np.array([5.0, 4.0, 6.5, 5.0]), np.array([0.5, 1.0, 3.0, 3.0])  # for a tray
SET_UP, OVEN_HOURS, WAGES = np.array([1.0, 0.8, 0.6, 0.4]), 5.0, 0.05
WARM_UP = 0.2  # hours of the oven for each good that is baked; a tray takes one
FEATURES, HIDDEN, BATCH, PAST_DAYS = 3, 16, 32, 2048
LOSSES = "squared error", "squared error, with margins", "profit, through the solver"

Layers = list[tuple[jax.Array, jax.Array]]


def profit(plan: dict, sold: jax.Array) -> jax.Array:
    wages = WAGES * jnp.sum(plan["baked"]) ** 2
    return PRICE @ sold - INGREDIENTS @ plan["baked"] - SET_UP @ plan["on"] - wages


problem = jm.Problem(
    lambda plan, demand: profit(plan, plan["baked"]),
    {"on": jm.Binary(shape=4), "baked": jm.Real(0, OVEN_HOURS, shape=4)},
    inequalities=lambda plan, demand: {
        "demand": plan["baked"] - demand * plan["on"],
        "oven": jnp.sum(plan["baked"] + WARM_UP * plan["on"]) - OVEN_HOURS,
    },
    params=np.ones(4),
    sense="max",
)


class Days(NamedTuple):
    features: np.ndarray  # (days, FEATURES)
    demand: np.ndarray  # (days, 4)

    def at(self, numbers: np.ndarray) -> "Days":
        return Days(self.features[numbers], self.demand[numbers])


def draw_days(random: np.random.Generator, count: int) -> Days:
    """Demand follows the warmth and the crowds, and is less certain in unsettled weather."""
    warmth, crowds, unsettled = features = random.uniform(-1, 1, (FEATURES, count))
    usual = np.exp(0.5 * np.stack([crowds - warmth, warmth, crowds * warmth, crowds - warmth**2]))
    spread = 0.45 + 0.35 * unsettled
    surprise = np.exp(spread * random.normal(size=usual.shape) - spread**2 / 2)
    return Days(features.T, (usual * surprise).T)


def forecast(layers: Layers, features: jax.Array) -> jax.Array:
    (inner, inner_bias), (outer, outer_bias) = layers
    return jnp.exp(jnp.tanh(features @ inner + inner_bias) @ outer + outer_bias)


@jax.jit
@jax.value_and_grad
def squared_error(layers: Layers, days: Days) -> jax.Array:
    return jnp.mean((forecast(layers, days.features) - days.demand) ** 2)


@jax.jit
@jax.value_and_grad
def negative_profit(layers: Layers, days: Days) -> jax.Array:
    """Plan for the forecast, then sell what the day's true demand allows."""

    def one_day(expected: jax.Array, demand: jax.Array) -> jax.Array:
        best = jm.run(problem.with_params(expected), jax.random.key(0))
        earned = profit(best.x, jnp.minimum(best.x["baked"], demand))
        # A plan without a derivative still earns, but must not make the gradient NaN.
        return jnp.where(best.differentiable, earned, jax.lax.stop_gradient(earned))

    return -jnp.mean(jax.vmap(one_day)(forecast(layers, days.features), days.demand))


def train(loss: Callable, layers: Layers, days: Days, batches: np.ndarray) -> Layers:
    """One step of Adam for each row of ``batches``, which holds the numbers of days."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, len(batches)))

    @jax.jit
    def step(layers: Layers, state: optax.OptState, slope: Layers) -> tuple[Layers, optax.OptState]:
        change, state = optimiser.update(slope, state)
        return optax.apply_updates(layers, change), state

    state = optimiser.init(layers)
    for batch in batches:
        layers, state = step(layers, state, loss(layers, days.at(batch))[1])
    return layers


def with_margins(layers: Layers, days: Days) -> Layers:
    """The textbook remedy: scale each good's forecast to the newsvendor's quantile."""
    shares = 1 - (INGREDIENTS + 2 * WAGES * OVEN_HOURS) / PRICE
    ratios = np.asarray(days.demand / forecast(layers, days.features))
    inner, (outer, bias) = layers
    return [inner, (outer, bias + np.log(list(map(np.quantile, ratios.T, shares))))]


class Trial(NamedTuple):
    """Each list follows `LOSSES`."""

    networks: list[Layers]
    held_out: Days
    profits: list[float]  # for a held-out day, on average
    errors: list[float]


def compare(seed: int, steps: int, held_out_batches: int) -> Trial:
    random = np.random.default_rng(seed)
    days, held_out = draw_days(random, PAST_DAYS), draw_days(random, held_out_batches * BATCH)
    untrained = [
        (jnp.asarray(random.normal(0, 0.5, (FEATURES, HIDDEN))), jnp.zeros(HIDDEN)),
        (jnp.zeros((HIDDEN, 4)), jnp.zeros(4)),
    ]
    accurate = train(squared_error, untrained, days, random.choice(PAST_DAYS, (1500, 256)))
    # A good that is never baked has no derivative, so this starts from the accurate network.
    profitable = train(negative_profit, accurate, days, random.choice(PAST_DAYS, (steps, BATCH)))
    networks = [accurate, with_margins(accurate, days), profitable]
    batches = list(map(held_out.at, np.arange(len(held_out.demand)).reshape(-1, BATCH)))
    profits = [-np.mean([negative_profit(net, batch)[0] for batch in batches]) for net in networks]
    return Trial(networks, held_out, profits, [squared_error(net, held_out)[0] for net in networks])


def plot(trials: list[Trial], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    trade, shift = figure.subplots(1, 2)
    errors, profits = np.array([(trial.errors, trial.profits) for trial in trials]).swapaxes(0, 1)
    trade.plot(errors.T, profits.T, color="lightgrey")
    for k, name in enumerate(LOSSES):
        trade.plot(errors[:, k], profits[:, k], "os^"[k], color=f"C{4 + k}", label=name)
    trade.set(title="Held-out days, for each seed", xlabel="mean squared error", ylabel="profit")
    figure.legend(title="trained on", loc="outside left center", fontsize="small")
    features = trials[0].held_out.features
    accurate, _, profitable = (forecast(net, features) for net in trials[0].networks)
    for good, share in enumerate(INGREDIENTS / PRICE):
        ratio = profitable[:, good] / accurate[:, good]
        shift.plot(features[:, 2], ratio, ".", markersize=3, label=f"{share:.0%}")
    shift.axhline(1, color="grey", linestyle=":")
    shift.set(title="Profitable over accurate forecast", xlabel="how unsettled the weather is")
    shift.set_xticks([-1, 0, 1])
    shift.legend(title="ingredients / price", ncols=2, fontsize="small", markerscale=3)
    figure.savefig(path, dpi=100)


def main(
    path: Path | None = None, seeds: int = 3, steps: int = 60, held_out_batches: int = 16
) -> list[Trial]:
    trials = [compare(seed, steps, held_out_batches) for seed in range(seeds)]
    for k, name in enumerate(LOSSES):
        profits = ", ".join(f"{trial.profits[k]:.2f}" for trial in trials)
        errors = ", ".join(f"{trial.errors[k]:.2f}" for trial in trials)
        print(f"trained on {name}: profit {profits}; squared error {errors}")
    if path is not None:
        plot(trials, path)
    return trials


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
