"""The run's own account: the verified incumbent, its history, and the result they make."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxminlp._compile import Clock
from jaxminlp._driver.gallery import Gallery
from jaxminlp._driver.judge import Judge, Verdict
from jaxminlp._driver.result import History, Optimum, Result, Status, Stop
from jaxminlp._driver.sheet import sheet_at
from jaxminlp._local import multipliers
from jaxminlp._methods.search import Progress
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import evaluation_of
from jaxminlp._model.ranking import Score, better, order
from jaxminlp._model.starts import START_ROWS, completed

UNBOUNDED = -1e20


class Ledger:
    """Everything about a run that does not depend on the method."""

    def __init__(
        self,
        flat: Flat,
        clock: Clock,
        starts: np.ndarray,
        solutions: int,
        distinct: Callable[[Any], Any] | None,
    ) -> None:
        self.flat, self.clock = flat, clock
        self.judge = Judge(flat, clock)
        self.gallery = Gallery(flat, self.judge, solutions, distinct)
        given = max(1, int(np.sum(~np.isnan(starts).all(axis=1))))
        verdicts = [self.judge(completed(flat, start)) for start in starts[:given]]
        ranks = order(Score(*map(np.array, zip(*(v.score for v in verdicts), strict=True))))
        self.starts = np.concatenate([starts[ranks], starts[given:]])[:START_ROWS]
        self.start_evaluations = given
        self.evaluations = float(given)
        self.exhausted, self.bound = False, -np.inf
        self.history: list[tuple[float, float, float, float]] = []
        self.infeasible_entries = 0
        self._adopt(verdicts[ranks[0]], given)

    def _adopt(self, verdict: Verdict, evaluations: float) -> None:
        self.best = verdict
        self.infeasible_entries += not verdict.score.feasible
        fun = self.flat.trace.sign * verdict.fun
        self.history.append((self.clock.search_seconds, evaluations, fun, verdict.violation))

    def enter(self, progress: Progress) -> None:
        """Take in a chunk's findings, trusting none of its values."""
        self.evaluations = self.start_evaluations + progress.evaluations
        for x, evaluations in progress.improvements:
            verdict = self.judge(x)
            if better(verdict.score, self.best.score):
                self._adopt(verdict, self.start_evaluations + evaluations)
        self.gallery.offer(progress.optima)
        self.exhausted = self.exhausted or progress.exhausted
        self.bound = max(self.bound, progress.bound)

    def reaches(self, target: float) -> bool:
        return bool(self.best.score.feasible and self.best.fun <= target)

    @property
    def status(self) -> Status:
        if not self.best.score.feasible:
            return Status.INFEASIBLE if self.exhausted else Status.NO_FEASIBLE_POINT
        if self.best.fun <= UNBOUNDED:
            return Status.UNBOUNDED
        return Status.OPTIMAL if self.exhausted else Status.FEASIBLE

    def result(self, stop: Stop | None) -> Result:
        flat, best, sign = self.flat, self.best, self.flat.trace.sign
        values = evaluation_of(flat, best.fun, best.rows, best.shared)
        bound = min(self.bound, best.fun) if best.score.feasible else self.bound
        members = self.gallery.including(best, first=True)
        return Result(
            x=flat.decode(best.x.copy()),
            fun=sign * best.fun,
            feasible=bool(best.score.feasible),
            violation=best.violation,
            inequalities=values.inequalities,
            equalities=values.equalities,
            shared=values.shared,
            status=self.status,
            bound=sign * float(np.inf if self.status is Status.INFEASIBLE else bound),
            stop=stop,
            solutions=[Optimum(flat.decode(m.x.copy()), sign * m.fun) for m in members],
            evaluations=int(self.evaluations),
            compile_seconds=self.clock.compile_seconds,
            search_seconds=self.clock.search_seconds,
            history=History(*np.array(self.history).T),
            message=self._message(stop),
            failures=0,
            _multipliers=functools.partial(_multipliers_at, flat, best.x),
            _sheet=sheet_at(flat, best.x, best.rows, self.infeasible_entries),
        )

    def _message(self, stop: Stop | None) -> str:
        more = "give a time_limit" if stop is Stop.STALLED else "raise the limit"
        match self.status:
            case Status.OPTIMAL:
                return "Found a feasible point and proved it optimal."
            case Status.UNBOUNDED:
                return (
                    "The objective passes 1e20 at a feasible point; add the missing bound or row."
                )
            case Status.FEASIBLE if stop in (Stop.TARGET, Stop.INTERRUPTED, None):
                return "Found a feasible point, not proved optimal."
            case Status.FEASIBLE:
                return f"Found a feasible point, not proved optimal; {more} to search on."
        if np.isinf(self.best.score.excess):
            return (
                f"No point was feasible, because {self._undefined_part()} NaN or infinite at every "
                "point tried; tighten the bounds to where the model is defined, or give x0."
            )
        margins = self.flat.margins(self.best.rows)
        worst = int(np.argmax(margins / self.flat.tolerance))
        closest = f"the closest point misses {self.flat.trace.rows.names[worst]} by "
        closest += f"{margins[worst]:.3g}"
        if self.status is Status.INFEASIBLE:
            return f"Proved that no point is feasible ({closest}); loosen a constraint or a bound."
        return f"Found no feasible point, though one may exist ({closest}); give x0 or {more}."

    def _undefined_part(self) -> str:
        undefined = np.flatnonzero(~np.isfinite(self.best.rows))
        if not self.best.fun < np.inf or undefined.size == 0:
            return "the objective (or else a constraint) is"
        return f"constraint {self.flat.trace.rows.names[undefined[0]]} (or else another part) is"


def _multipliers_at(flat: Flat, x: np.ndarray) -> multipliers.Multipliers:
    with jax.enable_x64(True):
        found = Clock().call(flat.trace.cache, "multipliers", multipliers.estimate, flat, x)
    return multipliers.dressed(flat, *map(np.asarray, found))
