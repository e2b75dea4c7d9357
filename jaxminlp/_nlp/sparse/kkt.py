"""Factor symmetric systems of one sparse pattern with SuperLU, and tell their inertia.

With its pivots kept on the diagonal, an LU factorisation is LDLᵀ. A quasi-definite matrix has
one in any order (Vanderbei, 1995), so the order is chosen once, for sparsity alone.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_SYMMETRIC: dict[str, Any] = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 2,
    "options": {"SymmetricMode": True, "Equil": False},
}
_DENSE = 10  # times the root of the size: a longer row goes last, or ordering would be quadratic
_REFINEMENTS, _ACCURACY = 3, 1e-10
_CALL_WORK, _COLUMN_WORK, _ENTRY_WORK, _PRODUCT_WORK = 150.0, 0.25, 0.02, 0.0004  # microseconds


class SymmetricSystem:
    """A diagonal, and entries at (2, k) places that each stand for their transpose too."""

    def __init__(self, places: np.ndarray, size: int) -> None:
        rows, columns = np.hstack([places, places[::-1], np.tile(np.arange(size), (2, 1))])
        self._rank = _ranks(rows, columns, size)
        self._order = np.argsort(self._rank)
        keys, self._targets = np.unique(
            self._rank[columns] * size + self._rank[rows], return_inverse=True
        )
        starts = np.searchsorted(keys, size * np.arange(size + 1)).astype(np.int32)
        pattern = np.zeros(len(keys)), (keys % size).astype(np.int32), starts
        self._matrix = sparse.csc_array(pattern, (size, size))
        self._factors: Any = None
        self.work = _CALL_WORK + _COLUMN_WORK * size  # of the last factorisation and its solves
        self.set_up_work = 3 * self.work

    def factor(self, entries: np.ndarray, diagonal: np.ndarray) -> int | None:
        """The number of negative eigenvalues; None if it has no factorisation."""
        values = np.concatenate([entries, entries, diagonal])
        self._matrix.data = np.bincount(self._targets, values)
        try:
            self._factors = splu(self._matrix, "NATURAL", **_SYMMETRIC)
        except RuntimeError:
            return None
        upper = self._factors.U
        heights = np.diff(upper.indptr).astype(float)
        self.work = _CALL_WORK + _COLUMN_WORK * len(heights) + _ENTRY_WORK * 2 * upper.nnz
        self.work += _PRODUCT_WORK * np.sum(np.bincount(upper.indices) ** 2.0)
        return int(np.count_nonzero(upper.diagonal() < 0))

    def release(self) -> None:
        """SciPy frees factors only in the thread that made them."""
        self._factors = None

    def solve(self, right: np.ndarray, surplus: np.ndarray) -> np.ndarray:
        """Refined towards the system without the ``surplus`` that its diagonal had for safety."""
        right, surplus = right[self._order], surplus[self._order]
        found = self._factors.solve(right)
        miss = right - self._matrix @ found + surplus * found
        for _ in range(_REFINEMENTS):
            if (size := abs(miss).max()) <= _ACCURACY * abs(right).max():
                break
            refined = found + self._factors.solve(miss)
            miss = right - self._matrix @ refined + surplus * refined
            if not abs(miss).max() < size / 2:
                break
            found = refined
        return found[self._rank]


def _ranks(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """The place of each row in an order of minimum degree."""
    is_dense = np.bincount(rows) > _DENSE * size**0.5
    kept = (rows == columns) | ~(is_dense[rows] | is_dense[columns])
    values = np.where(rows == columns, len(rows), 1.0)
    dominant = sparse.csc_array((values[kept], (rows[kept], columns[kept])), (size, size))
    return np.argsort(
        np.argsort(splu(dominant, "MMD_AT_PLUS_A", **_SYMMETRIC).perm_c + size * is_dense)
    )
