"""Warm starts: ``x0`` in any of its forms, as rows of the domain."""

from typing import Any

import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat

# Methods always get this many rows, so that the number of starts never causes a recompile.
START_ROWS = 8


def starts_of(flat: Flat, x0: Any) -> Array:
    """(k, n) points of the domain, k >= `START_ROWS`, with NaN for whatever is not given."""
    rows = _natural_rows(flat, x0)
    for row in rows:
        flat.layout.permutations.require(row, "x0", partial=True)
    if not rows and not np.isnan(flat.layout.start).all():
        rows = [flat.layout.start]
    blank = np.full((max(START_ROWS - len(rows), 0), flat.size), np.nan, flat.dtype)
    if not rows:
        return blank
    xp = namespace(rows, flat)
    points = [flat.project(flat.layout.to_index(row.astype(flat.dtype))) for row in rows]
    starts = xp.concatenate([xp.stack(points), blank])
    return xp.where(xp.isfinite(starts), starts, np.nan).astype(flat.dtype)


def completed(flat: Flat, start: Array) -> Array:
    """A start with the centre of the domain wherever it gives nothing."""
    xp = namespace(start, flat.lower, flat.upper)
    return xp.where(xp.isnan(start), flat.centre(), start)


def distinct_starts(flat: Flat, x0: Any) -> np.ndarray:
    """(k, n) different starts, at least one, that are NaN where a variable is not given."""
    starts = starts_of(flat, x0)
    given = [start for start in starts if not np.isnan(start).all()] or [starts[0]]
    if len(given) > 1:
        given = list({tuple(completed(flat, start)): start for start in given}.values())
    return np.array(given)


def _natural_rows(flat: Flat, x0: Any) -> list[Array]:
    if x0 is None or (isinstance(x0, list | tuple) and not x0):
        return []
    if hasattr(x0, "x") and hasattr(x0, "fun"):
        x0 = x0.x
    try:
        return [flat.layout.flatten(x0, "x0", partial=True)]
    except ValueError as as_one_point:
        if not isinstance(x0, list | tuple):
            raise
        if len(flat.layout.blocks[0].shape) and all(np.isscalar(entry) for entry in x0):
            raise
        try:
            return [row for entry in x0 for row in _natural_rows(flat, entry)]
        except ValueError as as_a_list:
            is_leaf_list = not any(isinstance(e, dict | list | tuple | np.ndarray) for e in x0)
            raise (as_one_point if is_leaf_list else as_a_list) from None
