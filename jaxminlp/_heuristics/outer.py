"""Outer approximation and the feasibility pump: a master problem and local solves, in turn."""

import numpy as np

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.episode import Episode
from jaxminlp._heuristics.highs import Limits
from jaxminlp._heuristics.master import Master
from jaxminlp._heuristics.model import Box
from jaxminlp._nlp.sparse.interior import local_solve
from jaxminlp._nlp.sparse.reduced import Steps
from jaxminlp._relaxation.rounding import Array


def master_of(episode: Episode, box: Box, guides: list[Array], expands: bool = False) -> Master:
    """With cuts at the guides, around the first of them, and at the latest points."""
    model, points = episode.model, [*guides, *episode.known[::-1]][: tuning.REMEMBERED]
    z = model.lift(np.array(points).T)
    penalty = 0.0 if episode.cutoff < np.inf else model.size_of(model.nlp.at(points[0]).fun)
    master = Master(model, box, z[:, 0], expands, tuning.PENALTY * penalty)
    for x in points:
        master.add_gradient_cuts(x)
    steps = np.outer([-1, 1], tuning.TANGENT_STEPS).ravel()
    size = np.minimum(model.box.upper - model.box.lower, 1 + abs(z[:, 0]))
    master.add_tangents(np.hstack([z, z[:, :1] + np.outer(size, steps)]))
    return master


def _limits(episode: Episode, patience: float = 1.0, gap: float = tuning.MASTER_GAP) -> Limits:
    return Limits(int(episode.rng.integers(2**31 - 1)), patience, gap)


def linear_relaxation(episode: Episode) -> Steps[Array]:
    """Its solution, with the middle of the box for what that leaves open."""
    model = episode.model
    milp = master_of(episode, model.box, [model.middle]).milp
    milp.is_integer[:] = False
    for z in (yield from milp.solve(model, _limits(episode))).points:
        x = z[: model.n]
        return np.where(abs(x) < 0.1 * tuning.FAR, x, model.middle)
    return model.middle


def outer_approximation(
    episode: Episode, master: Master, budget: float, patience: float
) -> Steps[bool]:
    """Solve the master, complete its points, add their cuts, and again. True if it ran dry."""
    effort, end = episode.model.effort, episode.model.effort.work + budget
    for x in episode.known[-tuning.NO_GOODS :]:
        master.rule_out(x)
    for _ in range(tuning.MASTER_ROUNDS):
        answer = yield from master.milp.solve(
            episode.model, _limits(episode, patience), episode.cutoff
        )
        for z, value in zip(answer.points[: tuning.CANDIDATES], answer.values, strict=False):
            if value < episode.cutoff:
                master.cut_off(z, (yield from episode.complete(z)).x)
            if effort.work > end + budget:
                break
        if answer.values.min(initial=np.inf) >= episode.cutoff:
            return answer.is_finished
        if effort.work > end or not answer.is_finished:
            break
    return False


def pump(episode: Episode, x: Array, budget: float, patience: float) -> Steps[None]:
    """Project on the master and on the relaxation, until they meet (Bonami et al., 2009)."""
    model, box = episode.model, episode.model.box
    master, end, width = (
        master_of(episode, box, [x]),
        model.effort.work + budget,
        box.upper - box.lower,
    )
    operands = np.flatnonzero(model.relaxation.is_operand & model.part.in_nonconvex_row)
    watched = box.free(np.union1d(model.discrete, operands))
    is_binary = (model.is_whole & (width == 1))[watched]
    binaries, others = watched[is_binary], watched[~is_binary]
    gaps = master.milp.add_columns(len(others), 0, np.inf)
    while model.effort.work < end:
        z, milp = model.lift(x[:, None])[:, 0], master.milp.copy()
        milp.cost, milp.offset = np.zeros(len(milp.cost)), 0.0
        noise = episode.rng.uniform(1, tuning.NOISE, len(binaries))
        milp.cost[binaries] = (1 - 2 * (z - box.lower)[binaries]) * noise
        milp.cost[gaps] = 1 / np.minimum(width, 1 + abs(z))[others].clip(1e-3)
        for sign in (1, -1):
            milp.add_short_rows(np.c_[gaps, others], [1, sign], sign * z[others], np.inf)
        answer = yield from milp.solve(model, _limits(episode, patience, tuning.PUMP_GAP))
        if not len(answer.points):
            return
        point = yield from episode.complete(answer.points[0])
        if not point.violation:
            return
        master.cut_off(answer.points[0], point.x)
        columns, signs, _ = master.distance(point.x)
        nlp = episode.within(box)._replace(weight=0.0, cost=np.bincount(columns, signs, model.n))
        x = (yield from local_solve(nlp, point.x, model.effort, tuning.COARSE, attempts=1)).x
