"""Run one stage in compiled code until the host has something to act on."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid.stage import Findings, Known, Stage
from jaxminlp._model.arrays import Array
from jaxminlp._model.ranking import Score, better


class Tally(NamedTuple):
    """Running totals, carried through the steps so that no sum depends on where a chunk ends."""

    steps: Array
    evaluations: Array
    work: Array


class News(NamedTuple):
    """The last step's findings, in two arrays for the host to fetch."""

    points: Array  # (n + 3, lanes): x, then the objective, the excess, and 1 for a wanted optimum
    summary: Array  # the tally, then whether any point was feasible, finished, and the bound


def _run(
    stage: Stage, model: Any, state: Any, known: Known, words: Array, span: Array
) -> tuple[Any, News]:
    """Step from the tally ``span[0]`` until a limit of ``span[1]``, or until there is news."""
    first, limit = Tally(*span[0]), Tally(*span[1])

    def is_wanted(findings: Findings) -> Array:
        scores = findings.scores
        return findings.is_optimum & scores.feasible & (scores.fun < known.cutoff)

    def goes_on(carry: tuple[Any, Findings, Tally, Array]) -> Array:
        _, findings, tally, _ = carry
        has_news = jnp.any(better(findings.scores, known.score) | is_wanted(findings))
        is_allowed = jnp.all(jnp.stack(tally) < jnp.stack(limit))
        return (tally.steps == first.steps) | (is_allowed & ~has_news & ~findings.finished)

    def one_step(carry: tuple[Any, Findings, Tally, Array]) -> tuple[Any, Findings, Tally, Array]:
        state, _, tally, saw_feasible = carry
        state, findings = stage.step(model, state, known, draws.derive(words, tally.steps))
        tally = Tally(
            tally.steps + 1, tally.evaluations + findings.evaluations, tally.work + findings.work
        )
        findings = findings._replace(
            evaluations=None, work=None, finished=jnp.asarray(findings.finished)
        )
        return state, findings, tally, saw_feasible | jnp.any(findings.scores.feasible)

    blank, no = known.seeds[0], jnp.asarray(False)
    nothing = Findings(known.seeds, Score(blank, blank), blank > blank, None, None, no)
    state, findings, tally, saw_feasible = jax.lax.while_loop(
        goes_on, one_step, (state, nothing, first, no)
    )
    bound = stage.bound(state) if hasattr(stage, "bound") else -jnp.inf
    points = jnp.vstack([findings.x, *findings.scores, is_wanted(findings)])
    return state, News(points, jnp.stack([*tally, saw_feasible, findings.finished, bound]))


@functools.cache
def runner(stage: Stage) -> Any:
    """The jitted turn. It takes over the memory of the state, which holds the pool of nodes."""
    return jax.jit(functools.partial(_run, stage), donate_argnums=1)
