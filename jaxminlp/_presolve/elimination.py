"""Variable elimination: those that follow from the others are computed instead of searched for.

Three kinds follow: one that an equality defines, one that wants to be as small (or large) as its
inequalities allow, and a pair of slacks in one equality.
"""

import functools
import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxminlp._expr.graph import ONE, Op
from jaxminlp._model.layout import Layout
from jaxminlp._presolve.structure import Structure


class Elimination(NamedTuple):
    x: list[int]  # each column's node, over the inputs x, lower and upper
    fun: int
    residuals: list[int]
    columns: np.ndarray  # mask of those that are computed
    is_exact: bool  # the computed values are the best that the other columns allow
    steepest: np.ndarray  # the largest coefficient in any row, of each real column that is computed


def eliminate(structure: Structure, layout: Layout) -> Elimination:
    """The model with its dependent variables substituted, each clipped to its bounds."""
    planner = _Planner(structure, layout)
    planner.define_integers()
    planner.define_reals()
    graph, x = structure.graph, planner.x
    new = dict(zip(structure.x, x, strict=True))
    fun, *residuals = graph.substituted([structure.fun, *structure.residuals], new)
    follows = np.array(x) != structure.x
    is_exact = planner.is_exact and not follows[structure.with_hidden_domain].any()
    steepest = np.zeros(layout.size)
    for row in structure.rows:
        np.maximum.at(steepest, list(row.linear), np.abs(list(row.linear.values())))
    return Elimination(
        x, fun, residuals, follows, is_exact, steepest * (follows & ~layout.discrete)
    )


