"""A search in float32, whose best points are finished in float64 at set counts of evaluations."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxminlp._driver.judge import Judge
from jaxminlp._methods.derivative_free.polish import Polished, polish
from jaxminlp._methods.derivative_free.space import Space, Stage
from jaxminlp._methods.search import Allowance, Progress, Search, Setting
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.ranking import Score, order

_FIRST_FINISH = 16_384  # evaluations
_GROWTH = 2.0
_APART = 1e-2  # relative distance within which two candidates would end at one point


def narrowed(problem: Problem, flat: Flat) -> Flat:
    """The float32 form, with no tolerance that is tighter than float32 can meet."""
    with jax.enable_x64(False):
        narrow = flatten(problem)
    return narrow.with_tolerance(np.maximum(narrow.tolerance, flat.tolerance.astype(np.float32)))


class NarrowSearch:
    """Implements `Search`. Rounding in float32 voids the bounds and proofs of the inner one."""

    def __init__(
        self,
        make: Callable[[Setting], Search],
        narrow: Flat,
        judge: Judge,
        solutions: int,
        setting: Setting,
    ) -> None:
        self._setting, self._judge, self._solutions = setting, judge, solutions
        self._lenient = setting.flat.with_tolerance(2 * narrow.tolerance.astype(float))
        with np.errstate(over="ignore"):
            best = judge(setting.best)
            score = narrow.judge(np.float32(best.fun), best.rows.astype(np.float32))
            inner = setting._replace(
                flat=narrow,
                starts=setting.starts.astype(np.float32),
                best=setting.best.astype(np.float32),
                best_score=Score(*map(np.float32, score)),
            )
        with jax.enable_x64(False):
            self._inner = make(inner)
        self._next_finish, self._finishing = float(_FIRST_FINISH), 0.0  # both in evaluations
        self._candidates = np.zeros((0, narrow.size))
        self.in_step = True  # every point found so far has had its finish

    def advance(self, allowance: Allowance) -> Progress:
        end = min(self._next_finish, allowance.evaluations - self._finishing)
        with jax.enable_x64(False):
            progress = self._inner.advance(allowance._replace(evaluations=end, target=-np.inf))
        improvements = [(x, count + self._finishing) for x, count in progress.improvements]
        found = [*(x for x, _ in improvements), *progress.optima]
        self._candidates = np.vstack([self._candidates, *found])
        self.in_step = progress.evaluations >= end or progress.stalled or progress.exhausted
        finished: list[np.ndarray] = []
        if self.in_step:
            finished, spent = self._finished(self._candidates)
            self._candidates, self._finishing = self._candidates[:0], self._finishing + spent
        if progress.evaluations >= self._next_finish:
            self._next_finish = _GROWTH * progress.evaluations
        total = progress.evaluations + self._finishing
        improvements += [(x, total) for x in finished]
        optima = finished * self._setting.wants_optima
        return Progress(total, improvements, optima, progress.stalled, progress.exhausted)

    def _finished(self, candidates: np.ndarray) -> tuple[list[np.ndarray], int]:
        """The best few candidates, polished, and what that cost."""
        space = Space(self._setting.flat, seed=0)
        points = [self._polished(space, x) for x in self._shortlist(candidates)]
        return points, space.spent

    def _shortlist(self, candidates: np.ndarray) -> list[np.ndarray]:
        """More than are wanted, since one may prove infeasible at the tighter tolerance."""
        verdicts = [self._judge(x) for x in np.unique(candidates, axis=0) if not np.isnan(x).any()]
        with np.errstate(all="ignore"):
            scores = np.reshape([self._lenient.judge(v.fun, v.rows) for v in verdicts], (-1, 2))
        chosen: list[np.ndarray] = []
        for x in (verdicts[i].x for i in order(Score(*scores.T))):
            near = np.where(self._lenient.discrete, 0, _APART * np.maximum(1, abs(x)))
            if len(chosen) <= self._solutions and all(np.any(abs(x - y) > near) for y in chosen):
                chosen.append(x)
        return chosen

    def _polished(self, space: Space, x: np.ndarray) -> np.ndarray:
        def stages() -> Stage[Polished]:
            return (yield from polish(space, (yield from space.evaluate_one(x))))

        steps = stages()
        try:
            with np.errstate(all="ignore"):
                wanted = next(steps)
                while True:
                    verdicts = map(self._judge, wanted)
                    wanted = steps.send(np.array([[v.fun, *v.rows] for v in verdicts]))
        except StopIteration as end:
            return end.value.point.x

    def adopt(self, points: np.ndarray) -> None:
        with jax.enable_x64(False):
            self._inner.adopt(points.astype(np.float32))

    def unreported_optima(self) -> Sequence[np.ndarray]:
        with jax.enable_x64(False):
            unreported = self._inner.unreported_optima()
        return self._finished(np.vstack([self._candidates, *unreported]))[0]

    def snapshot(self) -> dict[str, np.ndarray]:
        counts = np.array([self._next_finish, self._finishing])
        return self._inner.snapshot() | {"finish": counts, "candidates": self._candidates}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        with jax.enable_x64(False):
            self._inner.restore(arrays)
        self._next_finish, self._finishing = arrays["finish"].tolist()
        self._candidates = arrays["candidates"]
