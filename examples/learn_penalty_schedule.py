"""Learn the penalty factors of the augmented Lagrangian by gradient descent.

Nema et al. (2009) multiply a penalty by 6/5 while its row is violated and by 4/5 once it holds.
With few steps to spend, small penalties leave the multipliers slow and large ones leave each
minimisation unfinished. This learns a pair of factors for each outer step on some random problems,
and tries them on others: ``python examples/learn_penalty_schedule.py [PLOT.png]``.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxminlp as jm
from jaxminlp import lagrangian

OUTER_STEPS, INNER_STEPS = 8, 25
INNER = optax.sgd(0.02, momentum=0.6)
PAPER = np.log(np.repeat([[6 / 5], [4 / 5]], OUTER_STEPS, axis=1))  # growth and shrink, as logs

Params = dict[str, np.ndarray]


def draw(seed: int, count: int, size: int) -> Params:
    """The data of ``count`` problems in ``size`` variables."""
    rng = np.random.default_rng(seed)
    return {
        "target": rng.normal(size=(count, size)) * 3 / size**0.5,
        "weight": rng.uniform(0.5, 3, (count, size)),
        "normals": rng.normal(size=(count, 4, size)) * 0.6 / size**0.5,
    }


def family(params: Params) -> jm.Problem:
    """The point of a ball, cut by three half-spaces and a plane, that is nearest to a target."""
    return jm.Problem(
        lambda x, p: p["weight"] @ (x - p["target"]) ** 2,
        jm.Real(-2, 2, shape=params["target"].shape[1]),
        inequalities=lambda x, p: {"ball": (x @ x - 1) / 4, "cuts": p["normals"][1:] @ x - 0.1},
        equalities=lambda x, p: p["normals"][0] @ x,
        params=jax.tree.map(lambda leaf: leaf[0], params),
    )


def log_residuals(problem: jm.Problem, schedule: jax.Array, params: Params) -> jax.Array:
    """(problems, outer steps) decimal logarithms of the KKT residual under a schedule."""
    update = lagrangian.NemaUpdate(growth=jnp.exp(schedule[0]), shrink=jnp.exp(schedule[1]))

    def of_one(data: Params) -> jax.Array:
        _, trace = lagrangian.unroll(
            problem.with_params(data),
            jnp.zeros_like(data["target"]),
            inner=INNER,
            update=update,
            outer_steps=OUTER_STEPS,
            inner_steps=INNER_STEPS,
        )
        return jnp.log10(trace.kkt_residual + 1e-6)

    return jax.vmap(of_one)(params)


def train(params: Params, epochs: int) -> np.ndarray:
    """The schedule that Adam reaches from the paper's."""
    problem = family(params)
    rate = optax.cosine_decay_schedule(0.05, epochs)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def loss(schedule: jax.Array) -> jax.Array:
        # The mean residual heeds the worst problems; a mean of logarithms would sacrifice them.
        return jnp.log(jnp.mean(10 ** log_residuals(problem, schedule, params)[:, -1]))

    def epoch(carry: tuple[jax.Array, optax.OptState], _: None) -> tuple[tuple, None]:
        schedule, state = carry
        change, state = optimiser.update(jax.grad(loss)(schedule), state)
        return (schedule + change, state), None

    first = jnp.asarray(PAPER)
    return np.asarray(jax.lax.scan(epoch, (first, optimiser.init(first)), length=epochs)[0][0])


class Outcome(NamedTuple):
    """`log_residuals` on problems that training never saw."""

    paper: np.ndarray
    constant: np.ndarray  # the best constant growth of a grid, chosen on these very problems
    learned: np.ndarray


def compare(schedule: np.ndarray, params: Params) -> Outcome:
    problem = family(params)
    under = jax.jit(lambda s: log_residuals(problem, s, params))
    grid = [np.stack([np.full(OUTER_STEPS, g), PAPER[1]]) for g in np.linspace(0.1, 1.2, 12)]
    constant = min((np.asarray(under(s)) for s in grid), key=lambda found: found[:, -1].mean())
    return Outcome(np.asarray(under(PAPER)), constant, np.asarray(under(schedule)))


def plot(schedule: np.ndarray, outcomes: dict[str, Outcome], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    factors, *panels = figure.subplots(1, 1 + len(outcomes))
    steps = np.arange(1, OUTER_STEPS + 1)
    # The factors of the last step act on no minimisation, so they are not learned.
    for row, (name, style) in enumerate({"growth": "o-", "shrink": "s--"}.items()):
        factors.plot(steps[:-1], np.exp(schedule[row, :-1]), f"C2{style}", label=f"learned {name}")
        factors.plot(steps[:-1], np.exp(PAPER[row, :-1]), f"C0{style}", label=f"paper's {name}")
    factors.set(title="Penalty factors", xlabel="outer step", ylim=0)
    factors.legend(ncols=2, loc="lower center", fontsize="small")
    labels = ("paper's 6/5 and 4/5", "best constant growth", "learned")
    for panel, (title, outcome) in zip(panels, outcomes.items(), strict=True):
        for label, found in zip(labels, outcome, strict=True):
            panel.semilogy(steps, 10 ** found.mean(axis=0), "o-", label=label)
        panel.set(title=title, xlabel="outer step", ylabel="KKT residual, geometric mean")
        panel.legend()
    figure.savefig(path, dpi=100)


def main(path: Path | None = None, epochs: int = 80) -> dict[str, Outcome]:
    schedule = train(draw(seed=0, count=64, size=6), epochs)
    outcomes = {
        f"256 unseen problems, {size} variables": compare(schedule, draw(seed, 256, size))
        for seed, size in ((1, 6), (2, 20))
    }
    for title, outcome in outcomes.items():
        means = (f"{k} {10 ** v[:, -1].mean():.1e}" for k, v in outcome._asdict().items())
        wins = np.mean(outcome.learned[:, -1] < outcome.paper[:, -1])
        print(f"{title}: {', '.join(means)}; learned beats paper on {wins:.0%}")
    if path is not None:
        plot(schedule, outcomes, path)
    return outcomes


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
