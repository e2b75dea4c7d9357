"""`Elite`: the best few points that differ in their discrete columns, around which to search."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.model import HostModel
from jaxminlp._nlp.sparse.reduced import LocalSolution
from jaxminlp._relaxation.rounding import Array


class Point(NamedTuple):
    """Its discrete columns are whole."""

    violation: float  # zero if it is feasible; else the sum of the logs of the rows' excesses
    fun: float
    x: Array

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.fun

    @staticmethod
    def of(solution: LocalSolution) -> "Point":
        violation = np.log1p(np.minimum(solution.excess[solution.excess > 1], 1e30)).sum()
        if not np.isfinite(solution.fun):
            return Point(np.inf, np.inf, solution.x)
        return Point(float(violation), float(solution.fun), solution.x)


@dataclass(eq=False)
class Member:
    point: Point
    misses: float = 0.0  # the episodes around it that gained nothing, each by its share of a budget


class Elite:
    """The best member comes first. Once one is feasible, all are."""

    def __init__(self, model: HostModel, saved: Array) -> None:
        self._model = model
        self.members = [Member(Point(row[1], row[2], row[3:]), row[0]) for row in saved]

    def saved(self) -> Array:
        return np.array([[m.misses, *m.point.rank, *m.point.x] for m in self.members])

    @property
    def best(self) -> Point:
        return self.members[0].point

    def beats(self, point: Point, other: Point) -> bool:
        """By enough to count as a gain."""
        if other.violation:
            return point.violation < tuning.LESS_VIOLATION * other.violation
        return not point.violation and point.fun < self._model.cutoff_below(other.fun)

    def admit(self, point: Point, parent: Member | None = None) -> None:
        """In the place of its parent, or of the worst: so a new line of descent gets its chance."""
        discrete, new = self._model.discrete, Member(point)
        same = [m for m in self.members if np.array_equal(m.point.x[discrete], point.x[discrete])]
        if same and not self.beats(point, same[0].point):
            new = Member(min(same[0].point, point, key=lambda p: p.rank), same[0].misses)
        others = [m for m in self.members if m is not parent and m not in same]
        members = sorted([*others[: tuning.MEMBERS - 1], new], key=lambda m: m.point.rank)
        self.members = [m for m in members if members[0].point.violation or not m.point.violation]

    def centre(self, rng: np.random.Generator) -> tuple[Member, bool]:
        """Where to search next; and whether to leave that point, since all have been tried."""
        members = self.members
        if members[0].misses < tuning.MISSES or rng.random() < tuning.AT_BEST:
            return members[0], False
        untried = [member for member in members if member.misses < tuning.MISSES]
        return untried[0] if untried else members[
            int(len(members) * rng.random() ** 2)
        ], not untried
