"""`Episode`: one attempt to find a better point, by outer approximation, a dive or the pump."""

from typing import NamedTuple

import numpy as np

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.master import Master
from jaxminlp._heuristics.model import Box, HostModel, Steps
from jaxminlp._nlp.sparse.interior import COLD, local_solve
from jaxminlp._nlp.sparse.reduced import LocalSolution
from jaxminlp._relaxation.rounding import Array

_FIXED = 1e-9  # of its size: a column that propagation leaves so narrow is fixed
_COARSE = 1e-5  # the accuracy of a relaxation


class Point(NamedTuple):
    """Its discrete columns are whole. Points compare as tuples of their first two fields."""

    violation: float  # zero if it is feasible; else a sum over the rows, of logs of their excess
    fun: float
    x: Array

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.fun

    @staticmethod
    def of(solution: LocalSolution) -> "Point":
        misses = np.minimum(solution.excess[solution.excess > 1], 1e30)
        violation = np.log1p(misses).sum() if np.isfinite(solution.fun) else np.inf
        return Point(float(violation), float(np.nan_to_num(solution.fun, nan=np.inf)), solution.x)


class Episode:
    """It looks for points below ``cutoff``, which falls as it finds them.

    Args:
        known: points that were completed before, the latest last.
    """

    def __init__(
        self, model: HostModel, rng: np.random.Generator, cutoff: float, known: list[Array]
    ) -> None:
        self._model, self._rng, self.cutoff, self.known = model, rng, cutoff, list(known)
        self.found: list[Point] = []
        self.relaxed: Array | None = None  # the first relaxed solution

    def _solve(
        self,
        box: Box,
        start: Array,
        accuracy: float,
        cost: Array | None = None,
        weight: float = 1.0,
    ) -> Steps[LocalSolution]:
        """Bounds that propagation has only narrowed are left out: they would be degenerate."""
        model, (lower, upper) = self._model, (end[: self._model.n] for end in box)
        is_fixed = upper - lower < _FIXED * np.maximum(np.minimum(abs(lower), abs(upper)), 1e-3)
        is_kept = is_fixed | model.lifted.domains.is_discrete[: model.n]
        middle = np.where(abs(lower) < abs(upper), lower, upper).clip(
            model.nlp.lower, model.nlp.upper
        )
        nlp = model.nlp._replace(
            lower=np.where(is_fixed, middle, np.where(is_kept, lower, model.nlp.lower)),
            upper=np.where(is_fixed, middle, np.where(is_kept, upper, model.nlp.upper)),
            cost=cost,
            weight=weight,
        )
        start = start[: model.n].clip(lower, upper)
        return (yield from local_solve(nlp, start, model.effort, COLD, accuracy))

    def relax(self, box: Box, start: Array) -> Steps[LocalSolution]:
        solution = yield from self._solve(box, start, _COARSE)
        if self.relaxed is None and solution.is_feasible:
            self.relaxed = solution.x
        return solution

    def complete(self, start: Array) -> Steps[Point | None]:
        """Round a point, and solve for its real columns."""
        model = self._model
        x = model.rounded(start)
        box = model.box.fixed(model.discrete, x[model.discrete])
        tight = model.tightened(box) if model.has_reals else box
        if tight is None and self.cutoff < np.inf:
            self.known.append(x)
            return None
        point = Point.of((yield from self._solve(tight or box, x, 1e-8)))
        self.found.append(point)
        self.known.append(point.x)
        if not point.violation:
            self.cutoff = min(self.cutoff, model.cutoff_below(point.fun))
        yield
        return point

    def master(self, box: Box, guides: list[Array], centre: Array | None = None) -> Master:
        """With cuts at the guides, around the first of them, and at the latest points."""
        model, points = self._model, [*guides, *self.known[-tuning.REMEMBERED :]]
        master = Master(model, box, centre)
        for x in points:
            master.add_gradient_cuts(x)
        if points and model.relaxation.curves:
            z = model.lift(np.array(points[: 2 * 4]).T)
            steps = np.outer([-1, 1], tuning.TANGENT_STEPS).ravel()
            size = np.minimum(model.box.upper - model.box.lower, 1 + abs(z[:, 0]))
            master.add_tangents(np.hstack([z, z[:, :1] + np.outer(size, steps)]))
        return master

    def outer_approximation(
        self, master: Master, budget: float, patience: float = 1.0
    ) -> Steps[bool]:
        """Solve the master, complete its points, add their cuts, and again. True if it ran dry."""
        model, end = self._model, self._model.effort.work + budget
        for x in self.known[-tuning.NO_GOODS :]:
            master.rule_out(x)
        for _ in range(tuning.MASTER_ROUNDS):
            answer = yield from master.milp.solve(model.effort, self.cutoff, patience, self._seed())
            for k, z in enumerate(answer.points[: tuning.CANDIDATES]):
                if k and z @ master.milp.cost + master.milp.offset >= self.cutoff:
                    break
                yield from self.complete(z)
                self._learn(master, z, self.known[-1])
            if (
                not answer.points
                or answer.points[0] @ master.milp.cost + master.milp.offset >= self.cutoff
            ):
                return answer.is_finished
            if model.effort.work > end or not answer.is_finished:
                break
        return False

    def _learn(self, master: Master, z: Array, x: Array) -> None:
        model = self._model
        master.rule_out(x)
        master.add_gradient_cuts(x)
        master.add_gradient_cuts(z[: model.n])
        master.add_tangents(np.c_[z[: model.lifted.size], model.lift(x[:, None])])

    def _seed(self) -> int:
        return int(self._rng.integers(2**31 - 1))

    def linear_relaxation(self, box: Box, guide: Array) -> Steps[Array]:
        """Its solution, which has the right sizes for a start; or else the guide."""
        master = self.master(box, [guide])
        master.milp.is_integer[:] = False
        answer = yield from master.milp.solve(self._model.effort)
        return answer.points[0][: self._model.n] if answer.points else guide

    def dive(self, box: Box, start: Array) -> Steps[None]:
        """Solve the relaxation, fix some columns and propagate, until all are whole."""
        model, discrete = self._model, self._model.discrete
        other: Box | None = None  # the way not taken, at the last level
        up_from = self._rng.uniform(0.2, 0.6)
        for _ in range(tuning.DIVE_SOLVES):
            if not len(box.free(discrete)):
                break
            solution = yield from self.relax(box, start)
            if not solution.is_feasible or solution.fun >= self.cutoff:
                if other is None:
                    if self.cutoff < np.inf:
                        return
                    break
                box, other = other, None
                continue
            start, (below, above) = solution.x, model.neighbours(solution.x)
            share = np.nan_to_num((start[discrete] - below) / (above - below))
            if not len(
                open_ := np.flatnonzero(np.minimum(share, 1 - share) > 10 * tuning.FRACTIONAL)
            ):
                break
            # Rounding up propagates furthest, so the largest fractions go first.
            open_ = open_[np.argsort(-(share * self._rng.uniform(1, 1.2, len(share)))[open_])]
            goes_up = (share > up_from) | (np.arange(len(share)) == open_[0]) & (share > 0.05)
            ways = np.where(goes_up, [above, below], [below, above])
            chosen = open_[: 1 + int(tuning.DIVE_SHARE * len(open_))]
            chosen = chosen[goes_up[chosen] == goes_up[chosen[0]]]
            other = model.tightened(
                box.fixed(discrete[chosen[:1]], ways[1, chosen[:1]]), self.cutoff
            )
            child = None
            while child is None and len(chosen):
                child = model.tightened(box.fixed(discrete[chosen], ways[0, chosen]), self.cutoff)
                chosen = chosen[: len(chosen) // 2]
            if child is None:
                child, other = other, None
            if child is None:
                return
            box = child
        yield from self.complete(start.clip(box.lower[: model.n], box.upper[: model.n]))

    def pump(self, start: Array) -> Steps[None]:
        """The feasibility pump of Bonami et al. (2009): project on the master, and on the rows."""
        model, box = self._model, self._model.box
        master, x = self.master(box, [start]), start
        milp, (lower, upper) = master.milp, box
        is_operand = model.relaxation.is_operand & model.in_nonconvex_row & (lower < upper)
        watched = np.union1d(box.free(model.discrete), np.flatnonzero(is_operand))
        is_binary = model.lifted.domains.is_integer & (upper - lower == 1)
        binaries, others = watched[is_binary[watched]], watched[~is_binary[watched]]
        gaps = milp.add_columns(np.zeros(len(others)), np.full(len(others), np.inf))
        for k in range(tuning.PUMP_ROUNDS):
            z, trial = model.lift(x[:, None])[:, 0], milp.copy()
            trial.cost, trial.offset = np.zeros(len(milp.cost)), 0.0
            trial.cost[binaries] = (1 - 2 * (z - lower)[binaries]) * self._rng.uniform(
                1, 1.2, len(binaries)
            )
            trial.cost[gaps] = 1 / np.minimum(upper - lower, 1 + abs(z))[others].clip(1e-3)
            trial.add_short_rows(np.c_[gaps, others], [1, 1], z[others], np.inf)
            trial.add_short_rows(np.c_[gaps, others], [1, -1], -z[others], np.inf)
            answer = yield from trial.solve(model.effort, seed=self._seed(), gap=0.2)
            if not answer.points:
                return
            point = yield from self.complete(answer.points[0])
            if point is not None and not point.violation:
                return
            self._learn(master, answer.points[0], whole := self.known[-1])
            cost = np.zeros(model.n)
            columns, signs, _ = master.distance(whole)
            cost[columns] = signs
            x = (yield from self._solve(box, whole, _COARSE, cost, weight=0.0)).x
