"""The domain as the stages see it, and the one way in which they ask for values."""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxminlp._methods.black_box import tuning
from jaxminlp._methods.black_box.cache import key_of
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, better, score_of

T = TypeVar("T")
Stage = Generator[np.ndarray, np.ndarray, T]  # yields (k, n) points, is sent (k, 1 + m) values


class Points(NamedTuple):
    """Evaluated points, or one of them without the first axis."""

    x: np.ndarray  # (k, n) index coordinates
    values: np.ndarray  # (k, 1 + sides): the objective, then each limit's excess, wanted <= 0
    fun: np.ndarray  # (k,), infinite where the model is undefined
    excess: np.ndarray  # (k,), 0 if feasible, else 1 + the weighted sum of violations

    @property
    def score(self) -> Score:
        return Score(self.fun, self.excess)

    def at(self, index: int | np.ndarray) -> "Points":
        return Points(*(field[index].copy() for field in self))

    def put(self, index: int | np.ndarray, other: "Points") -> None:
        for ours, theirs in zip(self, other, strict=True):
            ours[index] = theirs

    def best(self) -> "Points":
        return self.at(best_index(self.score))

    def beats(self, other: "Points", margin: float = 0.0) -> bool:
        """Whether one point outranks another, by a relative margin."""
        if not other.excess < np.inf:
            return bool(self.excess < np.inf)
        excess = other.excess - margin * max(other.excess - 1, 0)
        return bool(better(self.score, Score(other.fun - margin * abs(other.fun), excess)))


class Space:
    def __init__(self, flat: Flat, seed: int) -> None:
        self.flat, self.rng = flat, np.random.default_rng(seed)
        free = flat.upper > flat.lower
        self.real = np.flatnonzero(free & ~flat.discrete)
        self.ordered = np.flatnonzero(free & flat.discrete & ~flat.layout.categorical)
        self.permutations = flat.layout.permutations
        self.categorical = np.flatnonzero(free & flat.layout.categorical & ~self.permutations.mask)
        self.entries = np.flatnonzero(free & self.permutations.mask)
        self.free = np.flatnonzero(free)
        self.point_count = flat.layout.point_count(flat.lower, flat.upper)
        if not self.permutations.has_plain_bounds(flat.lower, flat.upper):
            self.point_count = np.inf  # it would be too high, and so never be reached
        self.seen: set[bytes] = set()
        self._above, self._below = np.isfinite(flat.row_upper), np.isfinite(flat.row_lower)
        self._weights: np.ndarray | None = None
        self.is_coarse = False  # take differences over distances that noise cannot swamp
        self.reach_out(tuning.FIRST_REACH)

    @property
    def spent(self) -> int:
        return len(self.seen)

    def reach_out(self, reach: Any, start: Any = np.nan) -> None:
        """Sample each unbounded variable up to ``reach`` from its start, if it has one."""
        flat = self.flat
        is_given = np.isinf(flat.upper - flat.lower) & ~np.isnan(start)
        around = [flat.project(np.zeros(flat.size) + start + way * reach) for way in (-1, 1)]
        self.lower, self.upper = np.where(is_given, around, flat.finite_box(reach))
        self.width = np.maximum(self.upper - self.lower, 1e-300)
        self._origin = np.where(is_given, start, 0)

    def cover(self, x: np.ndarray, columns: np.ndarray) -> None:
        """Let the steps of some unbounded variables grow with their distance from the origin."""
        span, distance = self.flat.upper - self.flat.lower, abs(x - self._origin)
        self.width[columns] = np.clip(distance, self.width, np.maximum(span, self.width))[columns]

    def is_new(self, points: np.ndarray) -> np.ndarray:
        return np.array([key_of(x) not in self.seen for x in points], bool)

    def sample(self, count: int) -> np.ndarray:
        """A Latin hypercube (McKay, Beckman and Conover, 1979) of (count, n) points."""
        shape = (count, self.flat.size)
        strata = self.rng.permuted(np.tile(np.arange(count)[:, None], shape[1]), axis=0)
        half = self.flat.discrete / 2
        unit = (strata + self.rng.random(shape)) / count
        return self.flat.project(self.lower - half + unit * (self.width + 2 * half))

    def violation(self, sides: np.ndarray) -> np.ndarray:
        """The weighted violation of (k, sides) predicted values, less their rounding errors."""
        return np.maximum(sides * self._weights - 1e-7, 0).sum(axis=1)

    def evaluate(self, points: np.ndarray) -> Stage[Points]:
        flat = self.flat
        points = flat.project(np.clip(np.nan_to_num(points), -1e100, 1e100))
        self.seen.update(map(key_of, points))
        raw = yield points
        fun, rows = raw[:, 0], raw[:, 1:]
        over, under = rows - flat.row_upper, flat.row_lower - rows
        sides = np.hstack([over[:, self._above], under[:, self._below]])
        if self._weights is None:
            self._weights = 1 / _typical(sides)
        worst = np.max(flat.margins(rows) / flat.tolerance, axis=1, initial=0)
        total = np.maximum(sides, 0) @ self._weights
        excess = np.select([worst <= 1, worst < np.inf], [0, 1 + 1e-12 + total], np.inf)
        score = score_of(fun, excess)
        return Points(points, np.column_stack([fun, sides]), *score)

    def evaluate_one(self, x: np.ndarray) -> Stage[Points]:
        return (yield from self.evaluate(x[None])).at(0)


def _typical(sides: np.ndarray) -> np.ndarray:
    """The usual size of each column, so that rows in different units weigh the same."""
    sizes = [abs(column[np.isfinite(column) & (column != 0)]) for column in sides.T]
    return np.array([np.median(size) if size.size else 1.0 for size in sizes])
