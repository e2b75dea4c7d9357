"""Evaluate a point afresh with the user's own functions, whatever a search claims for it."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxminlp._kernels.compile import Clock
from jaxminlp._model.arrays import resident
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score

if TYPE_CHECKING:
    from jaxminlp._methods.black_box.cache import EvaluationCache


class CheckedPoint(NamedTuple):
    x: np.ndarray  # index coordinates
    score: Score
    fun: float  # as minimised; unlike the score, it may be NaN
    rows: np.ndarray
    shared: Any
    violation: float


class SolutionChecker:
    """A model with a black box is checked from its ``cache``, so that no call is made twice."""

    def __init__(self, flat: Flat, clock: Clock, cache: "EvaluationCache | None" = None) -> None:
        self.flat, self.clock, self.cache = flat, clock, cache
        self.is_blocked = False  # the device is busy with a step that the run has left behind
        self._last: CheckedPoint | None = None  # a search checks a point, and then reports it

    def __call__(self, x: np.ndarray) -> CheckedPoint:
        """Check the point of the domain that is nearest to ``x``."""
        x, point = self.flat.project(np.asarray(x, self.flat.dtype)), self._last
        if point is None or point.x.tobytes() != x.tobytes():
            with jax.enable_x64(True):  # also from within a search in float32
                values = self.evaluate(x) if self.cache is None else self.cache.values_at(x)
            self._last = point = self.scored(x, *values)
        return point

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objective, and then the rows."""
        point = self(x)
        return np.append(point.fun, point.rows)

    def scored(self, x: np.ndarray, fun: float, rows: np.ndarray, shared: Any) -> CheckedPoint:
        """Check a point whose values are known."""
        with np.errstate(all="ignore"):
            score = self.flat.judge(fun if np.isfinite(x).all() else np.nan, rows)
            violation = float(self.flat.margins(rows).max(initial=0))
        return CheckedPoint(x, score, float(fun), rows, shared, violation)

    @functools.cached_property
    def evaluate(self) -> Callable[[np.ndarray], Any]:
        flat, trace = self.flat, self.flat.trace
        if trace.is_on_host:
            return lambda x: trace.values_and_shared(flat.layout.to_natural(x), flat.data)
        data, point = jax.tree.map(resident, flat.data), np.zeros(flat.size, flat.dtype)
        values = self.clock.executable(
            trace.executables, "check", trace.values_and_shared, point, data
        )
        return lambda x: jax.tree.map(np.asarray, values(flat.layout.to_natural(x), data))
