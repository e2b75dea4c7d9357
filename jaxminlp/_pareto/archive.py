"""The feasible points that no other dominates, and the units in which they are compared."""

import enum
from typing import NamedTuple

import numpy as np

from jaxminlp._pareto import spread, tuning


class Finish(enum.IntEnum):
    """What has been done to improve a point."""

    NONE = 0
    POLISHED = 1  # a local solve
    SEARCHED = 2  # a tree


class Points(NamedTuple):
    x: np.ndarray  # (count, n) in index coordinates
    fun: np.ndarray  # (count, k) as minimised
    violation: np.ndarray  # zero if feasible; else summed, in tolerances; inf if undefined
    finish: np.ndarray

    def at(self, index: np.ndarray | slice) -> "Points":
        return Points(*(part[index] for part in self))

    def joined(self, other: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, other, strict=True)))


def covers(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether each row of ``a`` is nowhere above each row of ``b``, as a matrix."""
    result = np.ones((len(a), len(b)), bool)
    for left, right in zip(a.T, b.T.copy(), strict=True):
        result &= left[:, None] <= right
    return result


def non_dominated(fun: np.ndarray) -> np.ndarray:
    """A mask, which keeps the first of equals."""
    covered = covers(fun, fun)
    return ~np.any(covered & (~covered.T | ~np.tri(len(fun), dtype=bool)), axis=0)


class Archive:
    """It is whole between any two statements, since a run may be cut off there.

    Attributes:
        grain: (k,) so small a difference in an objective may be noise.
        typical: (k,) the unit of an objective that does not vary on the front.
    """

    def __init__(self, columns: int, objectives: int, wanted: int) -> None:
        self.points = Points(np.zeros((0, columns)), np.zeros((0, objectives)), *np.zeros((2, 0)))
        self.grain, self.typical = np.zeros(objectives), np.ones(objectives)
        self.wanted, self.is_whole = wanted, True
        self.dense = int(np.clip(tuning.DENSITY * wanted, tuning.LEAST_DENSE, None))
        self.dense = min(self.dense, wanted + tuning.MOST_EXTRA)

    def __len__(self) -> int:
        return len(self.points.x)

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The least value of each objective, and its range. Stray points do not count."""
        fun, is_polished = self.points.fun, self.points.finish > Finish.NONE
        fun = fun[is_polished] if is_polished.sum() > 1 else fun
        if not len(fun):
            return np.zeros(len(self.grain)), self.typical
        width = np.ptp(fun, axis=0)
        return fun.min(0), np.where(width > tuning.LEAST_GRAINS * self.grain, width, self.typical)

    def scaled(self, fun: np.ndarray) -> np.ndarray:
        origin, unit = self.units()
        return (fun - origin) / unit

    def add(self, new: Points, replacing: np.ndarray | None = None) -> None:
        """Of two equal points the more finished stays, or else the older."""
        old, new = self.points, new.at(new.violation == 0)
        if replacing is not None:
            old = old.at(np.delete(np.arange(len(self)), replacing))
        step = np.minimum(self.grain, 2 ** np.floor(np.log2(tuning.EQUAL * self.units()[1])))
        theirs, ours = (np.where(step > 0, np.rint(p.fun / step), p.fun) for p in (old, new))
        covered = covers(theirs, ours)
        if new.finish.any():
            covered &= ~covers(ours, theirs).T | (old.finish[:, None] >= new.finish)
        kept = np.flatnonzero(~covered.any(0))
        kept = kept[non_dominated(ours[kept])]
        self.points = old.at(np.flatnonzero(~covers(ours[kept], theirs).any(0))).joined(
            new.at(kept)
        )

    def thin(self) -> None:
        """Make room, if need be. Polished points stay, unless they are too many by themselves."""
        is_polished, room = self.points.finish > Finish.NONE, tuning.ROOM * self.dense
        if is_polished.sum() > room:
            kept = spread.thinned(self.scaled(self.points.fun), self.dense)[0]
        elif len(self) > room:
            fun = self.scaled(self.points.fun)
            lowest = spread.lowest_in_cells(fun, self.dense // 2)
            kept = np.union1d(np.append(lowest, spread.ends_of(fun)), np.flatnonzero(is_polished))
        else:
            return
        self.is_whole = False
        self.points = self.points.at(kept)

    def selection(self) -> np.ndarray:
        """The indices of the answer. An unpolished point may only fill a hole."""
        fun, is_eligible = self.scaled(self.points.fun), self.points.finish > Finish.NONE
        if not len(fun):
            return np.zeros(0, int)
        polished = fun[is_eligible]
        radius = spread.thinned(polished, self.wanted)[1] if len(polished) else 0
        is_eligible |= spread.distance_to(fun, polished) >= radius
        index = np.flatnonzero(is_eligible)
        same = tuning.SAME_GRAINS * np.max(self.grain / self.units()[1])
        return index[spread.evenly(fun[index], self.wanted, min(same, tuning.STILL))]
