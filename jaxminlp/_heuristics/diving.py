"""Make a relaxed point whole, a few columns at a time.

Rounding up propagates furthest, so the largest fractions go first.
"""

import numpy as np

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.episode import Episode
from jaxminlp._heuristics.model import Box, HostModel
from jaxminlp._nlp.sparse.reduced import Steps
from jaxminlp._relaxation.rounding import Array


def _fractions(model: HostModel, x: Array) -> tuple[Array, Array, Array]:
    """For each discrete column: the values below and above, and its share of the way between."""
    below, above = model.neighbours(x)
    return below, above, np.where(above > below, (x[model.discrete] - below) / (above - below), 0)


def round_off(episode: Episode, box: Box, x: Array) -> Steps[None]:
    """To the nearest values; and, if that loses much of the fractions, with their sum kept."""
    model = episode.model
    yield from episode.complete((yield from _propagated(episode, box, x)))
    below, above, fractions = _fractions(model, x)
    count, spread = round(fractions.sum()), np.minimum(fractions, 1 - fractions).sum()
    if np.sum(fractions > 0.5) < count - tuning.LOST_SHARE * spread:
        # Where a fraction may make up for its size by a real factor, curvature tells what it holds.
        bends, x = model.objective_bends(x)[model.discrete], x.copy()
        worth = fractions**2 * (bends if np.all(bends[fractions > 0] > 0) else 1)
        x[model.discrete] = np.where(np.argsort(np.argsort(-worth)) < count, above, below)
        yield from episode.complete((yield from _propagated(episode, box, x)))


def _propagated(episode: Episode, box: Box, x: Array) -> Steps[Array]:
    """Round in batches, and let propagation decide the rest. A batch that fails is made smaller."""
    model, discrete = episode.model, episode.model.discrete
    whole, fractions = model.rounded(x), _fractions(model, x)[2]
    sureness = np.where(fractions == 0, whole[discrete] > box.lower[discrete], fractions)
    sureness *= episode.rng.uniform(1, tuning.NOISE**0.25, len(discrete))
    order, count = discrete[np.argsort(-sureness, kind="stable")], len(discrete)
    for _ in range(tuning.ROUNDING_STEPS):
        if not len(order := box.free(order)):
            break
        count, j = min(count, len(order)), order[0]
        child = model.tightened(box.fixed(order[:count], whole[order[:count]]))
        if child is None and count == 1:
            child = model.without(box, j, whole[j], goes_up=x[j] > whole[j])
            if child is None:
                break
        box, count = (child, 2 * count) if child else (box, (count + 3) // 4)
        yield
    return whole.clip(box.lower[: model.n], box.upper[: model.n])


def dive(episode: Episode, box: Box, x: Array, budget: float) -> Steps[None]:
    """Solve the relaxation, fix some columns, and again; the dearer a solve, the more columns."""
    model, effort, rng = episode.model, episode.model.effort, episode.rng
    end, up_from, least_up = (
        effort.work + budget,
        rng.uniform(*tuning.UP_FROM),
        rng.uniform(*tuning.LEAST_UP) ** 2,
    )
    other: Box | None = None  # the way not taken, at the last level
    while len(box.free(model.discrete)) and effort.work < end:
        began = effort.work
        solution = yield from episode.relax(box, x, attempts=1 + (other is None))
        if solution.fun >= episode.cutoff if solution.is_feasible else solution.has_converged:
            if other is not None:
                box, other = other, None
                continue
            if episode.cutoff < np.inf:
                return
            break
        x, (below, above, fractions) = solution.x, _fractions(model, solution.x)
        order = np.argsort(-fractions * rng.uniform(1, tuning.NOISE, len(fractions)))
        if not len(order := order[np.minimum(fractions, 1 - fractions)[order] > tuning.FRACTIONAL]):
            break
        levels = np.clip((end - began) / (effort.work - began), *tuning.DIVE_LEVELS)
        count = int(np.ceil(2 * len(order) / levels))
        if fractions[order[0]] > least_up:
            chosen, ways = (
                order[: np.clip(np.sum(fractions[order] > up_from), 1, count)],
                (above, below),
            )
        else:
            chosen, ways = order[::-1][:count], (below, above)
        if not (children := _children(episode, box, chosen, *ways)):
            break
        box, other = children[0], children[1] if len(children) > 1 else None
    yield from round_off(episode, box, x)


def _children(episode: Episode, box: Box, chosen: Array, values: Array, others: Array) -> list[Box]:
    """With most of the chosen columns fixed, and with the first flipped; if not empty."""
    model, child = episode.model, None
    other = model.tightened(
        box.fixed(model.discrete[chosen[:1]], others[chosen[:1]]), episode.cutoff
    )
    while child is None and len(chosen):
        child = model.tightened(box.fixed(model.discrete[chosen], values[chosen]), episode.cutoff)
        chosen = chosen[: len(chosen) // 2]
    return [found for found in (child, other) if found is not None]