class _Planner:
    def __init__(self, structure: Structure, layout: Layout) -> None:
        self._structure, self._layout, self._g = structure, layout, structure.graph
        self._rows, self._equality = structure.rows, structure.sides.equality
        self._lower = self._g.inputs("lower", layout.size)
        self._upper = self._g.inputs("upper", layout.size)
        self._columns = [row.columns for row in self._rows]
        # A tape cannot compute what follows from an array node.
        self._is_scalar = [node not in structure.after_arrays for node in structure.residuals]
        self._rows_of: list[list[int]] = [[] for _ in range(layout.size)]
        for i, columns in enumerate(self._columns):
            for j in columns:
                self._rows_of[j].append(i)
        self._new: dict[int, int] = {}
        self.x = list(structure.x)
        self.unknown = set(
            np.flatnonzero(~layout.discrete & (layout.lower < layout.upper)).tolist()
        )
        self._unknown_in = [len(self.unknown & columns) for columns in self._columns]
        self._changed = set(self.unknown)  # those that may follow now, if they did not before
        self._is_monotone = functools.cache(self._check_monotone)
        self.is_exact = True

    def _solved(self, i: int, j: int, others: dict[int, int] | None = None) -> int:
        """The value of column j that makes row i zero."""
        row, g, others = self._rows[i], self._g, others or {}
        rest = g.substituted([g.dot(row.rest)], self._new)[0]
        terms = [(a, others.get(k, self.x[k]), ONE) for k, a in row.linear.items() if k != j]
        return g.affine(g.dot([*terms, (1.0, rest, ONE)], row.offset), -1 / row.linear[j])

    def _define(self, j: int, candidates: list[int], downward: bool = True) -> None:
        """Set a column to the largest of the candidates (or smallest), within its bounds."""
        g, lower, upper = self._g, self._lower[j], self._upper[j]
        if downward:
            value = g.minimum([g.maximum([*candidates, lower], -math.inf), upper])
        else:
            value = g.maximum([g.minimum([*candidates, upper], math.inf), lower])
        self.x[j] = self._new[self._structure.x[j]] = value
        self._settle(j)

    def _settle(self, j: int) -> None:
        if j in self.unknown:
            self.unknown.remove(j)
            for i in self._rows_of[j]:
                self._unknown_in[i] -= 1
                if self._unknown_in[i] in (1, 2):
                    self._changed |= self.unknown & self._columns[i]

    def define_integers(self) -> None:
        layout, g = self._layout, self._g
        width = np.where(layout.discrete & ~layout.in_value_set, layout.upper - layout.lower, 0)
        used: set[int] = set()
        for i in np.flatnonzero(self._equality & np.array(self._is_scalar, bool)).tolist():
            row = self._rows[i]
            options = [j for j in row.linear if width[j] > 1 and row.is_linear_in(j)]
            options = [j for j in options if j not in used and abs(row.linear[j]) > 1e-3]
            if options and self.unknown.isdisjoint(self._columns[i]):
                j = min(options, key=lambda j: (abs(row.linear[j]), -width[j]))
                self._define(j, [g.apply(Op.FLOOR, g.affine(self._solved(i, j), 1.0, 0.5))])
                used |= self._columns[i]

    def define_reals(self) -> None:
        """In sweeps over the columns. When none follows, some are left to the search."""
        searched = self._to_search()
        while self.unknown:
            if not self._changed:
                self.is_exact = False
                for j in next(searched):
                    self._settle(j)
            queue, later = sorted(self._changed), set()
            while queue:
                self._changed, j = set(), heapq.heappop(queue)
                if j in self.unknown and not (self._by_equality(j) or self._by_preference(j)):
                    self._by_pair(j)
                for k in self._changed:
                    heapq.heappush(queue, k) if k > j else later.add(k)
            self._changed = later

    def _is_alone(self, j: int, i: int) -> bool:
        is_solvable = self._is_scalar[i] and self._rows[i].is_linear_in(j)
        return is_solvable and self._unknown_in[i] == 1

    def _by_equality(self, j: int) -> bool:
        for i in self._rows_of[j]:
            if self._equality[i] and self._is_alone(j, i):
                self._define(j, [self._solved(i, j)])
                return True
        return False

    def _check_monotone(self, j: int) -> bool:
        rows = self._rows_of[j]
        is_plain = all(self._rows[i].is_linear_in(j) and not self._equality[i] for i in rows)
        return is_plain and j not in self._structure.objective.rest_columns

    def _by_preference(self, j: int) -> bool:
        if not self._is_monotone(j):
            return False
        cost = self._structure.objective.linear.get(j, 0.0)
        for way, bound in ((-1, self._layout.lower[j]), (1, self._layout.upper[j])):
            blocking = [i for i in self._rows_of[j] if self._rows[i].linear[j] * way > 0]
            is_stopped = bool(blocking) or math.isfinite(bound)
            if cost * way <= 0 and is_stopped and all(self._is_alone(j, i) for i in blocking):
                self._define(j, [self._solved(i, j) for i in blocking], downward=way < 0)
                return True
        return False

    def _by_pair(self, j: int) -> None:
        if len(self._rows_of[j]) != 1 or not self._equality[i := self._rows_of[j][0]]:
            return
        if self._unknown_in[i] != 2 or not self._is_scalar[i]:
            return
        row, objective = self._rows[i], self._structure.objective
        pair = self.unknown & self._columns[i]
        if pair & row.rest_columns or pair & objective.rest_columns:
            return
        (k,) = pair - {j}
        ratio = row.linear[j] / row.linear[k]
        downward = objective.linear.get(j, 0.0) >= ratio * objective.linear.get(k, 0.0)
        partner_rises = downward == (ratio > 0)
        layout = self._layout
        stops = (layout.lower if downward else layout.upper)[j]
        partner_stops = (layout.upper if partner_rises else layout.lower)[k]
        if len(self._rows_of[k]) == 1 and (math.isfinite(stops) or math.isfinite(partner_stops)):
            end = (self._upper if partner_rises else self._lower)[k]
            self._define(j, [self._solved(i, j, {k: end})], downward)
            self._define(k, [self._solved(i, k)])

    def _to_search(self) -> Iterator[list[int]]:
        """The columns that nothing can define; and then one by one, the most coupled first."""

        def linear_equalities(j: int) -> int:
            return sum(
                self._equality[i] and self._rows[i].is_linear_in(j) for i in self._rows_of[j]
            )

        def coupling(j: int) -> tuple[int, int]:
            rows = self._rows_of[j]
            return sum(j in self._rows[i].rest_columns for i in rows), len(rows)

        yield [j for j in self.unknown if not linear_equalities(j) and not self._is_monotone(j)]
        yield from ([j] for j in sorted(sorted(self.unknown), key=coupling, reverse=True))
