"""`Episode`: one attempt to find a better point, by outer approximation, a dive or the pump."""

from typing import NamedTuple

import numpy as np

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.highs import Limits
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
        attempts: int = 4,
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
        return (yield from local_solve(nlp, start, model.effort, COLD, accuracy, attempts))

    def relax(self, box: Box, start: Array, attempts: int = 3) -> Steps[LocalSolution]:
        solution = yield from self._solve(box, start, _COARSE, attempts=attempts)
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

    def master(self, box: Box, guides: list[Array], expands: bool = False) -> Master:
        """With cuts at the guides, around the first of them, and at the latest points."""
        model, points = self._model, [*guides, *self.known[::-1][: tuning.REMEMBERED]]
        z = model.lift(np.array(points[: tuning.REMEMBERED]).T)
        penalty = 0.0 if self.cutoff < np.inf else model.size_of(model.nlp.at(points[0]).fun)
        master = Master(model, box, z[:, 0], expands, tuning.PENALTY * penalty)
        for x in points:
            master.add_gradient_cuts(x)
        steps = np.outer([-1, 1], tuning.TANGENT_STEPS).ravel()
        size = np.minimum(model.box.upper - model.box.lower, 1 + abs(z[:, 0]))
        master.add_tangents(np.hstack([z, z[:, :1] + np.outer(size, steps)]))
        return master

    def outer_approximation(self, master: Master, budget: float, patience: float) -> Steps[bool]:
        """Solve the master, complete its points, add their cuts, and again. True if it ran dry."""
        model, end = self._model, self._model.effort.work + budget
        for x in self.known[-tuning.NO_GOODS :]:
            master.rule_out(x)
        for _ in range(tuning.MASTER_ROUNDS):
            limits = Limits(self._seed(), patience)
            answer = yield from master.milp.solve(model.effort, limits, self.cutoff)
            for z, value in zip(answer.points[: tuning.CANDIDATES], answer.values, strict=False):
                if value < self.cutoff:
                    yield from self.complete(z)
                    self._learn(master, z, self.known[-1])
                if model.effort.work > end + budget:
                    break
            if answer.values.min(initial=np.inf) >= self.cutoff:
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
        answer = yield from master.milp.solve(self._model.effort, Limits())
        x = answer.points[0][: self._model.n] if len(answer.points) else guide
        middle = self._model.middle
        return np.where(abs(x) < 0.1 * tuning.FAR, (x + middle) / 2, middle)

    def propagated(self, box: Box, x: Array) -> Steps[Array]:
        """Round the surest columns first, in batches, and let propagation decide the others."""
        model, discrete = self._model, self._model.discrete
        (below, above), whole = model.neighbours(x), model.rounded(x)
        share = np.nan_to_num((x[discrete] - below) / (above - below))
        is_set = whole[discrete] > box.lower[discrete]
        # Rounding up propagates furthest, so the largest fractions go first.
        sureness = np.where(share == 0, is_set, share) * self._rng.uniform(1, 1.05, len(share))
        order, count = discrete[np.argsort(-sureness, kind="stable")], len(discrete)
        for _ in range(tuning.ROUNDING_STEPS):
            if not len(order := box.free(order)):
                break
            count, j = min(count, len(order)), order[0]
            child = model.tightened(box.fixed(order[:count], whole[order[:count]]))
            if child is None and count == 1:
                child = model.without(box, j, whole[j], x[j] > whole[j])
                if child is None:
                    break
            box, count = (child, 2 * count) if child else (box, (count + 3) // 4)
            yield
        whole = whole.clip(box.lower[: model.n], box.upper[: model.n])
        return whole

    def round(self, box: Box, x: Array) -> Steps[None]:
        """To the nearest values; and, as under a limit on a count, with the fractions' sum kept."""
        for start in x, self._model.concentrated(x):
            if start is not None:
                yield from self.complete((yield from self.propagated(box, start)))

    def dive(self, box: Box, start: Array, budget: float) -> Steps[None]:
        """Solve the relaxation, fix some columns and propagate, until all are whole."""
        model, discrete, end = self._model, self._model.discrete, self._model.effort.work + budget
        other: Box | None = None  # the way not taken, at the last level
        up_from, least_up = self._rng.uniform(0.2, 0.6), self._rng.uniform(0, 0.6) ** 2
        while len(box.free(discrete)) and model.effort.work < end:
            began = model.effort.work
            solution = yield from self.relax(box, start, attempts=1 + (other is None))
            is_lost = solution.has_converged and not solution.is_feasible
            if is_lost or (solution.is_feasible and solution.fun >= self.cutoff):
                if other is None and self.cutoff < np.inf:
                    return
                if other is None:
                    break
                box, other = other, None
                continue
            start, (below, above) = solution.x, model.neighbours(solution.x)
            share = np.nan_to_num((start[discrete] - below) / (above - below))
            fractional = np.flatnonzero(np.minimum(share, 1 - share) > 10 * tuning.FRACTIONAL)
            if not len(fractional):
                break
            noisy = share * self._rng.uniform(1, 1.2, len(share))
            fractional = fractional[np.argsort(-noisy[fractional])]
            goes_up = share > up_from
            goes_up[fractional[0]] |= share[fractional[0]] > least_up
            ways = np.where(goes_up, [above, below], [below, above])
            levels = np.clip((end - began) / (model.effort.work - began), 1, tuning.DIVE_LEVELS)
            count = int(np.ceil(len(fractional) * min(2 / levels, 0.5)))
            if goes_up[fractional[0]]:
                chosen = fractional[:count][goes_up[fractional[:count]]]
            else:
                chosen = fractional[::-1][:count]
            flipped = box.fixed(discrete[chosen[:1]], ways[1, chosen[:1]])
            child, other = None, model.tightened(flipped, self.cutoff)
            while child is None and len(chosen):
                child = model.tightened(box.fixed(discrete[chosen], ways[0, chosen]), self.cutoff)
                chosen = chosen[: len(chosen) // 2]
            if child is None:
                child, other = other, None
            if child is None:
                break
            box = child
        yield from self.round(box, start)

    def pump(self, start: Array) -> Steps[None]:
        """The feasibility pump of Bonami et al. (2009): project on the master, and on the rows."""
        model, box = self._model, self._model.box
        master, x = self.master(box, [start]), start
        milp, (lower, upper) = master.milp, box
        is_operand = model.relaxation.is_operand & model.in_nonconvex_row & (lower < upper)
        watched = np.union1d(box.free(model.discrete), np.flatnonzero(is_operand))
        is_binary = model.lifted.domains.is_integer & (upper - lower == 1)
        binaries, others = watched[is_binary[watched]], watched[~is_binary[watched]]
        gaps = milp.add_columns(len(others), 0, np.inf)
        for k in range(tuning.PUMP_ROUNDS):
            z, trial = model.lift(x[:, None])[:, 0], milp.copy()
            trial.cost, trial.offset = np.zeros(len(milp.cost)), 0.0
            trial.cost[binaries] = (1 - 2 * (z - lower)[binaries]) * self._rng.uniform(
                1, 1.2, len(binaries)
            )
            trial.cost[gaps] = 1 / np.minimum(upper - lower, 1 + abs(z))[others].clip(1e-3)
            trial.add_short_rows(np.c_[gaps, others], [1, 1], z[others], np.inf)
            trial.add_short_rows(np.c_[gaps, others], [1, -1], -z[others], np.inf)
            answer = yield from trial.solve(model.effort, Limits(self._seed(), gap=0.2))
            if not len(answer.points):
                return
            point = yield from self.complete(answer.points[0])
            if point is not None and not point.violation:
                return
            self._learn(master, answer.points[0], whole := self.known[-1])
            cost = np.zeros(model.n)
            columns, signs, _ = master.distance(whole)
            cost[columns] = signs
            x = (yield from self._solve(box, whole, _COARSE, cost, weight=0.0)).x
