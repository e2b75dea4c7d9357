"""Evaluate a point afresh with the user's own functions, whatever a search claims for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._kernels.compile import Clock
from jaxminlp._model.arrays import resident
from jaxminlp._model.flat import Flat
from jaxminlp._model.logbook import Logbook
from jaxminlp._model.ranking import Score


class Verdict(NamedTuple):
    x: np.ndarray  # index coordinates
    score: Score
    fun: float  # as minimised; unlike the score, it may be NaN
    rows: np.ndarray
    shared: Any
    violation: float


class Judge:
    """A model with a black box is judged from its ``logbook``, so that no call is made twice."""

    def __init__(self, flat: Flat, clock: Clock, logbook: Logbook | None = None) -> None:
        self.flat, self.clock, self.logbook = flat, clock, logbook

    def __call__(self, x: np.ndarray) -> Verdict:
        """The verdict on the point of the domain that is nearest to ``x``."""
        x = self.flat.project(np.asarray(x, self.flat.dtype))
        values = self._compiled(x) if self.logbook is None else self.logbook.values_at(x)
        return self.verdict(x, *values)

    def verdict(self, x: np.ndarray, fun: float, rows: np.ndarray, shared: Any) -> Verdict:
        """The verdict on values that are known."""
        with np.errstate(all="ignore"):
            score = self.flat.judge(fun if np.isfinite(x).all() else np.nan, rows)
            violation = float(np.max(self.flat.margins(rows), initial=0))
        return Verdict(x, score, float(fun), rows, shared, violation)

    @functools.cached_property
    def _compiled(self) -> Callable[[np.ndarray], Any]:
        flat, trace = self.flat, self.flat.trace
        data, point = jax.tree.map(resident, flat.data), np.zeros(flat.size, flat.dtype)
        values = self.clock.executable(
            trace.executables, "judge", trace.values_and_shared, point, data
        )
        return lambda x: jax.tree.map(np.asarray, values(flat.layout.to_natural(x), data))
