"""An interior-point method with a filter line search (Wächter and Biegler, 2006), and elastic rows.

Each row is ``residual - over + under = 0``. ``over`` costs the penalty, and so does the ``under``
of an equality. So there always is an interior, an infeasible problem ends at its least violation,
and restoring feasibility is a formula.
"""

import numpy as np

from jaxminlp._nlp.sparse.kkt import SymmetricSystem
from jaxminlp._nlp.sparse.reduced import Effort, LocalSolution, Nlp, ReducedProblem, Steps

COLD, WARM = 0.1, 1e-3  # first barriers
_LEAST_BARRIER, _BARRIER_FALL, _CENTRED = 1e-11, 0.2, 10.0
_PATIENCE = 12  # iterations, after which the barrier falls if the rows are nearly met
_PENALTY, _PENALTY_RISE, _MOST_PENALTY = 1e3, 100.0, 1e7
_RAISE, _VERDICT = 1e-5, 1e-8
_PRIMAL_SAFETY, _DUAL_SAFETY = 1e-9, 1e-9  # on the diagonal, since the pivots are not chosen
_FIRST_CORRECTION, _MOST_CORRECTION = 1e-3, 1e6
_BACKTRACKS, _SHORT_STEP, _SHORT_STEPS, _MOST_FAILURES = 12, 0.05, 3, 4
_MARGIN, _ARMIJO, _DUAL_SPREAD = 1e-5, 1e-8, 1e8
_RESTORING, _DAMPING, _STALL = 0.02, 1e-4, 1e-3
_FLAT, _GROW, _ITERATIONS = 0.1, 6, 70
_RUNAWAY = 1e15
_ITERATION_WORK, _ROW_WORK = 250.0, 0.12  # estimated microseconds


def local_solve(
    nlp: Nlp, start: np.ndarray, effort: Effort, accuracy: float, attempts: int
) -> Steps[LocalSolution]:
    """Yields after each iteration. ``accuracy`` is that of the objective, relative to its size.

    An attempt that does not end well is followed by one in the units of the point it reached.
    """
    barrier = COLD
    best = None
    for _ in range(attempts):
        problem = ReducedProblem(nlp, start, barrier, effort)
        x, has_converged = problem.start, True
        if len(x):
            solver = _Solver(problem, effort, barrier, accuracy)
            for _ in range(_ITERATIONS):
                if not solver.iterate():
                    break
                yield
            x, has_converged = solver.answer, solver.has_converged
        start = problem.whole(x).clip(nlp.lower, nlp.upper)
        found = nlp.at(start)._replace(has_converged=has_converged)
        if best is None or _rank(found) < _rank(best):
            has_gained, best = best is None or _rank(found)[0] <= _rank(best)[0] / 2, found
        else:
            has_gained = False
        is_final = has_converged and (found.is_feasible or not problem.is_rescaled_at(x))
        if is_final or not has_gained:
            break
        barrier = WARM if found.is_feasible else barrier
    return best


def _rank(solution: LocalSolution) -> tuple[float, float]:
    return solution.excess[solution.excess > 1].sum(), solution.fun


