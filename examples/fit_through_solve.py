"""Recover a plant's fuel costs from how it was run, by gradient descent through the solve.

An operator meets each demand at least cost with three generators, each either off or above its
least output. From noisy records of the outputs, optax fits the cost curves of the last two; the
first sets the unit of cost. ``python examples/fit_through_solve.py [PLOT.png]``
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxminlp as jm

LEAST, RUNNING_COST = 0.2, np.array([0.05, 0.1, 0.15])
# The marginal cost at half output, and its slope, for the second and third generators.
TRUTH = np.array([[1.2, 1.5], [1.6, 0.8]])
GUESS = np.array([[1.0, 1.1], [1.0, 1.4]])


def cost(v: dict, p: dict) -> jax.Array:
    marginal, slope = jnp.concatenate([jnp.ones((2, 1)), p["curves"]], axis=1)
    fuel = marginal * v["output"] + slope / 2 * v["output"] * (v["output"] - 1)
    return jnp.sum(fuel + RUNNING_COST * v["on"])


problem = jm.Problem(
    cost,
    {"on": jm.Binary(shape=3), "output": jm.Real(0, 1, shape=3)},
    inequalities=lambda v, p: [LEAST * v["on"] - v["output"], v["output"] - v["on"]],
    equalities=lambda v, p: jnp.sum(v["output"]) - p["demand"],
    params={"curves": GUESS, "demand": 1.0},
)


def dispatch(curves: jax.Array, demands: jax.Array) -> jm.Solution:
    def one(demand: jax.Array) -> jm.Solution:
        return jm.run(problem.with_params({"curves": curves, "demand": demand}), jax.random.key(0))

    return jax.vmap(one)(demands)


def misfit(logs: jax.Array, demands: jax.Array, records: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean squared error for the logarithms of the curves, and the outputs that they give."""
    best = dispatch(jnp.exp(logs), demands)
    errors = jnp.sum((best.x["output"] - records) ** 2, axis=1)
    # A scenario without a derivative would make the whole gradient NaN, so it sits this step out.
    return jnp.mean(jnp.where(best.differentiable, errors, 0)), best.x["output"]


class Fit(NamedTuple):
    demands: np.ndarray
    records: np.ndarray
    curves: np.ndarray  # (steps, 2, 2) before each step
    losses: np.ndarray
    outputs: np.ndarray  # (steps, demands, 3)


def fit(count: int, steps: int) -> Fit:
    demands, gradient = np.linspace(0.35, 2.85, count), jax.jit(jax.value_and_grad(misfit, 0, True))
    (_, exact), _ = gradient(np.log(TRUTH), demands, np.zeros((count, 3)))
    records = np.asarray(exact) + np.random.default_rng(0).normal(0, 0.01, (count, 3))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.06, steps), b1=0.7, b2=0.9)
    logs, history = np.log(GUESS), []
    state, update = optimiser.init(logs), jax.jit(optimiser.update)
    for _ in range(steps):
        (loss, outputs), slope = gradient(logs, demands, records)
        history.append((np.exp(logs), loss, outputs))
        change, state = update(slope, state)
        logs = logs + np.asarray(change)
    return Fit(demands, records, *map(np.array, zip(*history, strict=True)))


def plot(found: Fit, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    loss, curves, outputs = figure.subplots(1, 3)
    loss.semilogy(found.losses)
    loss.set(title="Misfit", xlabel="step of Adam", ylabel="mean squared error")
    for (row, unit), truth in np.ndenumerate(TRUTH):
        label = f"{('marginal cost', 'slope')[row]} {unit + 2}"
        curves.plot(found.curves[:, row, unit], f"C{unit + 1}{('-', '--')[row]}", label=label)
        curves.axhline(truth, color="grey", linestyle=":")
    curves.set(title="Parameters, and their true values", xlabel="step of Adam", ylim=(0.4, 1.8))
    curves.legend(ncols=2, loc="lower center", fontsize="small")
    for unit in range(3):
        outputs.plot(found.demands, found.records[:, unit], f"C{unit}.")
        outputs.plot(found.demands, found.outputs[-1, :, unit], label=f"generator {unit + 1}")
    outputs.set(title="Records, and the fitted model", xlabel="demand", ylabel="output")
    outputs.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def main(path: Path | None = None, count: int = 24, steps: int = 60) -> Fit:
    with jax.enable_x64(True):
        found = fit(count, steps)
    print(f"fitted {found.curves[-1].round(3).tolist()}, true {TRUTH.tolist()}")
    if path is not None:
        plot(found, path)
    return found


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
