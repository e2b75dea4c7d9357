"""`ElasticIterate`: a primal-dual point of the barrier problem with elastic rows, and its steps.

Each row is ``residual - over + under = 0``. ``over`` costs the penalty, and so does the ``under``
of an equality. So there always is an interior, an infeasible problem ends at its least violation,
and restoring feasibility is a formula.
"""

from typing import NamedTuple

import numpy as np

from jaxminlp._nlp.sparse import tuning
from jaxminlp._nlp.sparse.reduced import ReducedProblem


class Primal(NamedTuple):
    x: np.ndarray
    s: np.ndarray  # all that is positive: the distances to the bounds, then `over` and `under`
    slots: np.ndarray
    fun: float
    residuals: np.ndarray


class Step(NamedTuple):
    x: np.ndarray
    s: np.ndarray
    y: np.ndarray
    z: np.ndarray


class ElasticIterate:
    """``y`` has the multipliers of the rows, and ``z`` those of ``s``."""

    def __init__(self, problem: ReducedProblem, barrier: float) -> None:
        self._problem, self.barrier, self.penalty = problem, barrier, tuning.PENALTY
        x, n, m, is_equality = (
            problem.start,
            len(problem.start),
            len(problem.kept),
            problem.equality,
        )
        ends = np.append(problem.lower, problem.upper)
        finite = np.flatnonzero(abs(ends) < tuning.RUNAWAY)
        self._bounded, self._signs, k = finite % n, np.where(finite < n, 1.0, -1.0), len(finite)
        self._bounds, self._over, self._under = slice(k), slice(k, k + m), slice(k + m, None)
        self._costs = np.concatenate([np.zeros(k), np.ones(m), is_equality])
        is_one_sided = np.bincount(self._bounded)[self._bounded] == 1
        self._damping = np.append(tuning.DAMPING * is_one_sided, np.zeros(2 * m))
        at = self._at(x, np.zeros(0))
        # The rows begin unmet, with slacks so small that they stretch only if they must.
        under = np.where(is_equality, barrier / self.penalty, np.maximum(-at.residuals, barrier))
        self.y = np.where(is_equality, 0, barrier / under)
        gaps = self._signs * (x[self._bounded] - ends[finite])
        self.at = at._replace(s=np.concatenate([gaps, barrier / (self.penalty - self.y), under]))
        self.z = barrier / self.at.s

    def _at(self, x: np.ndarray, s: np.ndarray) -> Primal:
        """Kinks are rounded off over a width that shrinks with the barrier."""
        return Primal(x, s, *self._problem.values(x, min(self.barrier, tuning.COLD)))

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._bounded, values, len(self.at.x))

    def gaps(self, at: Primal) -> np.ndarray:
        """By which the elastic rows are missed."""
        return abs(at.residuals - at.s[self._over] + at.s[self._under])

    def value(self, at: Primal) -> float:
        """The objective with its penalty and barrier."""
        barrier = np.log(at.s).sum() - self._damping @ at.s
        return at.fun + self.penalty * (self._costs @ at.s) - self.barrier * barrier

    @property
    def violations(self) -> np.ndarray:
        return np.maximum(self.at.residuals, -self.at.residuals * self._problem.equality).clip(0)

    @property
    def excess(self) -> float:
        return float((self.violations / self._problem.tolerance).max(initial=0))

    @property
    def is_stretched(self) -> bool:
        """Whether some row is violated because its multiplier has reached the penalty."""
        least = np.maximum(20 * self.barrier / self.penalty, 0.1 * self._problem.tolerance)
        return bool(np.any((self.violations > least) & (abs(self.y) > 0.9 * self.penalty)))

    def error(self, slope: np.ndarray) -> float:
        """Of stationarity and centrality, for the Lagrangian's ``slope`` without the bounds."""
        z, count = self.z[self._bounds], len(self._bounded) + len(self.y)
        pull = self._by_column(self._signs * (z - self.barrier * self._damping[self._bounds]))
        errors = np.append(slope - pull, self.at.s * self.z - self.barrier)
        return abs(errors).max() / max(1, (abs(self.y).sum() + z.sum()) / max(count, 1) / 10)

    def system(self, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and the right side of the Newton step, with the slacks eliminated."""
        s, z, mu, over, under = self.at.s, self.z, self.barrier, self._over, self._under
        push = self._by_column(self._signs * mu * (1 / s - self._damping)[self._bounds])
        ratios, targets = s / z, mu / z
        return (
            np.append(self._by_column(1 / ratios[self._bounds]), -ratios[over] - ratios[under]),
            np.append(push - slope, targets[over] - targets[under] - self.at.residuals),
        )

    def step(self, dx: np.ndarray, dy: np.ndarray) -> Step:
        s, z, mu, bounds = self.at.s, self.z, self.barrier, self._bounds
        moves = self._signs * dx[self._bounded]
        dz = np.concatenate([(mu - z[bounds] * moves) / s[bounds] - z[bounds], -dy, dy])
        ds = (mu - s * dz) / z - s
        ds[bounds] = moves
        return Step(dx, ds, dy, dz)

    def descent(self, gradient: np.ndarray, step: Step) -> float:
        slopes = self.penalty * self._costs - self.barrier * (1 / self.at.s - self._damping)
        return gradient @ step.x + slopes @ step.s

    def longest(self, values: np.ndarray, changes: np.ndarray) -> float:
        """The share of a step that keeps some values well positive."""
        return 1 / max(np.max(-changes / values, initial=0) / max(0.99, 1 - self.barrier), 1)

    def trial(self, step: Step, length: float) -> Primal:
        return self._at(self.at.x + length * step.x, self.at.s + length * step.s)

    def move(self, to: Primal, step: Step) -> None:
        length, bounds = self.longest(self.z, step.z), self._bounds
        self.at, self.y, self.z = to, self.y + length * step.y, self.z + length * step.z
        centre, spread = self.barrier / to.s[bounds], tuning.DUAL_SPREAD
        self.z[bounds] = self.z[bounds].clip(centre / spread, centre * spread)

    def set_barrier(self, barrier: float) -> None:
        self.barrier = barrier
        self.at = self._at(self.at.x, self.at.s)

    def raise_penalty(self) -> None:
        """All else rises with it, so that in effect only the objective counts for less."""
        rise = tuning.PENALTY_RISE
        self.penalty, self.y, self.z = rise * self.penalty, rise * self.y, rise * self.z
        self.set_barrier(rise * self.barrier)

    def restore(self) -> None:
        """Take the slacks that meet the rows at least cost, under a barrier that suits them."""
        barrier = tuning.RESTORING_BARRIER * self.penalty * self.violations.max(initial=0)
        if barrier > self.barrier:
            self.set_barrier(barrier)
            self.z[self._bounds] = np.minimum(barrier / self.at.s[self._bounds], self.penalty)
        c, is_equality, own = (
            self.at.residuals,
            self._problem.equality,
            slice(self._over.start, None),
        )
        t = 2 * self.barrier / (self.penalty * (1 + is_equality))
        least = (t + t**2 / (np.hypot(c, t) + abs(c))) / 2
        self.at.s[own] = np.append(least + np.maximum(c, 0), least + np.maximum(-c, 0))
        self.z[own] = self.barrier / self.at.s[own]
        self.y = self.z[self._under] - self.penalty * is_equality
