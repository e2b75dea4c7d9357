"""Bound a batch of nodes: propagate, solve their linear programs, and correct from the duals."""

from typing import NamedTuple

import numpy as np

from jaxminlp._relaxation.highs import Highs
from jaxminlp._relaxation.model import Relaxation
from jaxminlp._relaxation.programs import Programs, Solutions
from jaxminlp._relaxation.rounding import Array, down, up
from jaxminlp._tree.spatial import tuning
from jaxminlp._tree.spatial.nodes import Nodes


class Bounded(NamedTuple):
    """Nodes after their solves. The bound of one that is empty below the cutoff is infinite."""

    nodes: Nodes
    z: Array  # NaN where the solve gave none
    y: Array
    reduced: Array
    is_solved: Array

    def lanes(self, which: Array) -> "Bounded":
        return Bounded(self.nodes.lanes(which), *(part[..., which] for part in self[1:]))


class Bounder:
    """It counts the ``work`` and the ``solves`` of all that it does."""

    def __init__(self) -> None:
        self._solver, self.work, self.solves = Highs(), 0.0, 0

    def tighten(self, relaxation: Relaxation, nodes: Nodes, cutoff: float, rounds: int) -> None:
        """In place."""
        is_empty, passes = relaxation.tighten(nodes.lower, nodes.upper, cutoff, rounds)
        nodes.bound[is_empty] = np.inf
        self._charge(relaxation, passes, batches=min(passes, rounds))

    def _charge(self, relaxation: Relaxation, passes: int, batches: int) -> None:
        pattern = relaxation.pattern
        self.work += tuning.ENTRY_WORK * passes * (len(pattern.columns) + 4 * relaxation.model.size)
        self.work += batches * (tuning.FIXED_WORK + tuning.GROUP_WORK * len(relaxation.terms)) / 3

    def solve(self, programs: Programs, bases: Array, cutoff: float = np.inf) -> Solutions:
        pivots = int(tuning.PIVOT_WORK / len(bases))
        found = self._solver.solve(programs, bases, cutoff, pivots)
        self.work, self.solves = self.work + found.work, self.solves + bases.shape[1]
        return found._replace(y=programs.usable(found.y))

    def bound(self, relaxation: Relaxation, nodes: Nodes, cutoff: float) -> Bounded:
        """The nodes' arrays are changed in place."""
        self.tighten(relaxation, nodes, cutoff, tuning.ROUNDS)
        live = np.flatnonzero(nodes.bound < cutoff)
        z, y = (
            np.full(nodes.lower.shape, np.nan),
            np.zeros((relaxation.pattern.row_count, nodes.count_)),
        )
        result = Bounded(nodes, z, y, np.zeros_like(z), np.zeros(nodes.count_, bool))
        if not len(live):
            return result
        own = nodes.lanes(live)
        programs = relaxation.programs(own.lower, own.upper, own.points)
        # A little beyond, so that the safe bound of a solve that ends there passes the cutoff too.
        found = self.solve(programs, own.basis, cutoff + 1e-8 * abs(cutoff))
        self._charge(relaxation, tuning.PASSES * len(live), batches=3)
        bound, least, most = programs.bound(found.y, programs.cost * ~found.is_infeasible)

        # A box is empty only if it would be so with each row widened by its tolerance.
        slack = np.zeros_like(y[:, :1])
        slack[: len(relaxation.rows)] = relaxation.rows.tolerance
        is_empty = found.is_infeasible & (bound > (abs(found.y) * slack).sum(0))
        if len(near := np.flatnonzero(found.is_infeasible & ~is_empty)):
            exact = programs.lanes(near)
            wide = exact._replace(
                row_lower=exact.row_lower - slack, row_upper=exact.row_upper + slack
            )
            again = self.solve(wide, own.basis[:, near])
            for part, new in zip(found[:-1], again[:-1], strict=True):
                part[..., near] = new
            redone = exact.bound(again.y, exact.cost * ~again.is_infeasible)
            bound[near], least[:, near], most[:, near] = redone
            is_empty[near] = again.is_infeasible & (bound[near] > 0)
        bound = np.where(is_empty, np.inf, np.where(found.is_infeasible, -np.inf, bound))

        room = np.where(bound < cutoff, up(cutoff - bound), np.inf)
        highest = np.where(least > 0, up(own.lower + up(room / least)), np.inf)
        lowest = np.where(most < 0, down(own.upper + down(room / most)), -np.inf)
        box = relaxation.model.domains.inward(
            np.fmax(own.lower, lowest), np.fmin(own.upper, highest)
        )
        nodes.lower[:, live], nodes.upper[:, live] = box
        nodes.bound[live], nodes.basis[:, live] = np.maximum(own.bound, bound), found.basis
        z[:, live], y[:, live] = np.clip(found.z, *box), found.y * ~found.is_infeasible
        result.reduced[:, live], result.is_solved[live] = least, found.is_optimal
        return result