class _Solver:
    """The positive quantities ``s`` are the distances to the bounds, then ``over`` and ``under``."""

    def __init__(
        self, problem: ReducedProblem, effort: Effort, barrier: float, accuracy: float
    ) -> None:
        self._problem, self._effort, self._accuracy = problem, effort, accuracy
        self.x, n, m = problem.start, len(problem.start), len(problem.kept)
        places = np.hstack([problem.pairs, [n + problem.rows, problem.columns]])
        self._system = SymmetricSystem(places, n + m)
        effort.work += 3 * self._system.work
        ends = np.append(problem.lower, problem.upper)
        bounded = np.flatnonzero(abs(ends) < _RUNAWAY)
        self._bounded, self._signs, k = bounded % n, np.where(bounded < n, 1.0, -1.0), len(bounded)
        self._bounds, self._over, self._under = slice(k), slice(k, k + m), slice(k + m, None)
        self._costs = np.concatenate([np.zeros(k), np.ones(m), problem.equality])
        is_one_sided = np.bincount(self._bounded)[self._bounded] == 1
        self._damping = np.append(_DAMPING * is_one_sided, np.zeros(2 * m))
        self._safety = np.append(np.full(n, _PRIMAL_SAFETY), np.full(m, -_DUAL_SAFETY))
        self.barrier, self.penalty = barrier, _PENALTY
        self._evaluate()
        under = np.where(problem.equality, barrier / _PENALTY, np.maximum(-self.c, barrier))
        self.y = np.where(problem.equality, 0, barrier / under)
        gaps = self._signs * (self.x[self._bounded] - ends[bounded])
        self.s = np.concatenate([gaps, barrier / (_PENALTY - self.y), under])
        self.z = barrier / self.s
        self._filter: list[tuple[float, float]] = []
        self._correction, self._last_violation, self._last_value = 0.0, np.inf, np.inf
        self._is_fresh = self._waited = self._failures = self._short_steps = 0
        self._best: tuple[float, np.ndarray | None] = np.inf, None
        self.has_converged = False

    @property
    def answer(self) -> np.ndarray:
        """The last point, unless an earlier one was feasible and it is not."""
        is_lost = self._best[1] is not None and self._excess() > 1
        return self._best[1] if is_lost and self._best[1] is not None else self.x

    def _evaluate(self) -> None:
        self._v, self.fun, self.c = self._problem.values(self.x, min(self.barrier, COLD))

    def _misses(self) -> np.ndarray:
        return np.where(self._problem.equality, abs(self.c), np.maximum(self.c, 0))

    def _excess(self) -> float:
        return float((self._misses() / self._problem.tolerance).max(initial=0))

    def iterate(self) -> bool:
        """Whether it has taken a step, and wants another."""
        problem, n = self._problem, len(self.x)
        self._effort.work += _ITERATION_WORK + _ROW_WORK * len(self.s)
        if not (np.isfinite(self.fun + self.c.sum()) and abs(self.x).max() < _RUNAWAY):
            return False
        if self.fun < self._best[0] and self._excess() <= 0.5:
            self._best = self.fun, self.x
        gradient, jacobian, hessian = problem.derivatives(self._v, self.y)
        slope = gradient + np.bincount(problem.columns, jacobian * self.y[problem.rows], n)
        if not self._adapt(slope):
            return False
        step = self._newton_step(slope, np.append(hessian, jacobian))
        return step is not None and self._search_line(gradient, *step)

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._bounded, values, len(self.x))

    def _adapt(self, slope: np.ndarray) -> bool:
        """Once centred, lower the barrier or raise the penalty; False if the solve is over."""
        s, z, bounds = self.s, self.z, self._bounds
        size = max(1, (abs(self.y).sum() + z[bounds].sum()) / max(len(s) - len(self.y), 1) / 10)
        dual = (
            abs(
                slope - self._by_column(self._signs * (z - self.barrier * self._damping)[bounds])
            ).max()
            / size
        )
        primal = abs(self.c - s[self._over] + s[self._under]).max(initial=0)
        last = max(self._accuracy * max(abs(self.fun), 1e-2) / max(len(s), 1), _LEAST_BARRIER)
        value = self._merit(self.fun, self.c, s)[1]
        is_slow = abs(value - self._last_value) < _STALL * max(
            abs(value - self.fun), self.barrier * len(s)
        )
        self._is_fresh = max(self._is_fresh - 1, 0)
        self._waited, self._last_value = self._waited + (1 if is_slow else 0.25), value
        while True:
            error = max(dual, abs(s * z - self.barrier).max(initial=0) / size)
            level, is_stuck = (
                _CENTRED * max(self.barrier * _PENALTY / self.penalty, 1e-8),
                self._waited > _PATIENCE,
            )
            level = _CENTRED * max(self.barrier, 1e-8)
            if primal > min(level, 0.1) or (error > level and not is_stuck) or self._is_fresh:
                return True
            self._waited, self._filter, misses = 0, [], self._misses()
            is_relaxed = (misses > 20 * self.barrier / self.penalty) & (
                abs(self.y) > 0.9 * self.penalty
            )
            is_violated = np.any(is_relaxed & (misses > 0.1 * self._problem.tolerance))
            if (
                is_violated
                and self.penalty < _MOST_PENALTY
                and self.barrier <= _RAISE * self.penalty
            ):
                return self._raise_penalty()
            if is_violated and self.barrier <= _VERDICT * self.penalty:
                self.has_converged = True
                return False
            if self.barrier <= last and (self._excess() <= 0.1 or is_stuck):
                self.has_converged = True
                return False
            if self.barrier <= _LEAST_BARRIER:
                self._waited = _PATIENCE
                return True
            lowered = min(_BARRIER_FALL * self.barrier, self.barrier**1.5)
            self.barrier = max(lowered, last if self.barrier > last else _LEAST_BARRIER)
            self._evaluate()

    def _raise_penalty(self) -> bool:
        self.penalty, self.barrier = _PENALTY_RISE * self.penalty, _PENALTY_RISE * self.barrier
        self.y, self.z, self._is_fresh = _PENALTY_RISE * self.y, _PENALTY_RISE * self.z, 2
        return True

    def _restore(self) -> None:
        """The slacks that meet the rows at least cost, and their multipliers."""
        c, is_equality = self.c, self._problem.equality
        if (centred := _RESTORING * self.penalty * self._misses().max(initial=0)) > self.barrier:
            self.barrier, self._waited, self._is_fresh = centred, 0, 3
            self.z[self._bounds] = np.minimum(centred / self.s[self._bounds], self.penalty)
        t = 2 * self.barrier / (self.penalty * (1 + is_equality))
        small = (t + t**2 / (np.hypot(c, t) + abs(c))) / 2
        own = slice(self._over.start, None)
        self.s[own] = np.append(small + np.maximum(c, 0), small + np.maximum(-c, 0))
        self.z[own] = self.barrier / self.s[own]
        self.y, self._filter = self.z[self._under] - self.penalty * is_equality, []

    def _newton_step(
        self, slope: np.ndarray, entries: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        s, z, mu, bounds, n = self.s, self.z, self.barrier, self._bounds, len(self.x)
        over, under = self._over, self._under
        diagonal = self._safety + np.append(
            self._by_column(z[bounds] / s[bounds]), -s[over] / z[over] - s[under] / z[under]
        )
        # Each column's own, so that a cusp in one does not hold all others back.
        pairs = self._problem.pairs
        curvature = _FLAT + np.bincount(
            pairs.ravel(), np.tile(abs(entries[: pairs.shape[1]]), 2), n
        )
        correction = self._correction / 3 if self._correction > 1e-5 or self._failures else 0.0
        while True:
            shift = np.append(correction * curvature, 0 * self.y)
            negative = self._system.factor(entries, diagonal + shift)
            self._effort.work += self._system.work
            if negative == len(self.y):
                break
            correction = _GROW * correction if correction else _FIRST_CORRECTION
            if correction > _MOST_CORRECTION:
                return None
        self._correction = correction / (1 if shift.any() else 10)
        right = np.append(
            self._by_column(self._signs * mu * (1 / s - self._damping)[bounds]) - slope,
            mu / z[over] - mu / z[under] - self.c,
        )
        step = self._system.solve(right, self._safety)
        return step[:n], step[n:]

    def _merit(self, fun: float, c: np.ndarray, s: np.ndarray) -> tuple[float, float]:
        """The infeasibility, and the objective with its penalty and barrier."""
        value = (
            fun
            + self.penalty * (self._costs @ s)
            - self.barrier * (np.log(s).sum() - self._damping @ s)
        )
        return abs(c - s[self._over] + s[self._under]).sum(), value

    def _search_line(self, gradient: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> bool:
        s, z, mu, bounds = self.s, self.z, self.barrier, self._bounds
        moves, dz = self._signs * dx[self._bounded], np.concatenate([z[bounds], -dy, dy])
        ds = (mu - s * dz) / z - s
        ds[bounds], dz[bounds] = moves, (mu - z[bounds] * moves) / s[bounds] - z[bounds]
        share = max(0.99, 1 - mu)
        length, dual_length = (
            1 / max(np.max(-d / a, initial=0) / share, 1) for a, d in ((s, ds), (z, dz))
        )
        old, value = self._merit(self.fun, self.c, s)
        descent = gradient @ dx + (self.penalty * self._costs - mu / s + mu * self._damping) @ ds
        noise = 1e-13 * (abs(value) + len(s))
        for _ in range(_BACKTRACKS):
            x, slacks = self.x + length * dx, s + length * ds
            v, fun, c = self._problem.values(x, min(mu, COLD))
            new, reached = self._merit(fun, c, slacks)
            is_for_value = old < 1e-4 and descent < 0 and length * (-descent) ** 2.3 > old**1.1
            if is_for_value:
                gains = reached <= value + _ARMIJO * length * descent + noise
            else:
                gains = new <= (1 - _MARGIN) * old or reached <= value - _MARGIN * old + noise
            is_new = all(new < a or reached < b + noise for a, b in self._filter)
            if gains and is_new and new < 10 * max(old, 1) and np.isfinite(reached):
                break
            length /= 2
        else:
            self._failures, self._correction = self._failures + 1, 100 * self._correction + 1e-3
            self._restore()
            return self._failures <= _MOST_FAILURES
        if not is_for_value:
            self._filter.append(((1 - _MARGIN) * old, value - _MARGIN * old))
        self.x, self.s, self._v, self.fun, self.c = x, slacks, v, fun, c
        self.y, self.z = self.y + dual_length * dy, z + dual_length * dz
        centre = mu / slacks[bounds]
        self.z[bounds] = self.z[bounds].clip(centre / _DUAL_SPREAD, centre * _DUAL_SPREAD)
        self._short_steps = self._short_steps + 1 if length < _SHORT_STEP and new > 1e-6 else 0
        if self._short_steps >= _SHORT_STEPS:
            self._short_steps = 0
            self._restore()
        return True
