"""The run state: the checked incumbent, its history, and what has been spent and proved."""

import bisect
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxminlp._driver.checker import CheckedPoint, SolutionChecker
from jaxminlp._driver.scale import far_beyond, objective_size
from jaxminlp._driver.solution_pool import SolutionPool
from jaxminlp._methods.search import Progress, Setting, gap_between, seed_words
from jaxminlp._model.ranking import Score, better, order
from jaxminlp._model.starts import START_ROWS, completed
from jaxminlp._presolve.scaling import Scales, probed_scales, with_size_near

# Growth of the objective, in units of its size at the start, at which a ray is tested. Where the
# ray leaves the feasible set, which may be curved, only far greater growth counts as unbounded.
_SUSPECT_GROWTH, _RETEST_GROWTH, _DIVERGED_GROWTH = 1e10, 1e2, 1e20
_DIVERGED_VARIABLE = 1e9
_REFUTING_GAP = 1e-3  # a point that uses its tolerance may pass a bound by a little
_MOST_BOUNDS = 256  # in their history, which is then thinned


class Improvement(NamedTuple):
    """A new best point. A checkpoint stores the history as a table with these columns."""

    seconds: float
    evaluations: float
    fun: float  # as minimised
    violation: float
    ranked_fun: float  # this and the next are its `Score`
    excess: float

    @property
    def score(self) -> Score:
        return Score(self.ranked_fun, self.excess)


class Origin(NamedTuple):
    """Where the present search began."""

    starts: np.ndarray  # (START_ROWS, n), best first
    best: CheckedPoint
    evaluations: float  # spent before it
    earlier_searches: int


