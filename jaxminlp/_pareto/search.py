"""The search for a front, in cycles of growing effort.

A cycle breeds a population, solves for the ends, and fills the gaps by local solves. Then each
point that would be in the answer gets a tree of its own, which tries the other discrete choices.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.hybrid.method import Hybrid
from jaxminlp._methods.permutations.enumeration import numbered_points
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem
from jaxminlp._pareto import gaps, spread, tuning
from jaxminlp._pareto.archive import Archive, Finish, Points, covers
from jaxminlp._pareto.population import Evaluator, Families
from jaxminlp._pareto.subproblems import Subproblems, shortfalls


class StopSearch(Exception):
    """Leaves a cycle, with all its findings in the archive."""


class FrontSearch:
    """Its path depends on counts alone. ``must_stop`` is asked between any two short steps."""

    def __init__(
        self,
        problem: Problem,
        flat: Flat,
        method: Hybrid,
        clock: Clock,
        *,
        wanted: int,
        seed: int,
        budget: float,
        must_stop: Callable[[], bool],
    ) -> None:
        self._problem, self._flat, self._method, self._clock = problem, flat, method, clock
        self._seed, self._budget, self._must_stop = seed, budget, must_stop
        self.evaluate = Evaluator(flat, clock)
        self.closest = self.evaluate(flat.centre()[None])  # to being feasible
        self.archive = Archive(flat.size, self.closest.fun.shape[1], wanted)
        self.cycles, self.is_stalled, self.is_exhausted = 0, False, False
        self.add(self.closest)

    def add(self, new: Points, replacing: np.ndarray | None = None) -> None:
        both = self.closest.joined(new)
        self.closest = both.at(both.violation.argmin(0, keepdims=True))
        self.archive.add(new, replacing)
        self.archive.thin()

    def cycle(self) -> None:
        archive, before = self.archive, self.archive.points.at(self.archive.selection())
        self._rng = np.random.default_rng([self._seed, int(self.evaluate.count)])
        self._growth = min(tuning.GROWTH**self.cycles, tuning.MOST_GROWTH)
        self.is_stalled = False
        self._breed()
        numbers = self._flat.size + self._flat.row_count + len(archive.grain)
        if self._size <= min(tuning.MOST_ENUMERATED / numbers, self._evaluations_left):
            self._enumerate()
            return
        finish = np.minimum(archive.points.finish, Finish.POLISHED)
        archive.points = archive.points._replace(finish=finish)
        self._solve_ends()
        if len(archive):
            self._complete()
            self.is_stalled = self.cycles > 0 and not self._has_gained(before)
        self.cycles += 1

    @property
    def _evaluations_left(self) -> float:
        return self._budget - self.evaluate.count

    @property
    def _size(self) -> float:
        """How many points the domain has, at most."""
        return self._flat.layout.point_count(self._flat.lower, self._flat.upper)

    def _pause(self) -> None:
        if self._must_stop() or self._evaluations_left <= 0:
            raise StopSearch

    def _breed(self) -> None:
        families, archive = Families(self.evaluate, self._rng, self._clock), self.archive
        if len(fun := families.members.fun[np.isfinite(families.members.violation)]):
            typical = np.median(abs(fun - np.median(fun, axis=0)), axis=0)
            typical = np.where(typical > 0, typical, np.ptp(fun, axis=0))
            archive.typical = np.where(typical > 0, typical, 1)
        self.add(families.members)
        count = tuning.GENERATIONS + tuning.GENERATIONS_PER_COLUMN * self._flat.size
        count = self._growth * min(count, tuning.MOST_GENERATIONS) * (self._size > tuning.AT_ONCE)
        for _ in range(int(min(count, tuning.BRED_SHARE * self._evaluations_left / tuning.BATCH))):
            self._pause()
            self.add(families.breed(archive))
        self._measure_grain()

    def _measure_grain(self) -> None:
        """Rounding and the ends of local solves must not pass for a trade-off."""
        archive, flat = self.archive, self._flat
        if not len(archive):
            return
        some = archive.points.at(self._rng.integers(len(archive), size=tuning.PROBED))
        size = np.minimum(flat.upper - flat.lower, np.maximum(abs(some.x), 1))
        step = tuning.NUDGE * size * self.evaluate.is_real * self._rng.normal(size=size.shape)
        change = np.nan_to_num(abs(self.evaluate(some.x + step).fun - some.fun), posinf=0)
        grain = np.median(np.maximum(change, tuning.ROUNDING * abs(some.fun)), axis=0)
        grain = np.minimum(grain, tuning.COARSEST_GRAIN * archive.typical)
        archive.grain = 2 ** np.floor(np.log2(grain))

    def _enumerate(self) -> None:
        flat, count = self.evaluate.on_device, int(self._size)
        batch = np.arange(4 * tuning.BATCH, dtype=np.int32)
        points = self._clock.executable(
            flat.trace.executables, "numbered", numbered_points, flat, batch
        )
        for first in range(0, count, len(batch)):
            self._pause()
            x, is_inside, _ = map(np.asarray, points(flat, first + batch))
            if len(x := x.T[is_inside & (first + batch < count)]):
                self.add(self.evaluate(x))
        self._measure_grain()
        self.is_exhausted = True

    def _solve_ends(self) -> None:
        """The ends give the units, in which they are then found more exactly."""
        archive = self.archive
        for _ in range(tuning.END_ROUNDS):
            unit, reference = archive.units()[1], gaps.ends(archive)
            known = archive.points if len(archive) else self.closest
            nearest = shortfalls(known.fun[:, None], reference, unit).max(2).argmin(0)
            was_empty = not len(archive)
            self.add(self._solved(reference, known.at(nearest), Finish.SEARCHED))
            self._measure_grain()
            change = abs(np.log(archive.units()[1] / unit)).max()
            if not len(archive) or (change < np.log(tuning.SETTLED) and not was_empty):
                return

    def _complete(self) -> None:
        archive, none = self.archive, self.archive.points.fun[:0]
        tried = dict.fromkeys([Finish.POLISHED, Finish.SEARCHED], gaps.Tried(none, none))
        if not self.evaluate.is_real.any():
            del tried[Finish.POLISHED]
        for _ in range(tuning.SELECTIONS):
            for finish in tried:
                tried[finish] = self._fill(tried[finish], finish)
            chosen = archive.selection()
            chosen = chosen[archive.points.finish[chosen] < Finish.SEARCHED]
            if not len(chosen) or not self._search_from(chosen):
                return

    def _fill(self, tried: gaps.Tried, finish: Finish) -> gaps.Tried:
        archive, tried = self.archive, tried.standing(self.archive)
        for _ in range(tuning.GAP_ROUNDS):
            reference, index = gaps.widest(archive, tried, finish)
            if not len(index):
                break
            start = archive.points.at(index)
            found = self._solved(reference, start, finish)
            self.add(found, index[(start.finish == Finish.NONE) & (found.violation == 0)])
            tried = tried.joined(gaps.Tried(reference, found.fun))
        return tried

    def _search_from(self, index: np.ndarray) -> bool:
        """Give these points a tree each. Whether that moved any."""
        archive, start = self.archive, self.archive.points.at(index)
        found = self._solved(start.fun, start, Finish.SEARCHED)
        distance = abs(archive.scaled(found.fun) - archive.scaled(start.fun)).max(1)
        moves = (found.violation == 0) & ((distance > tuning.STILL) | (start.finish == Finish.NONE))
        archive.points.finish[index] = np.maximum(start.finish, found.finish)
        self.add(found.at(moves), index[moves])
        return bool(moves.any())

    @functools.cached_property
    def _subproblems(self) -> Subproblems:
        return Subproblems(self._problem, self._flat, self._method, self._clock)

    def _solved(self, reference: np.ndarray, start: Points, finish: Finish) -> Points:
        """The point of each subproblem; or its start, if a limit has come first."""
        self._pause()
        budget = tuning.POLISH_EVALUATIONS
        if finish is Finish.SEARCHED:
            choices = int(np.sum(self._flat.discrete & (self._flat.lower < self._flat.upper)))
            budget = tuning.TREE_EVALUATIONS + tuning.TREE_EVALUATIONS_PER_CHOICE * choices
            budget *= self._growth
        budget *= self._subproblems.factor
        some = slice(math.ceil(min(len(reference), self._evaluations_left / budget)))
        x, evaluations = start.x.copy(), np.zeros(len(reference))
        x[some], evaluations[some] = self._subproblems.solve(
            reference[some],
            self.archive.units()[1],
            (start.x[some], start.fun[some]),
            budget,
            int(self._rng.integers(2**32)),
            self._must_stop,
        )
        self.evaluate.count += evaluations.sum()
        return self.evaluate(x)._replace(finish=np.where(evaluations > 0, finish, start.finish))

    def _has_gained(self, before: Points) -> bool:
        """Whether a point of the last answer is clearly outdone, or a hole in it is filled."""
        archive = self.archive
        if not len(before.x):
            return True
        old, new = archive.scaled(before.fun), archive.scaled(archive.points.fun)
        lead = (
            np.where(covers(new, old), spread.squared_distances(new, old), 0).max().clip(0) ** 0.5
        )
        new = new[archive.selection()]
        spacing = (
            spread.thinned(old, archive.wanted // 2)[1] if len(old) == archive.wanted > 1 else 0
        )
        hole = spread.distance_to(new, old).max() - spacing
        return bool(max(lead, hole) > tuning.GAIN)
