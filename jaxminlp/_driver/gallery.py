"""The best distinct local optima of a run."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.judge import Judge, Verdict
from jaxminlp._model.flat import Flat

_SAME_PLACE = 1e-3  # relative distance within which two optima are one
_PROBES = (0.5, 0.25, 0.75, 0.1, 0.9, 0.37, 0.63, 0.02, 0.98)


class Gallery:
    """Up to ``size`` feasible points, best first, no two of them the same solution."""

    def __init__(
        self, flat: Flat, judge: Judge, size: int, distinct: Callable[[Any], Any] | None
    ) -> None:
        self._flat, self._judge, self._size, self._distinct = flat, judge, size, distinct
        self.members: list[Verdict] = []

    @property
    def cutoff(self) -> float:
        """The objective that a newcomer has to beat."""
        return self.members[-1].fun if len(self.members) == self._size else np.inf

    def offer(self, points: Iterable[np.ndarray]) -> None:
        for x in points:
            if not np.isnan(x).any():
                self.members = self.including(self._judge(x))

    def including(self, new: Verdict, *, first: bool = False) -> list[Verdict]:
        """The members as they would be with one more; with ``first`` it wins ties."""
        if not new.score.feasible or (new.fun >= self.cutoff and not first):
            return self.members
        others = []
        for member in self.members:
            if not self._same(new, member):
                others.append(member)
            elif member.fun <= new.fun and not first:
                return self.members
        ranked = sorted([new, *others] if first else [*others, new], key=lambda v: v.fun)
        return ranked[: self._size]

    def key_of(self, x: np.ndarray) -> Hashable:
        assert self._distinct is not None
        leaves = jax.tree.leaves(self._distinct(self._flat.decode(x)))
        return tuple(tuple(np.asarray(leaf).ravel().tolist()) for leaf in leaves)

    def _same(self, a: Verdict, b: Verdict) -> bool:
        if self._distinct is not None:
            return self.key_of(a.x) == self.key_of(b.x)
        if np.any((a.x != b.x) & self._flat.discrete):
            return False
        scale = np.minimum(np.maximum(1, abs(a.x)), self._flat.upper - self._flat.lower)
        return bool(np.all(abs(a.x - b.x) <= _SAME_PLACE * scale)) or not self._hill_between(a, b)

    def _hill_between(self, a: Verdict, b: Verdict) -> bool:
        """The hill-valley test of Ursem (1999), with infeasible ground counted as a hill."""
        top = max(a.fun, b.fun)
        for share in _PROBES:
            probe = self._judge(a.x + share * (b.x - a.x)).score
            if probe.excess > 10 or probe.fun > top + 1e-9 * max(1, abs(top)):
                return True
        return False
