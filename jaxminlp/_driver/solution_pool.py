"""The best distinct local optima of a run."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.checker import CheckedPoint, SolutionChecker
from jaxminlp._driver.scale import is_same_basin, objective_size

_SAME_PLACE = 1e-3  # relative distance within which two optima are one
_PROBES = (0.5, 0.25, 0.75, 0.1, 0.9, 0.37, 0.63, 0.02, 0.98)  # uneven, to miss no periodic hill
_LEAST_HILL = 1e-9  # relative to the objective nearby; less may be rounding
_LEAST_GAP = 10  # tolerances; a chord between two copies of one optimum cuts a curved row by less


class SolutionPool:
    """Up to ``size`` feasible points, best first, no two of them the same solution."""

    def __init__(self, check: SolutionChecker, size: int, distinct: Callable | None) -> None:
        self._flat, self._check, self.size, self._distinct = check.flat, check, size, distinct
        self.members: list[CheckedPoint] = []
        # A faulty key function fails here, before the run has anything to lose.
        if distinct is not None:
            self._key(self._flat.centre())

    @property
    def cutoff(self) -> float:
        """The objective that a newcomer has to beat."""
        return self.members[-1].fun if len(self.members) == self.size else np.inf

    def including(
        self, newcomers: Iterable[CheckedPoint], best: CheckedPoint | None = None
    ) -> list[CheckedPoint]:
        """The members as they would be with some more; the incumbent ``best`` wins ties."""
        members = self.members
        for new in newcomers:
            members = self._with(members, new, first=False)
        return members if best is None else self._with(members, best, first=True)

    def _with(
        self, members: list[CheckedPoint], new: CheckedPoint, *, first: bool
    ) -> list[CheckedPoint]:
        is_outranked = len(members) == self.size and new.fun >= members[-1].fun
        if not new.score.feasible or (is_outranked and not first):
            return members
        others = []
        for member in members:
            if not self._same(new, member):
                others.append(member)
            elif member.fun <= new.fun and not first:
                return members
        return sorted([new, *others] if first else [*others, new], key=lambda p: p.fun)[: self.size]

    def _key(self, x: np.ndarray) -> list[Any]:
        assert self._distinct is not None
        leaves = jax.tree.leaves(self._distinct(self._flat.decode(x.copy())))
        return [np.asarray(leaf).tolist() for leaf in leaves]

    def _same(self, a: CheckedPoint, b: CheckedPoint) -> bool:
        if self._distinct is not None:
            return self._key(a.x) == self._key(b.x)
        if np.any((a.x != b.x) & self._flat.discrete):
            return False
        if self._check.cache is not None or self._check.is_blocked:
            return is_same_basin(self._flat, a.x, b.x)
        apart, ranges = abs(a.x - b.x), self._flat.upper - self._flat.lower
        is_near = np.all(apart <= _SAME_PLACE * np.minimum(abs(a.x), ranges))
        return bool(is_near) or not self._hill_between(a, b)

    def _hill_between(self, a: CheckedPoint, b: CheckedPoint) -> bool:
        """The hill-valley test of Ursem (1999), with infeasible ground counted as a hill."""
        top = max(a.fun, b.fun)
        top += _LEAST_HILL * max(abs(top), objective_size(self._check, a.x))
        probes = (self._check(a.x + share * (b.x - a.x)).score for share in _PROBES)
        return any(probe.excess > _LEAST_GAP or probe.fun > top for probe in probes)
