"""An interior-point method with a filter line search (Wächter and Biegler, 2006)."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxminlp._nlp.sparse import tuning
from jaxminlp._nlp.sparse.elastic import ElasticIterate, Step
from jaxminlp._nlp.sparse.kkt import SymmetricSystem
from jaxminlp._nlp.sparse.reduced import Effort, LocalSolution, Nlp, ReducedProblem, Steps


def local_solve(
    nlp: Nlp, start: np.ndarray, effort: Effort, accuracy: float, attempts: int
) -> Steps[LocalSolution]:
    """``accuracy`` is that of the objective, relative to its size.

    An attempt that does not end well is followed by one in the units of the point that it reached,
    as long as that halves the violation.
    """
    found: list[LocalSolution] = []
    for _ in range(attempts):
        barrier = tuning.WARM if found and found[-1].is_feasible else tuning.COLD
        problem = ReducedProblem(nlp, found[-1].x if found else start, barrier, effort)
        x, has_converged = problem.start, True
        if len(x):
            attempt = _Attempt(problem, effort, barrier, accuracy, nlp.blocking)
            x, has_converged = yield from attempt.run()
        last = nlp.at(problem.whole(x).clip(nlp.lower, nlp.upper))
        found.append(last._replace(has_converged=has_converged))
        if has_converged and (last.is_feasible or not problem.has_lost_scale(x)):
            break
        if len(found) > 1 and _rank(last) >= (_rank(found[-2])[0] / 2, found[-2].fun):
            break
    return min(found, key=_rank)


def _rank(solution: LocalSolution) -> tuple[float, float]:
    return solution.excess[solution.excess > 1].sum(), solution.fun


class _Attempt:
    def __init__(
        self,
        problem: ReducedProblem,
        effort: Effort,
        barrier: float,
        accuracy: float,
        blocking: Callable[..., Any],
    ) -> None:
        self._problem, self._effort, self._accuracy = problem, effort, accuracy
        self._iterate, n, m = (
            ElasticIterate(problem, barrier),
            len(problem.start),
            len(problem.kept),
        )
        places = np.hstack([problem.pairs, [n + problem.rows, problem.columns]])
        self._call = blocking if n + m > tuning.LONG_SIZE else operator.call
        self._system: SymmetricSystem = self._call(SymmetricSystem, places, n + m)
        effort.work += self._system.set_up_work
        self._safety = tuning.SAFETY * np.append(np.ones(n), -np.ones(m))
        self._filter: list[tuple[float, float]] = []
        self._correction, self._last_value, self._waited = 0.0, np.inf, 0.0
        self._settling = self._failures = self._short_steps = 0

    def run(self) -> Steps[tuple[np.ndarray, bool]]:
        """The last point, unless only an earlier one was feasible; and whether it has converged."""
        problem, it, best, is_over = self._problem, self._iterate, None, False
        for _ in range(tuning.ITERATIONS):
            self._effort.work += tuning.ITERATION_WORK + tuning.SLACK_WORK * len(it.z)
            at = it.at
            if not (np.isfinite(at.fun + at.residuals.sum()) and abs(at.x).max() < tuning.RUNAWAY):
                break
            if (best is None or at.fun < best.fun) and it.excess <= 0.5:
                best = at
            gradient, jacobian, hessian = problem.derivatives(at.slots, it.y)
            if is_over := self._adapt(gradient + problem.transposed(jacobian, it.y)):
                break
            slope = gradient + problem.transposed(jacobian, it.y)  # `_adapt` may have changed y
            step = self._call(self._newton_step, slope, jacobian, hessian)
            if self._system.work < tuning.LONG_WORK:
                self._call = operator.call
            if step is None or not self._search_line(gradient, step):
                break
            yield
        return (it.at if best is None or it.excess <= 1 else best).x, is_over

    def _adapt(self, slope: np.ndarray) -> bool:
        """While it is centred, lower the barrier or raise the penalty. True if it is over."""
        it, value = self._iterate, self._iterate.value(self._iterate.at)
        size = max(abs(value - it.at.fun), it.barrier * len(it.z))
        self._waited += (
            1 if abs(value - self._last_value) < tuning.SLOW * size else tuning.FAST_WEIGHT
        )
        self._last_value, self._settling = value, max(self._settling - 1, 0)
        final = self._accuracy * max(abs(it.at.fun), 1e-2) / max(len(it.z), 1)
        final = max(final, tuning.LEAST_BARRIER)
        while not self._settling:
            level = max(tuning.CENTRED * it.barrier, tuning.LEAST_ERROR)
            is_stuck = self._waited > tuning.PATIENCE
            if it.gaps(it.at).max(initial=0) > min(level, tuning.COLD):
                break
            if not (is_stuck or it.error(slope) <= level):
                break
            self._waited, self._filter, share = 0, [], it.barrier / it.penalty
            if (
                it.is_stretched
                and it.penalty < tuning.MOST_PENALTY
                and share <= tuning.RAISING_BARRIER
            ):
                it.raise_penalty()
                self._settling = tuning.SETTLING - 1
            elif self._is_over(share, it.barrier <= final, is_stuck):
                return True
            elif it.barrier <= tuning.LEAST_BARRIER:
                self._waited = tuning.PATIENCE
                break
            else:
                least = final if it.barrier > final else tuning.LEAST_BARRIER
                it.set_barrier(max(min(tuning.BARRIER_FALL * it.barrier, it.barrier**1.5), least))
        return False

    def _is_over(self, share: float, is_accurate: bool, is_stuck: bool) -> bool:
        """At a minimum, or at a point of least violation."""
        is_infeasible = self._iterate.is_stretched and share <= tuning.FINAL_BARRIER
        return is_infeasible or (is_accurate and (self._iterate.excess <= 0.1 or is_stuck))

    @np.errstate(all="ignore")  # which another thread does not inherit
    def _newton_step(
        self, slope: np.ndarray, jacobian: np.ndarray, hessian: np.ndarray
    ) -> Step | None:
        """Each column is corrected by its own curvature, so that a cusp holds no other back."""
        it, n, entries = self._iterate, len(slope), np.append(hessian, jacobian)
        diagonal, right = it.system(slope)
        bends = np.bincount(self._problem.pairs.ravel(), np.tile(abs(hessian), 2), n)
        shift = np.append(tuning.FLAT + bends, np.zeros(len(it.y)))
        is_needed = self._correction > tuning.LEAST_CORRECTION or self._failures > 0
        correction = is_needed * self._correction / tuning.CORRECTION_FALL
        step = None
        while step is None and correction <= tuning.MOST_CORRECTION:
            negative = self._system.factor(entries, diagonal + self._safety + correction * shift)
            self._effort.work += self._system.work
            if negative == len(it.y):
                self._correction = correction
                step = it.step(*np.split(self._system.solve(right, self._safety), [n]))
            correction = tuning.CORRECTION_RISE * correction or tuning.FIRST_CORRECTION
        self._system.release()
        return step

    def _search_line(self, gradient: np.ndarray, step: Step) -> bool:
        """False once it has failed too often."""
        it, length = self._iterate, self._iterate.longest(self._iterate.at.s, step.s)
        gap, value, descent = it.gaps(it.at).sum(), it.value(it.at), it.descent(gradient, step)
        corner = (1 - tuning.MARGIN) * gap, value - tuning.MARGIN * gap
        noise = 1e-13 * (abs(value) + len(it.z))
        for _ in range(tuning.BACKTRACKS):
            trial = it.trial(step, length)
            new_gap, new_value = it.gaps(trial).sum(), it.value(trial) - noise
            is_for_value = (
                gap < tuning.NEARLY_FEASIBLE and length * max(-descent, 0) ** 2.3 > gap**1.1
            )
            own = (-np.inf, value + tuning.ARMIJO * length * descent) if is_for_value else corner
            passes = all(new_gap < a or new_value < b for a, b in [own, *self._filter])
            if passes and new_gap < 10 * max(gap, 1) and np.isfinite(new_value):
                it.move(trial, step)
                self._filter += [] if is_for_value else [corner]
                is_short = length < tuning.SHORT_STEP and new_gap > 10 * tuning.LEAST_ERROR
                self._short_steps = is_short * (self._short_steps + 1)
                if self._short_steps >= tuning.SHORT_STEPS:
                    self._restore()
                return True
            length /= 2
        self._failures += 1
        self._correction = tuning.FAILURE_RISE * self._correction + tuning.FIRST_CORRECTION
        self._restore()
        return self._failures <= tuning.MOST_FAILURES

    def _restore(self) -> None:
        barrier, self._filter, self._short_steps = self._iterate.barrier, [], 0
        self._iterate.restore()
        if self._iterate.barrier > barrier:
            self._waited, self._settling = 0, tuning.SETTLING
