"""A problem's columns and rows as plain arrays, padded to a size class.

Kernels that see only these, and tapes, compile once for all the models of a class. Their
batches lie on the last axis: points are (n, lanes) and residuals (m, lanes).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels.tape import size_class
from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.layout import Layout
from jaxminlp._model.ranking import Score, score_of
from jaxminlp._presolve.structure import Sides


class Space(NamedTuple):
    """Every array is a column, (n, 1) or (m, 1). Padding is fixed at 0, or always holds."""

    lower: Array  # index coordinates
    upper: Array
    discrete: Array
    categorical: Array
    pinned: Array  # discrete, and never relaxed
    offset: Array  # natural = offset + spacing * index, unless the column has a table
    spacing: Array
    table: Array | None  # (n, k) ascending values; NaN in the rows of columns without
    equality: Array
    is_row: Array
    tolerance: Array

    def natural(self, x: Array) -> Array:
        even = self.offset + self.spacing * x
        if self.table is None:
            return even
        below = jnp.clip(jnp.floor(jnp.nan_to_num(x)), 0, self.table.shape[1] - 2)
        left, right = (self._entry(below.astype(jnp.int32) + k) for k in (0, 1))
        return jnp.where(jnp.isnan(left), even, left + (x - below) * (right - left))

    def indexed(self, value: Array) -> Array:
        even = (value - self.offset) / self.spacing
        if self.table is None:
            return even
        inner = self.table[:, 1:-1]
        if inner.shape[1] < 64:
            below = jnp.sum(inner[..., None] <= value[:, None], axis=1, dtype=jnp.int32)
        else:
            below = jax.vmap(functools.partial(jnp.searchsorted, side="right"))(inner, value)
        left, right = self._entry(below), self._entry(below + 1)
        return jnp.where(jnp.isnan(left), even, below + (value - left) / (right - left))

    def _entry(self, position: Array) -> Array:
        assert self.table is not None
        return jnp.take_along_axis(self.table, position, axis=1, mode="promise_in_bounds")

    def project(self, x: Array) -> Array:
        return jnp.clip(jnp.where(self.discrete, jnp.round(x), x), self.lower, self.upper)

    def violations(self, residuals: Array) -> Array:
        return jnp.where(self.equality, abs(residuals), jnp.maximum(residuals, 0))

    def score(self, fun: Array, residuals: Array) -> Score:
        excess = self.violations(residuals) / self.tolerance
        return score_of(fun, jnp.max(jnp.where(jnp.isnan(excess), jnp.inf, excess), axis=0))


def padded(values: Array, size: int, filler: float = 0) -> Array:
    """Values extended along their first axis."""
    padding = np.full((size - len(values), *values.shape[1:]), filler, values.dtype)
    return namespace(values).concatenate([values, padding])


def space_of(flat: Flat, sides: Sides, pinned: np.ndarray, n: int, m: int) -> Space:
    """The space of ``n`` columns and ``m`` residuals that holds a problem."""
    layout, dtype = flat.layout, flat.dtype
    lower_unit, upper_unit = flat.row_units()
    xp = namespace(flat)
    unit = xp.where(sides.sign > 0, upper_unit[sides.row], lower_unit[sides.row])
    offset, spacing, table = _value_sets(layout, dtype)
    return Space(
        lower=padded(flat.lower, n)[:, None],
        upper=padded(flat.upper, n)[:, None],
        discrete=padded(layout.discrete, n)[:, None],
        categorical=padded(layout.categorical, n)[:, None],
        pinned=padded(pinned, n)[:, None],
        offset=padded(offset, n)[:, None],
        spacing=padded(spacing, n, 1)[:, None],
        table=None if table is None else padded(table, n, np.nan),
        equality=padded(sides.equality, m)[:, None],
        is_row=(np.arange(m) < len(sides.row))[:, None],
        tolerance=padded((flat.tolerance[sides.row] * unit).astype(dtype), m, 1)[:, None],
    )


def _value_sets(
    layout: Layout, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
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
    width = size_class(max(len(values) for _, values in uneven) + 1, 16, 4)
    table = np.full((layout.size, width), np.nan, dtype)
    for span, values in uneven:
        beyond = values[-1] + np.ptp(values) * np.arange(1, width - len(values) + 1)
        table[span] = np.concatenate([values, beyond])
    return offset, spacing, table
