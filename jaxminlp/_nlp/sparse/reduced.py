"""`ReducedProblem`: what is left of a model within a box, in units near 1.

Once the integers are fixed, most big-M rows are bounds, or hold anyway, or leave no interior.
"""

import operator
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxminlp._nlp.sparse import tuning
from jaxminlp._nlp.sparse.derivatives import SET_UP_PASSES, Derivatives
from jaxminlp._nlp.sparse.model import SparseModel

_Result = TypeVar("_Result")
Steps = Generator[None, None, _Result]  # a task that pauses often, so that a run can end meanwhile


@dataclass
class Effort:
    work: float = 0.0  # estimated microseconds
    evaluations: int = 0


class LocalSolution(NamedTuple):
    x: np.ndarray
    fun: float  # the model's own objective
    excess: np.ndarray  # of each row, in tolerances
    has_converged: bool = False

    @property
    def is_feasible(self) -> bool:
        return bool(self.excess.max(initial=0) <= 1 and np.isfinite(self.fun))


class Nlp(NamedTuple):
    """Minimise ``weight`` times the first root plus ``cost @ x``; the others are residuals."""

    model: SparseModel
    equality: np.ndarray
    tolerance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    blocking: Callable[..., Any] = operator.call  # as `Clock.blocking`, for long factorisations
    weight: float = 1.0
    cost: np.ndarray | None = None

    def at(self, x: np.ndarray) -> LocalSolution:
        values = self.model.evaluate(x)[self.model.roots]
        misses = np.where(self.equality, abs(values[1:]), values[1:]) / self.tolerance
        return LocalSolution(x, values[0], np.where(misses == misses, misses, np.inf))


