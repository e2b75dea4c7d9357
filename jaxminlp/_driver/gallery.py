"""The best distinct local optima of a run."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.judge import Judge, Verdict

_SAME_PLACE = 1e-3  # relative distance within which two optima are one
_SAME_BASIN = 2e-2  # the same for a black box, whose evaluations are too dear for a test
_PROBES = (0.5, 0.25, 0.75, 0.1, 0.9, 0.37, 0.63, 0.02, 0.98)


class Gallery:
    """Up to ``size`` feasible points, best first, no two of them the same solution."""

    def __init__(self, judge: Judge, size: int, distinct: Callable[[Any], Any] | None) -> None:
        self._flat, self._judge, self.size, self._distinct = judge.flat, judge, size, distinct
        self.members: list[Verdict] = []
        # A faulty key function fails here, before the run has anything to lose.
        if distinct is not None:
            self._key(self._flat.centre())

    @property
    def cutoff(self) -> float:
        """The objective that a newcomer has to beat."""
        return self.members[-1].fun if len(self.members) == self.size else np.inf

    def including(self, newcomers: Iterable[Verdict], best: Verdict | None = None) -> list[Verdict]:
        """The members as they would be with some more; the incumbent ``best`` wins ties."""
        members = self.members
        for new in newcomers:
            members = self._with(members, new, first=False)
        return members if best is None else self._with(members, best, first=True)

    def _with(self, members: list[Verdict], new: Verdict, *, first: bool) -> list[Verdict]:
        is_outranked = len(members) == self.size and new.fun >= members[-1].fun
        if not new.score.feasible or (is_outranked and not first):
            return members
        others = []
        for member in members:
            if not self._same(new, member):
                others.append(member)
            elif member.fun <= new.fun and not first:
                return members
        ranked = sorted([new, *others] if first else [*others, new], key=lambda v: v.fun)
        return ranked[: self.size]

    def _key(self, x: np.ndarray) -> list[Any]:
        assert self._distinct is not None
        leaves = jax.tree.leaves(self._distinct(self._flat.decode(x.copy())))
        return [np.asarray(leaf).tolist() for leaf in leaves]

    def _same(self, a: Verdict, b: Verdict) -> bool:
        if self._distinct is not None:
            return self._key(a.x) == self._key(b.x)
        if np.any((a.x != b.x) & self._flat.discrete):
            return False
        scale = np.minimum(np.maximum(1, abs(a.x)), self._flat.upper - self._flat.lower)
        if self._judge.logbook is not None:
            return bool(np.all(abs(a.x - b.x) <= _SAME_BASIN * scale))
        return bool(np.all(abs(a.x - b.x) <= _SAME_PLACE * scale)) or not self._hill_between(a, b)

    def _hill_between(self, a: Verdict, b: Verdict) -> bool:
        """The hill-valley test of Ursem (1999), with infeasible ground counted as a hill."""
        top = max(a.fun, b.fun)
        for share in _PROBES:
            probe = self._judge(a.x + share * (b.x - a.x)).score
            if probe.excess > 10 or probe.fun > top + 1e-9 * max(1, abs(top)):
                return True
        return False
