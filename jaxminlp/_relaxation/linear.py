"""Two-sided linear rows, and the bounds that they imply on many boxes at once."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxminlp._relaxation.columns import Row
from jaxminlp._relaxation.rounding import EPSILON, ROUNDING, Array


class _OneSided(NamedTuple):
    """Rows ``weights @ (z, -z) <= limit``, with positive weights."""

    weights: sparse.csr_array
    pattern: sparse.csr_array
    limit: Array
    tolerance: Array
    rounding: Array
    rows: Array  # of each entry, in the order of the ends
    ends: Array
    inverses: Array
    firsts: Array  # entry of each end that has any


@dataclass(frozen=True)
class LinearRows:
    matrix: sparse.csr_array
    lower: Array  # (m, 1), like the rest
    upper: Array
    tolerance: Array  # a box is not called empty for missing a row by less

    @classmethod
    def of(cls, rows: Sequence[Row], columns: int) -> "LinearRows":
        starts = np.cumsum([0, *(len(row.coefficients) for row in rows)])
        places = np.array([j for row in rows for j in row.coefficients], np.int32)
        values = np.array([c for row in rows for c in row.coefficients.values()], float)
        matrix = sparse.csr_array((values, places, starts), shape=(len(rows), columns))
        return cls(matrix, *np.array([row[1:] for row in rows], float).reshape(-1, 3).T[..., None])

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Array | slice) -> "LinearRows":
        return LinearRows(
            self.matrix[rows], self.lower[rows], self.upper[rows], self.tolerance[rows]
        )

    def __add__(self, other: "LinearRows") -> "LinearRows":
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        sides = ((rows.lower, rows.upper, rows.tolerance) for rows in (self, other))
        return LinearRows(matrix, *map(np.vstack, zip(*sides, strict=True)))

    def widened(self, which: Array) -> "LinearRows":
        """With the tolerances of an (m, 1) mask of rows taken into their limits."""
        slack = self.tolerance * which
        return LinearRows(
            self.matrix, self.lower - slack, self.upper + slack, self.tolerance - slack
        )

    @functools.cached_property
    def _one_sided(self) -> _OneSided:
        limit = np.vstack([self.upper, -self.lower])
        kept = np.flatnonzero(limit < np.inf)
        signed = sparse.vstack([self.matrix, -self.matrix], format="csr")[kept]
        weights = sparse.hstack([signed.maximum(0), (-signed).maximum(0)], format="csr")
        weights.eliminate_zeros()
        by_end = weights.tocsc()
        counts = np.diff(by_end.indptr)
        return _OneSided(
            weights=weights,
            pattern=(weights > 0).astype(np.float32),
            limit=limit[kept],
            tolerance=np.vstack([self.tolerance] * 2)[kept],
            rounding=ROUNDING + EPSILON * np.diff(weights.indptr)[:, None],
            rows=by_end.indices.astype(np.intp),
            ends=np.repeat(np.arange(len(counts)), counts),
            inverses=1 / by_end.data[:, None],
            firsts=by_end.indptr[:-1][counts > 0],
        )

    def tighten(self, lower: Array, upper: Array) -> Array:
        """Narrow (n, k) boxes in place; give a mask of those that miss a row."""
        one, n = self._one_sided, len(lower)
        least = np.vstack([lower, -upper])
        is_open = least == -np.inf
        least[is_open] = 0
        size = abs(one.limit) + one.weights @ abs(least)
        slack = one.limit - one.weights @ least + one.rounding * size
        misses = slack < -one.tolerance
        slack = np.maximum(slack, 0) if not is_open.any() else slack
        if not len(one.rows):
            return misses.any(0)
        rows: Array = one.rows
        if is_open.any():  # only a row's one open end can be bounded by it
            count = one.pattern @ is_open.astype(np.float32)
            misses &= count == 0
            closed = np.where(count == 0, np.maximum(slack, 0), np.inf)
            room = np.where(
                is_open[one.ends], np.where(count == 1, slack, np.inf)[rows], closed[rows]
            )
        else:
            room = slack[rows]
        room *= one.inverses
        ends = one.ends[one.firsts]
        most = np.full(least.shape, np.inf)
        most[ends] = least[ends] + np.minimum.reduceat(room, one.firsts)
        np.fmin(upper, most[:n], out=upper)
        np.fmax(lower, -most[n:], out=lower)
        return misses.any(0)