class RunState:
    """Everything about a run that does not depend on the method."""

    best: CheckedPoint
    origin: Origin

    def __init__(
        self, check: SolutionChecker, pool: SolutionPool, gap: float, *, is_vouched: bool
    ) -> None:
        self.check, self.pool, self.wanted_gap = check, pool, gap
        self.flat, self.clock, self.cache = check.flat, check.clock, check.cache
        self._is_vouched = is_vouched  # to be convex, so that a proof rests on the columns' units
        self.scales: Scales | None = None  # of the present search, once it has begun
        self._nearby: tuple[CheckedPoint, Scales] | None = None
        self.history: list[Improvement] = []
        self.bounds: list[
            tuple[float, float, float]
        ] = []  # seconds, evaluations and each new bound
        self.unreported: list[CheckedPoint] = []  # the best optima that the search still holds
        self.evaluations, self.bound = 0.0, -np.inf
        self.exhausted = self.stalled = self.unbounded = False
        self.in_step = True

    def begin(self, starts: np.ndarray) -> None:
        """Check (k, n) starts, NaN where a variable is not given, as the origin of a new search.

        If the run has a past, its incumbent and its pool are starts too. Its proofs are dropped:
        they rested on other options, or on a release whose faults may since have been mended.
        """
        self.pool.members, self.unreported = self.pool.including(self.unreported), []
        known = self.pool.including([], self.best) or [self.best] if self.history else []
        if self.cache is not None:  # the calls that showed what a black box returns count too
            starts = np.vstack([starts, *self.cache.recent_besides(completed(self.flat, starts))])
        checked = [self.check(x) for x in completed(self.flat, starts)]
        self.evaluations += len(starts)
        for point in checked:
            self._consider(point, self.evaluations)
        self._test_ray()
        ranks = order(Score(*np.array([point.score for point in [*known, *checked]]).T))
        ranked = np.array([*(point.x for point in known), *starts])[ranks]
        padded = np.vstack([ranked, np.full((START_ROWS, self.flat.size), np.nan)])[:START_ROWS]
        earlier = self.origin.earlier_searches + 1 if known else 0
        self.origin = Origin(padded, self.best, self.evaluations, earlier)
        self.stalled, self.exhausted, self.bound, self.in_step = False, False, -np.inf, True
        self.bounds, self.scales = [], None

    @property
    def is_scale_outdated(self) -> bool:
        """Whether the search has ended on a gap that only too high a floor had closed."""
        if not (self.exhausted and self.in_step and self.wanted_gap < self.gap < np.inf):
            return False
        return self._scales_at_best().objective < self._scales().objective

    def begin_rescaled(self) -> None:
        """Search anew from the incumbent, on its scale. The bound holds on any scale."""
        kept = self._scales_at_best(), self.bound, self.bounds
        self.begin(self.origin.starts[:0])
        self.scales, self.bound, self.bounds = kept

    def _scales(self) -> Scales:
        if self.cache is not None:  # a black box is called only within the budget
            return Scales(np.ones(self.flat.size), np.float64(1))
        if self.scales is None:
            x, values = self.origin.best.x, self.check.values
            self.scales = probed_scales(self.flat, x, values, for_proof=self._is_vouched)
        return self.scales

    def _scales_at_best(self) -> Scales:
        """A tiny objective may have started far above the size that it has at its optimum."""
        best, scales = self.best, self._scales()
        if scales.objective == 1:
            return scales
        if self._nearby is None or self._nearby[0] is not best:
            self._nearby = best, with_size_near(scales, self.flat, best.x, self.check.values)
        return self._nearby[1]

    def setting(self, seed: int) -> Setting:
        starts, best, _, earlier = self.origin
        # A later search with the same seed would walk the path of the first again.
        seed = int(seed_words(seed, earlier)[0]) if earlier else seed
        wants_optima = self.pool.size > 1
        return Setting(
            self.flat,
            seed,
            starts,
            best.x,
            best.score,
            self.clock,
            wants_optima,
            self.check,
            self._scales(),
            gap=self.wanted_gap,
        )

    def update(self, progress: Progress) -> None:
        """Take in a chunk's findings, trusting none of its values."""
        # After a resumption the search may have to catch up with what is known here.
        self.evaluations = max(self.evaluations, self.origin.evaluations + progress.evaluations)
        for x, evaluations in progress.improvements:
            self._consider(self.check(x), self.origin.evaluations + evaluations)
        optima = self._checked(progress.optima)
        for point in optima:
            if better(point.score, self.best.score):
                self._consider(point, self.evaluations)
        if progress.in_step:  # else the clock would choose the point that is tested
            self._test_ray()
        self.pool.members = self.pool.including(optima)
        self.stalled, self.in_step = progress.stalled, progress.in_step
        self.exhausted = self.exhausted or progress.exhausted
        if progress.bound > self.bound:
            self.bound = progress.bound
            self.bounds.append((self.clock.search_seconds, self.evaluations, self.bound))
            if len(self.bounds) > _MOST_BOUNDS:
                del self.bounds[-2:0:-2]

    def keep_unreported(self, optima: Iterable[np.ndarray]) -> None:
        """Keep optima outside the pool, since its cutoff steers the search."""
        self.unreported = self.pool.including(self._checked(optima))

    def close(self) -> None:
        """End the run: an unreported optimum may now become the incumbent."""
        for point in self.unreported[:1]:
            self._consider(point, self.evaluations)
        self._test_ray()

    @property
    def failures(self) -> int:
        return 0 if self.cache is None else self.cache.failures

    @property
    def proved_bound(self) -> float:
        """On the objective as minimised; infinite if the model is proved infeasible."""
        best = self.best
        # A model that was never defined is more likely mistaken than infeasible.
        if self.unbounded or best.score.excess == np.inf:
            return -np.inf
        if not best.score.feasible:
            return self.bound
        # A bound that a checked point refutes is void, be it by the tolerance or by a fault.
        is_refuted = self.bound - best.fun > _REFUTING_GAP * max(abs(best.fun), 1)
        return -np.inf if is_refuted else min(self.bound, best.fun)

    @property
    def gap(self) -> float:
        fun, bound = self.best.fun, self.proved_bound
        if not self.best.score.feasible or bound == -np.inf:
            return np.inf
        return gap_between(fun, bound, float(self._scales_at_best().least_size))

    def reaches(self, target: float) -> bool:
        return bool(self.best.score.feasible and self.best.fun <= target)

    @functools.cached_property
    def floor(self) -> float:
        """The objective at which the incumbent is next tested for showing the model unbounded."""
        is_boxed = np.isfinite(self.flat.upper - self.flat.lower).all()
        return -np.inf if is_boxed else -_SUSPECT_GROWTH * self.objective_size

    @functools.cached_property
    def objective_size(self) -> float:
        return objective_size(self.check, self.flat.centre())

    def _test_ray(self) -> None:
        """A low objective may be a matter of units, so it must also fall on, far along a ray."""
        if self.unbounded or not self.reaches(self.floor):
            return
        best, self.floor = self.best, _RETEST_GROWTH * self.best.fun
        beyond, gone = far_beyond(self.check, best.x)
        has_grown = best.fun <= -_DIVERGED_GROWTH * self.objective_size
        has_diverged = has_grown and gone >= _DIVERGED_VARIABLE
        if best.fun == -np.inf or self.cache is not None:
            self.unbounded = best.fun == -np.inf or has_diverged
        elif far := next((p for p in map(self.check, beyond) if p.fun < 2 * best.fun), None):
            self.unbounded = bool(far.score.feasible or has_diverged)
            if far.score.feasible:
                self._consider(far, self.history[-1].evaluations)

    def _checked(self, points: Iterable[np.ndarray]) -> list[CheckedPoint]:
        return [self.check(x) for x in points if not np.isnan(x).any()]

    def _consider(self, new: CheckedPoint, evaluations: float) -> None:
        """Enter a point by its count, so that the order in which islands report has no effect."""
        place = bisect.bisect(self.history, evaluations, key=lambda entry: entry.evaluations)
        if place and not better(new.score, self.history[place - 1].score):
            return
        later = [other for other in self.history[place:] if better(other.score, new.score)]
        if place and self.history[place - 1].evaluations == evaluations:
            place -= 1
        if not later:
            self.best = new
        values = (self.clock.search_seconds, evaluations, new.fun, new.violation, *new.score)
        self.history[place:] = [Improvement(*map(float, values)), *later]
