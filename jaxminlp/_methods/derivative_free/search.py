"""`DerivativeFreeSearch`: answer the strategy's requests from the logbook, within the budget exactly."""

from collections.abc import Sequence

import numpy as np

from jaxminlp._methods.derivative_free.space import Space
from jaxminlp._methods.derivative_free.strategy import Strategy
from jaxminlp._methods.search import Allowance, Progress, Setting
from jaxminlp._model.logbook import Logbook, key_of
from jaxminlp._model.ranking import Score, order

_MOST_OPTIMA = 1024


class DerivativeFreeSearch:
    """Implements `Search` for a model with black boxes.

    The logbook is the whole state: a restored search walks its path again, and calls nothing.
    """

    def __init__(self, setting: Setting, logbook: Logbook) -> None:
        self._setting, self._logbook = setting, logbook
        self._space = Space(setting.flat, setting.seed)
        self._strategy = Strategy(self._space, setting.starts)
        self._stages = self._strategy.run()
        self._wanted: np.ndarray | None = None
        self._base = logbook.spent
        self._stalls = self._optima = 0  # how many have been reported
        logbook.take_improvements()

    def advance(self, allowance: Allowance) -> Progress:
        logbook, strategy, clock = self._logbook, self._strategy, self._setting.clock
        deadline = clock.search_seconds + allowance.seconds
        while (budget := allowance.evaluations - self._spent) >= 1 and not self._is_exhausted:
            self._step(budget)
            is_due = clock.search_seconds >= deadline or logbook.reaches(allowance.target)
            if is_due or logbook.halted or strategy.stalls > self._stalls:
                break
        improvements = [(x, count - self._base) for x, count in logbook.take_improvements()]
        optima = strategy.optima[self._optima :] if self._setting.wants_optima else []
        stalled = strategy.stalls > self._stalls
        self._stalls = max(self._stalls, strategy.stalls)
        self._optima = max(self._optima, len(strategy.optima))
        return Progress(self._spent, improvements, optima, stalled, self._is_exhausted)

    @property
    def _spent(self) -> int:
        return self._logbook.spent - self._base

    @property
    def _is_exhausted(self) -> bool:
        return len(self._logbook.known) >= self._space.point_count

    def _step(self, budget: float) -> None:
        """Evaluate a batch of the wanted points; when all are known, get the next request."""
        known = self._logbook.known
        values = [] if self._wanted is None else [known.get(key_of(x)) for x in self._wanted]
        if self._wanted is not None and any(row is None for row in values):
            self._logbook.evaluate(self._wanted, budget)
            return
        with np.errstate(all="ignore"):  # the model may be NaN or infinite anywhere
            self._wanted = self._stages.send(np.array(values)) if values else next(self._stages)

    def adopt(self, points: np.ndarray) -> None:
        raise NotImplementedError("A black box is searched on the host, which is one island.")

    def unreported_optima(self) -> Sequence[np.ndarray]:
        """With nothing continuous, every point is a solution of its own."""
        if self._space.real.size or not self._setting.wants_optima:
            return ()
        points, values = self._tables()
        with np.errstate(all="ignore"):
            scores = [self._setting.flat.judge(row[0], row[1:]) for row in values]
        ranks = order(Score(*np.array(scores).T))
        return list(points[ranks[:_MOST_OPTIMA]])

    def snapshot(self) -> dict[str, np.ndarray]:
        points, values = self._tables()
        counts = np.array([self._spent, self._stalls, self._optima])
        return {"points": points, "values": values, "counts": counts}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if set(arrays) != {"points", "values", "counts"}:
            raise ValueError("The saved state is not that of a black box's search.")
        spent, self._stalls, self._optima = arrays["counts"].tolist()
        self._base = self._logbook.spent - spent
        self._logbook.known |= zip(map(key_of, arrays["points"]), arrays["values"], strict=True)

    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        known, flat = self._logbook.known, self._setting.flat
        points = np.frombuffer(b"".join(known)).reshape(len(known), flat.size)
        return points, np.reshape(list(known.values()), (len(known), 1 + flat.row_count))