class ReducedProblem:
    """Its columns are those that stay ``free``, and its rows are those that are ``kept``."""

    def __init__(self, nlp: Nlp, start: np.ndarray, push: float, effort: Effort) -> None:
        self._nlp, self._effort, model = nlp, effort, nlp.model
        lower, upper = nlp.lower.copy(), nlp.upper.copy()
        is_kept = np.ones(len(nlp.equality), bool)
        for remaining in reversed(range(tuning.PASSES)):
            self.free = free = np.flatnonzero(lower < upper)
            self._point = _inside(start, lower, upper, push)
            v = model.evaluate(self._point)
            self._derivatives = derivatives = Derivatives(model, free, v)
            effort.work += SET_UP_PASSES * (derivatives.work + model.work)
            slopes = derivatives.jacobian(derivatives.gradients(model.with_derivatives(v)))
            if remaining:
                lower[free], upper[free] = self._presolved(v, slopes, lower, upper, is_kept)
            if np.all(lower[free] < upper[free]):
                break
        self._point = _inside(start, lower, upper, push)
        self._leave_undefined(lower, upper)
        is_kept &= np.bincount(derivatives.rows, minlength=len(model.roots))[1:] > 0
        self.kept, self.equality = np.flatnonzero(is_kept), nlp.equality[is_kept]
        self._unit = unit = _units(self._point, lower, upper)[free]
        self.start, self.lower, self.upper = (a[free] / unit for a in (self._point, lower, upper))
        self._scale(is_kept)

    def _scale(self, is_kept: np.ndarray) -> None:
        """The objective and each row, by their largest slopes at the start."""
        nlp, model, derivatives = self._nlp, self._nlp.model, self._derivatives
        free, unit = self.free, self._unit
        v = model.with_derivatives(model.evaluate(self._point))
        slopes = derivatives.jacobian(derivatives.gradients(v)) * unit[derivatives.columns]
        sizes = np.zeros(len(model.roots))
        np.maximum.at(sizes, derivatives.rows, abs(slopes))
        cost = np.zeros(len(free)) if nlp.cost is None else nlp.cost[free] * unit
        steepest = nlp.weight * max(sizes[0], tuning.LEAST_RELATIVE_SLOPE * abs(v[model.roots[0]]))
        scale = tuning.OBJECTIVE_SLOPE / (max(steepest, abs(cost).max(initial=0)) or 1)
        self._cost, self._roots = scale * cost, np.append(0, 1 + self.kept)
        floors = np.maximum(
            tuning.LEAST_TOLERANCES * nlp.tolerance,
            tuning.SCALE_PER_VIOLATION
            * np.where(nlp.equality, abs(v[model.roots[1:]]), v[model.roots[1:]]),
        )
        self._scales = np.append(scale * nlp.weight, is_kept / np.maximum(sizes[1:], floors))
        self.tolerance = (nlp.tolerance * self._scales[1:])[is_kept]
        self._entries = np.flatnonzero(np.append(False, is_kept)[derivatives.rows])
        self.rows = (np.cumsum(is_kept) - 1)[derivatives.rows[self._entries] - 1]
        self.columns, self.pairs = derivatives.columns[self._entries], derivatives.pairs
        self._entry_scales = self._scales[derivatives.rows] * unit[derivatives.columns]
        self._pair_scales = unit[self.pairs].prod(0)

    def _leave_undefined(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Draw anew the columns of the roots that are not finite, while that is no worse."""
        model, derivatives, rng = self._nlp.model, self._derivatives, np.random.default_rng(0)
        is_undefined = ~np.isfinite(model.evaluate(self._point)[model.roots])
        for _ in range(tuning.DRAWS):
            columns = self.free[np.unique(derivatives.columns[is_undefined[derivatives.rows]])]
            if not len(columns):
                return
            columns, trial = columns[rng.random(len(columns)) < tuning.REDRAWN], self._point.copy()
            reach = _units(trial, lower, upper)[columns] * 10 ** rng.uniform(-3, 1, len(columns))
            trial[columns] += reach * rng.normal(size=len(columns))
            trial = _inside(trial, lower, upper, tuning.PUSH)
            found = ~np.isfinite(model.evaluate(trial)[model.roots])
            self._effort.work += tuning.ROUND_WORK + model.work
            if found.sum() <= is_undefined.sum():
                self._point, is_undefined = trial, found

    def _presolved(
        self,
        v: np.ndarray,
        slopes: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        is_kept: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Drop linear rows that hold anyway, are a bound, or force all their columns."""
        derivatives, free, m = self._derivatives, self.free, len(is_kept)
        is_equality, residuals = self._nlp.equality, v[self._nlp.model.roots[1:]]
        is_linear = derivatives.is_linear[1:] & np.isfinite(residuals)
        own = np.append(False, is_linear)[derivatives.rows] & (slopes != 0)
        rows, columns, a = derivatives.rows[own] - 1, derivatives.columns[own], slopes[own]
        offsets = residuals - np.bincount(rows, a * self._point[free][columns], m)
        lower, upper = lower[free], upper[free]
        for _ in range(tuning.ROUNDS):
            self._effort.work += tuning.ROUND_WORK + tuning.ENTRY_WORK * len(a)
            ends = lower[columns], upper[columns]
            is_open = ends[0] < ends[1]
            near, far = np.where(a > 0, ends, ends[::-1])
            least, most = (offsets + np.bincount(rows, a * end, m) for end in (near, far))
            noise, is_live = tuning.THIN * (1 + abs(offsets)), is_linear & is_kept
            is_low, is_high = least >= -noise, is_equality & (most <= noise)
            is_single = np.bincount(rows, is_open, m) == 1
            is_done = is_live & (is_low | is_single | (most <= noise))
            if not is_done.any():
                break
            is_kept &= ~is_done
            rest = offsets + np.bincount(rows, np.where(is_open, 0, a * near), m)
            at = np.where(is_low[rows], near, np.where(is_high[rows], far, -rest[rows] / a))
            at, fixes = at.clip(*ends), (is_low | is_high | is_equality)[rows]
            acts = is_open & (is_done & (is_low | is_high | is_single))[rows]
            for sign, end, extreme in ((1, upper, np.minimum), (-1, lower, np.maximum)):
                chosen = acts & (fixes | (sign * a > 0))
                extreme.at(end, columns[chosen], at[chosen])
            is_thin = (
                upper - lower < tuning.THIN * np.minimum(abs(lower), abs(upper)) + tuning.THIN**1.5
            )
            lower = np.where(is_thin, upper, lower)
        return lower, upper

    def has_lost_scale(self, x: np.ndarray) -> bool:
        """Whether a row that is violated there has lost its scale on the way."""
        v, _, c = self.values(x, 0.0)
        sizes, slopes = np.zeros(len(c)), self.derivatives(v, 0 * c)[1]
        np.maximum.at(sizes, self.rows, abs(slopes) * np.maximum(abs(x), 1)[self.columns])
        is_violated = np.where(self.equality, abs(c), c) > self.tolerance
        is_off = (sizes > tuning.LOST_SCALE) | (sizes < 1 / tuning.LOST_SCALE)
        return bool(np.any(is_violated & (is_off | (abs(c) < tuning.NEAR_MISS))))

    def transposed(self, jacobian: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.bincount(self.columns, jacobian * y[self.rows], len(self.start))

    def whole(self, x: np.ndarray) -> np.ndarray:
        """The model's point."""
        point = self._point.copy()
        point[self.free] = x * self._unit
        return point

    def values(self, x: np.ndarray, width: float) -> tuple[np.ndarray, float, np.ndarray]:
        """The slots, the objective and the residuals."""
        model = self._nlp.model
        self._effort.work += model.work
        v = model.evaluate(self.whole(x), width)
        values = (self._scales * v[model.roots])[self._roots]
        return v, values[0] + self._cost @ x, values[1:]

    def derivatives(self, v: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The objective's gradient, and the entries of the Jacobian and of the Hessian."""
        model, derivatives = self._nlp.model, self._derivatives
        self._effort.work += model.work + derivatives.work
        self._effort.evaluations += 1
        gradients = derivatives.gradients(v := model.with_derivatives(v))
        slopes, weights = derivatives.jacobian(gradients) * self._entry_scales, self._scales.copy()
        own = slice(np.searchsorted(derivatives.rows, 1))
        gradient = self._cost + np.bincount(derivatives.columns[own], slopes[own], len(self._cost))
        weights[self._roots[1:]] *= y
        hessian = derivatives.hessian(v, gradients, weights) * self._pair_scales
        return gradient, slopes[self._entries], hessian


def _units(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(abs(x), 1), upper - lower)


def _inside(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, push: float) -> np.ndarray:
    x = x.clip(lower, upper)
    margin = min(push, tuning.PUSH) * _units(x, lower, upper)
    return x.clip(lower + margin, upper - margin)
