"""A batch of linear programs with one pattern, and what their duals prove.

No proof rests on the solver: any duals give a bound, once the reduced costs are charged to the
box and every rounding is allowed for (Neumaier and Shcherbina, 2004).
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxminlp._model.flat import NO_BOUND
from jaxminlp._relaxation.rounding import EPSILON, ROUNDING, Array, Interval, down, up

AT_LOWER, BASIC, AT_UPPER = range(3)
_CANCELLED = 1e-11  # of its terms: such a reduced cost counts as zero if its column has no bound
_DUAL_NOISE = 1e-14  # of the largest dual


@dataclass(frozen=True)
class Pattern:
    """Where the entries are, row by row. Those of ``fixed`` come first; the rest vary by lane."""

    fixed: sparse.csr_array
    varying_rows: Array
    varying_columns: Array
    row_count: int

    @functools.cached_property
    def starts(self) -> Array:
        counts = np.bincount(self.varying_rows, minlength=self.row_count)
        counts[: self.fixed.shape[0]] = np.diff(self.fixed.indptr)
        return np.append(0, np.cumsum(counts)).astype(np.int32)

    @functools.cached_property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.row_count), np.diff(self.starts))

    @functools.cached_property
    def columns(self) -> Array:
        return np.append(self.fixed.indices, self.varying_columns).astype(np.int32)

    @functools.cached_property
    def _transposed(self) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """From the fixed rows' duals, and the varying entries' terms, to sums by column."""
        count, n = len(self.varying_rows), self.fixed.shape[1]
        owners = sparse.csr_array(
            (np.ones(count), (self.varying_columns, np.arange(count))), (n, count)
        )
        both = sparse.hstack([self.fixed.T, owners], format="csr")
        return both, abs(both), ROUNDING + EPSILON * np.diff(both.indptr)[:, None]

    def weighted(self, entries: Array, y: Array) -> tuple[Array, Array, Array]:
        """Aᵀy; the sum of the sizes of its terms; and the share of that which rounding may lose."""
        signed, unsigned, share = self._transposed
        terms = np.vstack([y[: self.fixed.shape[0]], entries * y[self.varying_rows]])
        return signed @ terms, unsigned @ abs(terms), share


class Proof(NamedTuple):
    """A bound for each lane, and the range of each reduced cost."""

    bound: Array
    least: Array
    most: Array

    def narrowed(self, lower: Array, upper: Array, cutoff: float) -> Interval:
        """No column can leave its bound further than the cutoff pays for."""
        room = np.where(self.bound < cutoff, up(cutoff - self.bound), np.inf)
        lowest = np.where(self.most < 0, down(upper + down(room / self.most)), -np.inf)
        highest = np.where(self.least > 0, up(lower + up(room / self.least)), np.inf)
        return np.fmax(lower, lowest), np.fmin(upper, highest)


class Programs(NamedTuple):
    """Minimise cost·z within the bounds and the rows. Each array has the lanes last."""

    pattern: Pattern
    entries: Array
    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    def lanes(self, which: Array) -> "Programs":
        return Programs(self.pattern, *(part[:, which] for part in self[1:]))

    def widened(self, slack: Array) -> "Programs":
        return self._replace(row_lower=self.row_lower - slack, row_upper=self.row_upper + slack)

    def matrix(self, lane: int) -> sparse.csr_array:
        pattern = self.pattern
        values = np.append(pattern.fixed.data, self.entries[:, lane])
        shape = pattern.row_count, len(self.cost)
        return sparse.csr_array((values, pattern.columns, pattern.starts), shape)

    def usable(self, y: Array) -> Array:
        """The duals, with zero for each that is noise or that leans on a missing limit."""
        limit = np.where(y > 0, self.row_lower, self.row_upper)
        is_clear = abs(y) > _DUAL_NOISE * abs(y).max(0, initial=0)
        return np.where((abs(limit) < np.inf) & is_clear, y, 0)

    def proof(self, y: Array, cost: Array) -> Proof:
        """From `usable` duals. For a ray and no cost, a positive bound proves the box empty."""
        charged, size, share = self.pattern.weighted(self.entries, y)
        reduced, size = cost - charged, size + abs(cost)
        least, most = reduced - share * size, reduced + share * size
        is_cancelled = abs(reduced) <= _CANCELLED * size
        floor = np.where(is_cancelled & (self.upper >= NO_BOUND), 0, -np.inf)
        ceiling = np.where(is_cancelled & (self.lower <= -NO_BOUND), 0, np.inf)
        least, most = (np.minimum(np.maximum(end, floor), ceiling) for end in (least, most))
        corners = np.array([r * end for r in (least, most) for end in (self.lower, self.upper)])
        corners[corners != corners] = 0
        limits = np.where(y > 0, self.row_lower, np.where(y < 0, self.row_upper, 0))
        terms = np.vstack([corners.min(0), y * limits])
        total = terms.sum(0) - (ROUNDING + EPSILON * len(terms)) * abs(terms).sum(0)
        is_sound = np.isfinite(total) & np.isfinite(size).all(0)
        return Proof(np.where(is_sound, total, -np.inf), least, most)


class Solutions(NamedTuple):
    """What a solver says, none of which is trusted."""

    z: Array  # NaN where it has no point
    y: Array  # the duals; a ray, if it is infeasible
    is_infeasible: Array
    is_optimal: Array
    basis: Array  # (n + m, k)
    work: float
