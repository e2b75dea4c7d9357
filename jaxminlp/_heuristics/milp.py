"""`Milp`: a mixed-integer linear program that is built in blocks, and scaled to be solved."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxminlp._heuristics import highs, tuning
from jaxminlp._heuristics.model import HostModel
from jaxminlp._nlp.sparse.reduced import Steps
from jaxminlp._relaxation.rounding import Array

_THIN, _TINY, _NEARLY = 1e-9, 2e-9, 1e-5  # a column's width, a coefficient, and a row's miss
_LARGEST_UNIT, _LARGEST_ROW, _LARGEST_COST = 1e12, 100.0, 1e4


class Answer(NamedTuple):
    points: Array  # (k, columns), the best first
    values: Array
    is_finished: bool  # nothing better is left


class Milp:
    """``reference`` has typical sizes. If it meets the rows, rounding does not cut it off."""

    def __init__(self, lower: Array, upper: Array, is_integer: Array, reference: Array) -> None:
        self.lower, self.upper, self.is_integer = lower, upper, is_integer
        self.cost, self.offset, self._reference = np.zeros(len(lower)), 0.0, reference
        self._blocks: list[tuple[sparse.csr_array, Array, Array]] = []

    def copy(self) -> "Milp":
        twin = copy.copy(self)
        twin._blocks = list(self._blocks)
        return twin

    def add_columns(
        self, count: int, lower: Any, upper: Any, cost: Any = 0.0, is_integer: bool = False
    ) -> Array:
        """Gives their numbers."""
        old = self.lower, self.upper, self.cost, self.is_integer, self._reference
        new = (np.broadcast_to(part, count) for part in (lower, upper, cost, is_integer, 0.0))
        self.lower, self.upper, self.cost, self.is_integer, self._reference = map(
            np.append, old, new
        )
        return np.arange(len(self.lower) - count, len(self.lower))

    def add_rows(self, matrix: sparse.csr_array, lower: Any, upper: Any) -> None:
        count = matrix.shape[0]
        self._blocks.append((matrix, np.broadcast_to(lower, count), np.broadcast_to(upper, count)))

    def add_short_rows(self, columns: Array, coefficients: Any, lower: Any, upper: Any) -> None:
        """From (rows, entries) arrays."""
        if len(columns):
            starts = np.arange(len(columns) + 1) * columns.shape[1]
            values = np.broadcast_to(coefficients, columns.shape).astype(float).ravel()
            shape = len(columns), len(self.lower)
            self.add_rows(sparse.csr_array((values, columns.ravel(), starts), shape), lower, upper)

    def solve(
        self, model: HostModel, limits: highs.Limits, cutoff: float = np.inf
    ) -> Steps[Answer]:
        """For points below the cutoff."""
        reference = self._reference.clip(self.lower, self.upper)
        units = np.where(self.is_integer, 1, abs(reference).clip(1, _LARGEST_UNIT))
        ends = np.array([self.lower, self.upper]) / units
        is_free = ends[1] - ends[0] > _THIN
        far = np.where(self.cost, tuning.FAR, np.inf)  # so that the objective has a bound
        ends = np.where(abs(ends) > tuning.FAR, np.sign(ends) * far, ends * (abs(ends) > _TINY))
        base, (lower, upper) = np.where(is_free, 0, reference), ends[:, is_free]
        cost, offset = (self.cost * units)[is_free], self.offset + self.cost @ base
        steepest = abs(cost).max(initial=0)
        scale = np.clip(1, steepest / _LARGEST_COST, steepest) or 1.0
        matrix, low, high = self._rows(reference, units, is_free, lower, upper)
        if cutoff < np.inf:  # as a row, since HiGHS takes no cutoff for a MILP
            matrix = sparse.vstack(
                [matrix, sparse.csr_array(cost[None] / (steepest or 1))], format="csr"
            )
            low, high = (
                np.append(low, -np.inf),
                np.append(high, (cutoff - offset) / (steepest or 1)),
            )
        vectors = cost / scale, lower, upper, low, high
        program = highs.Program(float(offset / scale), *vectors, matrix, self.is_integer[is_free])
        found, is_finished = yield from model.milps.solve(program, limits, model.effort)
        points = np.tile(base, (len(found), 1))
        points[:, is_free] = found * units[is_free]
        values = points @ self.cost + self.offset
        return Answer(points[values < cutoff], values[values < cutoff], is_finished)

    def _rows(
        self, reference: Array, units: Array, is_free: Array, lower: Array, upper: Array
    ) -> tuple[sparse.csr_array, Array, Array]:
        """In units, and without fixed columns, tiny entries, or rows that hold anyway."""
        matrices, *sides = zip(*self._blocks, strict=True)
        counts = np.concatenate([np.diff(matrix.indptr) for matrix in matrices])
        rows, m = np.repeat(np.arange(len(counts)), counts), len(counts)
        columns = np.concatenate([matrix.indices for matrix in matrices])
        a = np.concatenate([matrix.data for matrix in matrices]) * units[columns]
        size = np.bincount(rows, abs(a) * is_free[columns], m)
        scales = 1 / np.maximum(1, size / _LARGEST_ROW)
        a, (low, high) = a * scales[rows], (np.concatenate(side) * scales for side in sides)
        terms, is_kept = a * (reference / units)[columns], is_free[columns] & (abs(a) > _TINY)
        level = np.bincount(rows, terms, m)
        miss = level - level.clip(low, high)
        shift = np.where(abs(miss) < _NEARLY, miss, 0) - np.bincount(rows, terms * ~is_kept, m)
        low, high = low + shift, high + shift
        rows, a, columns = rows[is_kept], a[is_kept], (np.cumsum(is_free) - 1)[columns[is_kept]]
        ends = lower[columns], upper[columns]
        least, most = (np.bincount(rows, a * end, m) for end in np.where(a > 0, ends, ends[::-1]))
        binds = (
            ((least < low) | (most > high)) & (size > 0) & np.isfinite(size + shift) & (low <= high)
        )
        matrix = sparse.csr_array((a, (rows, columns)), (m, len(lower)))
        return matrix[np.flatnonzero(binds)], low[binds], high[binds]
