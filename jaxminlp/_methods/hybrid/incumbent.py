"""The hybrid's best point, checked against the user's own function before it steers anything.

A tape may disagree with that function: it drops ``0 * NaN``, for one. A point on which they
disagree is never adopted, voids any proof, and if it keeps happening the tapes are given up.
"""

import math

import jax
import numpy as np

from jaxminlp._methods.search import Setting
from jaxminlp._model.arrays import resident
from jaxminlp._model.ranking import Score, better

_TOLERATED_MISMATCHES = 5


class Incumbent:
    def __init__(self, setting: Setting) -> None:
        self._flat = flat = setting.flat
        self._data = jax.tree.map(resident, flat.data)
        self.x = np.array(setting.best, flat.dtype)
        self._score = np.array(setting.best_score, float)
        self._marks = np.array([np.inf, np.inf, np.inf])  # fun, excess and cutoff at the last gain
        self._mismatches = np.zeros(2)  # all, and those too large to be rounding
        trace = flat.trace
        self._values = trace.values_and_shared
        if trace.expressions is None:
            self._values = setting.clock.executable(
                trace.executables, "judge", self._values, self.x, self._data
            )

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.x, self._score, self._marks, self._mismatches]

    @property
    def score(self) -> Score:
        return Score(*self._score)

    @property
    def value(self) -> float:
        """The objective if the point is feasible, else infinity."""
        return float(self.score.fun if self.score.feasible else np.inf)

    @property
    def cutoff(self) -> float:
        """The least bound that leaves nothing worth finding."""
        value = self.value
        return value - 2e-6 * max(abs(value), 0.01) if math.isfinite(value) else value

    @property
    def is_trusted(self) -> bool:
        return bool(self._mismatches[0] == 0)

    @property
    def is_misled(self) -> bool:
        return bool(self._mismatches[1] > _TOLERATED_MISMATCHES)

    def forgive(self) -> None:
        self._mismatches[:] = 0

    def offer(self, x: np.ndarray, claimed: Score | None = None) -> bool:
        """Adopt a point if it is truly better; say whether it was."""
        if claimed is not None and not better(claimed, self.score):
            return False
        flat = self._flat
        x = flat.project(x.astype(flat.dtype))
        fun, rows, _ = self._values(flat.layout.to_natural(x), self._data)
        with np.errstate(all="ignore"):
            true = flat.judge(np.asarray(fun), np.asarray(rows))
        claimed, closeness = claimed or true, math.sqrt(np.finfo(flat.dtype).eps)
        agrees = math.isclose(true.fun, claimed.fun, rel_tol=closeness, abs_tol=closeness)
        agrees &= math.isclose(true.excess, claimed.excess, rel_tol=1e-3, abs_tol=1)
        if agrees and true.feasible == claimed.feasible:
            # The tape's own value is kept, or it would find the same point better again.
            true = claimed
        elif claimed.feasible:
            self._mismatches += [1, true.excess > 100]
        if not better(true, self.score):
            return False
        self.x[:], self._score[:] = x, true
        return True

    def takes_gain(self, cutoff: float) -> bool:
        """Whether the point, or the cutoff for further optima, is well better than when last so."""
        fun, excess, old_cutoff = self._marks
        score, margin = self.score, 1e-6 * max(abs(self.score.fun), 0.01)
        if score.feasible:
            gains = excess > 1 or score.fun < fun - margin or -np.inf < cutoff < old_cutoff - margin
        else:
            gains = score.excess < 0.8 * excess
        if gains:
            self._marks[:] = (*score, cutoff)
        return bool(gains)
