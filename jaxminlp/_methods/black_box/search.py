"""`BlackBoxSearch`: answer the strategy's requests from the cache, within the budget exactly."""

from collections.abc import Sequence

import numpy as np

from jaxminlp._methods.black_box import tuning
from jaxminlp._methods.black_box.cache import EvaluationCache, key_of
from jaxminlp._methods.black_box.space import Space
from jaxminlp._methods.black_box.strategy import Strategy
from jaxminlp._methods.search import Allowance, Progress, Search, Setting
from jaxminlp._model.ranking import Score, order

_COUNTS = ("spent", "stalls", "optima")


class BlackBoxSearch(Search):
    """A chunk is one batch of evaluations.

    The cache is the whole state: a restored search walks its path again, and calls nothing.
    """

    def __init__(self, setting: Setting, cache: EvaluationCache) -> None:
        self._setting, self._cache = setting, cache
        self._space = Space(setting.flat, setting.seed)
        self._strategy = Strategy(self._space, setting.starts)
        self._stages = self._strategy.run()
        self._wanted = setting.starts[:0]
        self._base = cache.spent
        self._stalls = self._optima = 0  # how many have been reported

    def advance(self, allowance: Allowance) -> Progress:
        cache, strategy, clock = self._cache, self._strategy, self._setting.clock
        deadline = clock.search_seconds + allowance.seconds
        cache.recent.clear()
        while (budget := allowance.evaluations - self._spent) >= 1 and not self._is_exhausted:
            values = [cache.known.get(key_of(x)) for x in self._wanted]
            if any(row is None for row in values):
                cache.evaluate(self._wanted, budget)
                break
            with np.errstate(all="ignore"):  # the model may be NaN or infinite anywhere
                self._wanted = self._stages.send(np.array(values)) if values else next(self._stages)
            if clock.search_seconds >= deadline or strategy.stalls > self._stalls:
                break
        # Checking a known point costs no call, so the run state picks out those that improve.
        points = [(new.x, new.spent - self._base) for new in cache.recent.values()]
        optima = strategy.optima[self._optima :] if self._setting.wants_optima else []
        stalled = strategy.stalls > self._stalls
        self._stalls = max(self._stalls, strategy.stalls)
        self._optima = max(self._optima, len(strategy.optima))
        return Progress(self._spent, points, optima, stalled, self._is_exhausted, self._bound())

    def _bound(self) -> float:
        """The best of all points. Nothing is known of one at which a black box raised."""
        if not self._is_exhausted or self._cache.failures:
            return -np.inf
        scores = (self._setting.check(x).score for x in self._cache.tables()["points"])
        return min((float(score.fun) for score in scores if score.feasible), default=np.inf)

    @property
    def _spent(self) -> int:
        return self._cache.spent - self._base

    @property
    def _is_exhausted(self) -> bool:
        return len(self._cache.known) >= self._space.point_count

    def unreported_optima(self) -> Sequence[np.ndarray]:
        """With nothing continuous, every point is a solution of its own."""
        if self._space.real.size or not self._setting.wants_optima:
            return ()
        points = self._cache.tables()["points"]
        ranks = order(Score(*np.array([self._setting.check(x).score for x in points]).T))
        return list(points[ranks[: tuning.MOST_OPTIMA]])

    def snapshot(self) -> dict[str, np.ndarray]:
        counts = map(np.array, (self._spent, self._stalls, self._optima))
        return self._cache.tables() | dict(zip(_COUNTS, counts, strict=True))

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Without counts, the evaluations are those of an earlier search."""
        spent, self._stalls, self._optima = (int(arrays.get(name, 0)) for name in _COUNTS)
        self._base = self._cache.spent - spent
        self._cache.load(arrays)
