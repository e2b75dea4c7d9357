"""Bound a batch of nodes: propagate, solve their linear programs, and correct from the duals."""

from typing import NamedTuple

import numpy as np

from jaxminlp._relaxation.highs import Highs
from jaxminlp._relaxation.model import Relaxation
from jaxminlp._relaxation.programs import Programs, Proof, Solutions
from jaxminlp._relaxation.rounding import Array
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
    """It counts the ``work`` and the ``solves`` of all that it does. Nodes change in place."""

    def __init__(self) -> None:
        self._solver, self.work, self.solves = Highs(), 0.0, 0

    def tighten(self, relaxation: Relaxation, nodes: Nodes, cutoff: float, rounds: int) -> None:
        is_empty, lanes = relaxation.tighten(nodes.lower, nodes.upper, cutoff, rounds)
        nodes.bound[is_empty] = np.inf
        self.charge(relaxation, lanes)

    def charge(self, relaxation: Relaxation, lanes: list[int]) -> None:
        """For passes over the model, with so many lanes in each."""
        size = len(relaxation.pattern.columns) + tuning.COLUMN_ENTRIES * relaxation.model.size
        self.work += tuning.ENTRY_WORK * size * sum(lanes)
        self.work += tuning.GROUP_WORK * (2 + len(relaxation.terms)) * len(lanes)

    def solve(
        self, programs: Programs, bases: Array, cutoff: float = np.inf, is_primal: bool = False
    ) -> Solutions:
        pivots = int(tuning.PIVOT_WORK / len(bases) / min(bases.shape[1], 4)) + tuning.LEAST_PIVOTS
        found = self._solver.solve(programs, bases, cutoff, pivots, is_primal)
        self.work, self.solves = self.work + found.work, self.solves + bases.shape[1]
        return found._replace(y=programs.usable(found.y))

    def bound(self, relaxation: Relaxation, nodes: Nodes, cutoff: float) -> Bounded:
        self.tighten(relaxation, nodes, cutoff, tuning.ROUNDS)
        z = np.full(nodes.lower.shape, np.nan)
        y = np.zeros((relaxation.pattern.row_count, nodes.size))
        result = Bounded(nodes, z, y, np.zeros_like(z), np.zeros(nodes.size, bool))
        if len(live := np.flatnonzero(nodes.bound < cutoff)):
            own = nodes.lanes(live)
            programs = relaxation.programs(own.lower, own.upper, own.points)
            found, proof = self._proved(programs, own.basis, relaxation.tolerance, cutoff)
            self.charge(relaxation, [len(live)] * tuning.PASSES)
            box = relaxation.model.domains.inward(*proof.narrowed(own.lower, own.upper, cutoff))
            nodes.lower[:, live], nodes.upper[:, live] = box
            nodes.bound[live], nodes.basis[:, live] = (
                np.maximum(own.bound, proof.bound),
                found.basis,
            )
            z[:, live], y[:, live] = np.clip(found.z, *box), found.y * ~found.is_infeasible
            result.reduced[:, live], result.is_solved[live] = proof.least, found.is_optimal
        return result

    def _proved(
        self, programs: Programs, bases: Array, slack: Array, cutoff: float
    ) -> tuple[Solutions, Proof]:
        """A box counts as empty only if it would be so with each row widened by its ``slack``."""
        # A little beyond, so that the safe bound of a solve that ends there passes the cutoff too.
        found = self.solve(programs, bases, cutoff + 1e-8 * abs(cutoff))
        proof = programs.proof(found.y, programs.cost * ~found.is_infeasible)
        is_empty = found.is_infeasible & (proof.bound > (abs(found.y) * slack).sum(0))
        if len(failed := np.flatnonzero(np.isnan(found.z[0]) & ~is_empty)):
            exact = programs.lanes(failed)
            again = self.solve(exact.widened(slack + tuning.RETRY_SLACK), 0 * bases[:, failed])
            redone = exact.proof(again.y, exact.cost * ~again.is_infeasible)
            for part, new in zip((*found[:-1], *proof), (*again[:-1], *redone), strict=True):
                part[..., failed] = new
            is_empty = found.is_infeasible & (proof.bound > 0)
        bound = np.where(is_empty, np.inf, np.where(found.is_infeasible, -np.inf, proof.bound))
        return found, proof._replace(bound=bound)
