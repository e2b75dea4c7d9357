"""Evaluate a point afresh with the user's own functions, whatever a search claims for it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._compile import Clock
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score


class Verdict(NamedTuple):
    x: np.ndarray  # index coordinates
    score: Score
    fun: float  # as minimised; unlike the score, it may be NaN
    rows: np.ndarray
    shared: Any
    violation: float


class Judge:
    def __init__(self, flat: Flat, clock: Clock) -> None:
        self._flat = flat
        self._data = jax.device_put(flat.data)
        trace = flat.trace
        point = np.zeros(flat.size, flat.dtype)
        self._values = clock.executable(
            trace.cache, "judge", trace.values_and_shared, point, self._data
        )

    def __call__(self, x: np.ndarray) -> Verdict:
        """The verdict on the point of the domain that is nearest to ``x``."""
        flat = self._flat
        x = flat.project(np.asarray(x, flat.dtype))
        values = self._values(flat.layout.stretch(x), self._data)
        fun, rows, shared = jax.tree.map(np.asarray, values)
        with np.errstate(all="ignore"):
            score = flat.judge(fun if np.isfinite(x).all() else np.nan, rows)
            violation = float(np.max(flat.margins(rows), initial=0))
        return Verdict(x, score, float(fun), rows, shared, violation)
