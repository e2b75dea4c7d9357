"""Strengthen the root: tangents, bounds by optimisation, smaller big-Ms, and cuts."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxminlp._relaxation import cuts
from jaxminlp._relaxation.linear import LinearRows
from jaxminlp._relaxation.model import LiftedModel, Relaxation
from jaxminlp._relaxation.programs import BASIC
from jaxminlp._relaxation.rounding import Array
from jaxminlp._tree.spatial import branching, tuning
from jaxminlp._tree.spatial.bounding import Bounded, Bounder
from jaxminlp._tree.spatial.nodes import Nodes


class Root:
    """The first node and its relaxation, which hold for the points below ``cutoff``."""

    def __init__(
        self, model: LiftedModel, rows: LinearRows, bounder: Bounder, cutoff: float
    ) -> None:
        self._model, self._bounder, self.cutoff = model, bounder, cutoff
        self.relaxation = Relaxation(model, rows, model.terms(model.lower, model.upper))
        self.node = self._fresh(model.lower.copy(), model.upper.copy())
        self._last: Bounded

    @property
    def last(self) -> Bounded | None:
        """Its latest solve."""
        return getattr(self, "_last", None)

    @property
    def bound(self) -> float:
        return float(self.node.bound[0])

    def is_empty(self) -> bool:
        """By one solve, without the tolerances."""
        rows = self.relaxation.rows
        exact = dataclasses.replace(rows, tolerance=0 * rows.tolerance)
        relaxation = Relaxation(self._model, exact, self.relaxation.terms)
        return (
            self._bounder.bound(relaxation, self.node.lanes(np.arange(1)), np.inf).nodes.bound[0]
            == np.inf
        )

    def steps(self) -> Iterator[None]:
        """Short pieces of work, after each of which the node and its bound are valid."""
        for _ in self._all_steps():
            if self.bound >= self.cutoff:
                return
            yield

    def _all_steps(self) -> Iterator[None]:
        self._presolve()
        yield
        yield from self._refine()
        budget = self._bounder.work + tuning.OBBT_WORK
        for _ in range(tuning.OBBT_PASSES):
            old = self.node.upper - self.node.lower
            yield from self._optimise_bounds(budget)
            if np.array_equal(old, self.node.upper - self.node.lower):
                break
            self._presolve()
            yield
            yield from self._refine()
            ratios = ((self.node.upper - self.node.lower) / old)[self._operands()]
            if not np.nansum(ratios) < tuning.OBBT_SHRINKING * np.sum(ratios == ratios):
                break
        yield from self._cut()

    def _fresh(self, lower: Array, upper: Array) -> Nodes:
        points = self.relaxation.first_points(lower, upper)
        return Nodes.root(lower, upper, points, self.relaxation.pattern.row_count)

    def _presolve(self) -> None:
        """Fit the rows and the terms to the box."""
        node, model = self.node, self._model
        self._bounder.tighten(self.relaxation, node, self.cutoff, tuning.ROOT_ROUNDS)
        if self.bound < self.cutoff:
            box = node.lower, node.upper
            rows = cuts.strengthened(self.relaxation.rows, *box, model.domains.is_integer)
            self.relaxation = Relaxation(model, rows, model.terms(*box))
            self._bounder.charge(self.relaxation, [tuning.CUT_LANES] * tuning.PASSES)
            self.node = self._fresh(*box)._replace(bound=node.bound)

    def _solve(self) -> float:
        """Solve, and move the tangents; give the rise that they promise."""
        self._last = self._bounder.bound(self.relaxation, self.node, self.cutoff)
        return branching.refined(self.relaxation, self._last, self.node, self._gap()).separable[0]

    def _gap(self) -> Array:
        return self.node.gaps(self.cutoff)

    def _refine(self) -> Iterator[None]:
        for _ in range(tuning.REFINEMENTS):
            promise = self._solve()
            yield
            if not promise > tuning.LEAST_GAIN * self._gap()[0]:
                return

    def _operands(self) -> Array:
        """The columns on whose ranges the envelopes depend."""
        is_wide = (self.node.upper - self.node.lower)[:, 0] > self._model.domains.is_integer
        return np.flatnonzero(self.relaxation.is_operand & is_wide)

    def _optimise_bounds(self, budget: float) -> Iterator[None]:
        """Minimise and maximise each operand over the relaxation, with the cutoff as a row."""
        node, n, old = self.node, self._model.size, self.relaxation
        relaxation = Relaxation(self._model, old.rows_with_cutoff(self.cutoff), old.terms)
        places = [n + len(old.rows)] * (len(relaxation.rows) - len(old.rows))
        basis = np.insert(node.basis, places, BASIC, axis=0)
        columns = np.repeat(self._operands(), 2)
        signs, seen = np.resize([1.0, -1.0], len(columns)), self._last.z
        most = int(np.clip(tuning.OBBT_ROWS // len(basis), 1, tuning.OBBT_LANES))
        while self._bounder.work < budget:
            # A bound that some solution has touched cannot be improved.
            ends = np.where(signs > 0, node.lower[columns, 0], node.upper[columns, 0])[:, None]
            is_open = ~(abs(seen[columns] - ends) <= 1e-7 * abs(ends)).any(1) | np.isinf(ends[:, 0])
            columns, signs = columns[is_open], signs[is_open]
            if not (lanes := min(len(columns), most)):
                return
            programs = relaxation.programs(node.lower, node.upper, node.points).lanes(
                np.zeros(lanes, int)
            )
            cost = (np.arange(n)[:, None] == columns[:lanes]) * signs[:lanes]
            found = self._bounder.solve(
                programs._replace(cost=cost), np.repeat(basis, lanes, 1), is_primal=True
            )
            for j, sign, least in zip(
                columns, signs, programs.proof(found.y, cost).bound, strict=False
            ):
                if sign > 0:
                    node.lower[j] = np.clip(least, node.lower[j], node.upper[j])
                else:
                    node.upper[j] = np.clip(-least, node.lower[j], node.upper[j])
            self._bounder.tighten(old, node, self.cutoff, rounds=1)
            columns, signs, seen = columns[lanes:], signs[lanes:], found.z
            yield

    def _cut(self) -> Iterator[None]:
        model, first, stalls = self._model, len(self.relaxation.rows), 0
        budget = self._bounder.work + tuning.CUT_WORK
        for _ in range(tuning.CUT_ROUNDS):
            node, before, gap = self.node, self.bound, self._gap()[0]
            program = self.relaxation.programs(node.lower, node.upper, node.points)
            found = self._bounder.solve(program, node.basis)
            if not found.is_optimal[0] or self._bounder.work > budget:
                break
            node.basis[:] = found.basis
            new = cuts.gomory_cuts(
                program, found.z[:, 0], found.basis[:, 0], model.domains.is_integer
            )
            if not len(new):
                break
            self._bounder.charge(self.relaxation, [tuning.CUT_LANES] * tuning.PASSES)
            self._replace_cuts(first, new)
            self._solve()
            yield
            stalls = 0 if self.bound - before > tuning.LEAST_GAIN * gap else stalls + 1
            if stalls >= tuning.STALLS:
                break
        self._replace_cuts(first, LinearRows.of([], model.size))

    def _replace_cuts(self, first: int, new: LinearRows) -> None:
        """Drop the rows from ``first`` on that do not bind, and add new ones."""
        old, n, basis = self.relaxation, self._model.size, self.node.basis
        end = n + len(old.rows)
        kept = np.flatnonzero((np.arange(len(old.rows)) < first) | (basis[n:end, 0] != BASIC))
        self.relaxation = Relaxation(self._model, old.rows[kept] + new, old.terms)
        parts = basis[:n], basis[n + kept], np.full((len(new), 1), BASIC, np.int8), basis[end:]
        self.node = self.node._replace(basis=np.vstack(parts))
