"""A search in float32, whose best points are finished in float64 at set counts of evaluations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.checker import CheckedPoint
from jaxminlp._driver.scale import is_same_basin
from jaxminlp._methods.black_box.polish import polish
from jaxminlp._methods.black_box.space import Space, Stage
from jaxminlp._methods.search import Allowance, Progress, Search, Setting
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, order

_FIRST_FINISH = 16_384  # evaluations
_GROWTH = 2.0  # so the finishes take an ever smaller share of a long run


class Float32Search(Search):
    """Implements `Search`. Rounding in float32 voids the bounds and proofs of the inner one."""

    def __init__(
        self, make: Callable[[Setting], Search], flat: Flat, solutions: int, setting: Setting
    ) -> None:
        self._setting, self._solutions = setting, solutions
        # No tolerance may be tighter than the default of float32, which it can just meet.
        tolerance = np.maximum(flat.tolerance, setting.flat.tolerance.astype(np.float32))
        self._flat = flat.with_tolerance(tolerance)
        self._lenient = setting.flat.with_tolerance(2 * tolerance.astype(float))
        best = self._check_in_float32(setting.best)
        with jax.enable_x64(False), np.errstate(over="ignore"):
            inner = setting._replace(flat=self._flat, starts=setting.starts.astype(np.float32))
            inner = inner._replace(best=best.x, best_score=best.score, island=0, islands=1)
            self._inner = make(inner._replace(check=self._check_in_float32))
        self._next_finish = float(_FIRST_FINISH)
        self._spent = 0.0  # on finishes
        self._candidates = np.zeros((0, flat.size))

    def _check_in_float32(self, x: np.ndarray) -> CheckedPoint:
        """A point's true values, rounded, and scored at the inner search's tolerances."""
        with np.errstate(all="ignore"):
            point = self._setting.check(x)
            score = self._flat.judge(np.float32(point.fun), point.rows.astype(np.float32))
            return point._replace(x=np.float32(point.x), score=Score(*map(np.float32, score)))

    def advance(self, allowance: Allowance) -> Progress:
        end = min(self._next_finish, allowance.evaluations - self._spent)
        with jax.enable_x64(False):
            progress = self._inner.advance(allowance._replace(evaluations=end, target=-np.inf))
        improvements = [(x, count + self._spent) for x, count in progress.improvements]
        found = [*(x for x, _ in improvements), *progress.optima]
        self._candidates = np.vstack([self._candidates, *found])
        in_step = progress.evaluations >= end or progress.stalled or progress.exhausted
        finished: list[np.ndarray] = []
        if in_step:
            finished, spent = self._finished(self._candidates)
            self._candidates, self._spent = self._candidates[:0], self._spent + spent
        if progress.evaluations >= self._next_finish:
            self._next_finish = _GROWTH * progress.evaluations
        total = progress.evaluations + self._spent
        improvements += [(x, total) for x in finished]
        optima = finished * self._setting.wants_optima
        return progress._replace(
            evaluations=total,
            improvements=improvements,
            optima=optima,
            bound=-np.inf,
            in_step=in_step,
        )

    def _finished(self, candidates: np.ndarray) -> tuple[list[np.ndarray], int]:
        """The best few candidates, polished, and what that cost.

        There are more than are wanted, since one may prove infeasible at the tighter tolerance.
        """
        check, space = self._setting.check, Space(self._setting.flat, seed=0)
        points = [check(x) for x in np.unique(candidates, axis=0) if not np.isnan(x).any()]
        chosen: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            scores = np.reshape([self._lenient.judge(p.fun, p.rows) for p in points], (-1, 2))
            for x in (points[i].x for i in order(Score(*scores.T))):
                is_new = not any(is_same_basin(space.flat, x, y) for y in chosen)
                if is_new and len(chosen) <= self._solutions:
                    chosen.append(x)
            return [self._polished(space, x) for x in chosen], space.spent

    def _polished(self, space: Space, x: np.ndarray) -> np.ndarray:
        def answered(stage: Stage[Any]) -> Any:
            try:
                wanted = next(stage)
                while True:
                    points = map(self._setting.check, wanted)
                    wanted = stage.send(np.array([[p.fun, *p.rows] for p in points]))
            except StopIteration as end:
                return end.value

        return answered(polish(space, answered(space.evaluate_one(x)))).point.x

    def adopt(self, points: np.ndarray) -> None:
        with jax.enable_x64(False):
            self._inner.adopt(points.astype(np.float32))

    def unreported_optima(self) -> Sequence[np.ndarray]:
        with jax.enable_x64(False):
            unreported = self._inner.unreported_optima()
        return self._finished(np.vstack([self._candidates, *unreported]))[0]

    def snapshot(self) -> dict[str, np.ndarray]:
        own = {"next_finish": self._next_finish, "spent": self._spent, "found": self._candidates}
        return self._inner.snapshot() | jax.tree.map(np.array, own)

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        with jax.enable_x64(False):
            self._inner.restore(arrays)
        self._next_finish, self._spent = float(arrays["next_finish"]), float(arrays["spent"])
        self._candidates = arrays["found"]
