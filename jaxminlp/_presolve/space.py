"""A problem's columns and rows as plain arrays, padded to a size class.

Kernels that see only these, and routines, serve all the models of a class. Their batches lie on
the last axis: points are (n, lanes) and residuals (m, lanes).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.layout import Layout
from jaxminlp._model.ranking import Score, score_of

_LEAST_SIZE, _LEAST_TABLE = 4, 16


class Space(NamedTuple):
    """Arrays are columns, (n, 1) or (m, 1). Padding is fixed at 0, or always holds."""

    lower: Array  # index coordinates
    upper: Array
    unit: Array  # a length that is not negligible in a column: 1, unless it shows another
    discrete: Array
    categorical: Array
    pinned: Array  # discrete, and never relaxed
    offset: Array  # natural = offset + spacing * index, unless the column has a table
    spacing: Array
    table: Array | None  # (n, k) ascending values; NaN in the rows of columns without
    equality: Array
    convex_side: Array  # of a curved equality: the sign that makes it convex. Else zero.
    is_row: Array
    tolerance: Array
    least_size: Array  # () objectives nearer to zero are compared as if they had this size

    def joined(self, other: "Space") -> "Space":
        """With the other's fields where this one has none."""
        return Space(*(b if a is None else a for a, b in zip(self, other, strict=True)))

    def natural(self, x: Array) -> Array:
        even = self.offset + self.spacing * x
        if self.table is None:
            return even
        below = jnp.clip(jnp.floor(jnp.where(x == x, x, 0)), 0, self.table.shape[1] - 2)
        left, right = (self._entry(below.astype(jnp.int32) + k) for k in (0, 1))
        return jnp.where(jnp.isnan(left), even, left + (x - below) * (right - left))

    def indexed(self, value: Array) -> Array:
        even = (value - self.offset) / self.spacing
        if self.table is None:
            return even
        below, width = jnp.zeros(value.shape, jnp.int32), self.table.shape[1]
        for step in width >> np.arange(1, width.bit_length(), dtype=np.int32):  # bisection
            below = jnp.where(self._entry(below + step) <= value, below + step, below)
        below = jnp.minimum(below, width - 2)
        left, right = self._entry(below), self._entry(below + 1)
        return jnp.where(jnp.isnan(left), even, below + (value - left) / (right - left))

    def _entry(self, position: Array) -> Array:
        assert self.table is not None
        return jnp.take_along_axis(
            self.table, position, axis=1, mode="promise_in_bounds", wrap_negative_indices=False
        )

    def project(self, x: Array) -> Array:
        return jnp.clip(jnp.where(self.discrete, jnp.round(x), x), self.lower, self.upper)

    def violations(self, residuals: Array) -> Array:
        return jnp.maximum(residuals, jnp.where(self.equality, -residuals, 0))

    def score(self, fun: Array, residuals: Array) -> Score:
        return score_of(fun, jnp.max(self.violations(residuals) / self.tolerance, axis=0))

    def size_of(self, fun: Array) -> Array:
        """What a change of the objective is measured against."""
        return namespace(fun, self.least_size).maximum(abs(fun), self.least_size)


def size_class(size: int) -> int:
    """The first of 4, 8, 12, 16, 24, ..., 96, 128 that holds ``size``; then in finer steps.

    Padding costs time in every step, but a new class costs a translation only once.
    """
    step = max(2 ** max(size - 1, 1).bit_length() // (4 if size <= 128 else 8), _LEAST_SIZE)
    return max(-(-size // step), 1) * step


def padded(values: Array, size: int, filler: float = 0) -> Array:
    """Values extended along their first axis."""
    padding = np.full((size - len(values), *values.shape[1:]), filler, values.dtype)
    return namespace(values).concatenate([values, padding])


def value_sets(layout: Layout, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The offset, spacing and table of a `Space`, without padding."""
    offset, spacing = np.zeros(layout.size, dtype), np.ones(layout.size, dtype)
    uneven = []
    for block, span in zip(layout.blocks, layout.spans, strict=True):
        if (values := block.values) is None:
            continue
        offset[span], spacing[span] = values[0], values[1] - values[0] if len(values) > 1 else 1
        if not np.array_equal(values, values[0] + np.ptp(values[:2]) * np.arange(len(values))):
            uneven.append((span, values))
    if not uneven:
        return offset, spacing, None
    width = max(2 ** max(len(values) for _, values in uneven).bit_length(), _LEAST_TABLE)
    table = np.full((layout.size, width), np.nan, dtype)
    for span, values in uneven:
        beyond = values[-1] + np.ptp(values) * np.arange(1, width - len(values) + 1)
        table[span] = np.concatenate([values, beyond])
    return offset, spacing, table
