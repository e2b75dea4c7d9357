"""JAX's primitives that only move data, done by NumPy on arrays of node numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxminlp._expr.graph import Unsupported


def _broadcast(a: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    ascending = a.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(ascending, new_axes), shape)


def _slice(a: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reshape(a: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _pad(a: np.ndarray, filler: np.ndarray, *, padding_config: Any) -> np.ndarray:
    if any(min(before, after) < 0 for before, after, _ in padding_config):
        raise Unsupported("it pads by a negative amount")
    spans = [
        (before, before + size + max(size - 1, 0) * gap, gap + 1, after)
        for size, (before, after, gap) in zip(a.shape, padding_config, strict=True)
    ]
    padded = np.full([stop + after for _, stop, _, after in spans], filler)
    padded[tuple(slice(*span[:3]) for span in spans)] = a
    return padded


MOVEMENT: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda a, **_: a,
    "device_put": lambda *arrays, **_: list(arrays),
    "name": lambda a, **_: a,
    "optimization_barrier": lambda *arrays: list(arrays),
    "pad": _pad,
    "reshape": _reshape,
    "reshard": lambda a, **_: a,
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: np.squeeze(a, tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "stop_gradient": lambda a: a,
    "tile": lambda a, *, reps: np.tile(a, reps),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
}


def window(shape: Sequence[int], starts: Sequence[int], sizes: Sequence[int]) -> tuple[slice, ...]:
    """The window of a dynamic slice, which XLA moves to lie inside the array."""
    corners = [min(max(s, 0), n - k) for n, s, k in zip(shape, starts, sizes, strict=True)]
    return tuple(slice(corner, corner + k) for corner, k in zip(corners, sizes, strict=True))


def addresses(
    operand_shape: Sequence[int], indices: np.ndarray, shape: Sequence[int], numbers: Sequence[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Where each element of a gather's result, or of a scatter's updates, lies in the operand.

    Args:
        operand_shape: the shape of the array that is read or written.
        indices: the concrete start indices.
        shape: the shape of the result or the updates.
        numbers: XLA's five dimension numbers, which come in the same order for both.

    Returns:
        Flat positions with the windows clamped, and a mask of those that needed no clamping.
    """
    window_axes, dropped, index_map, operand_batch, index_batch = numbers
    grid = np.indices(shape)
    batch = [grid[axis] for axis in range(len(shape)) if axis not in window_axes]
    starts = indices[tuple(batch)]
    kept = [axis for axis in range(len(operand_shape)) if axis not in (*dropped, *operand_batch)]
    flat, inside = np.zeros(shape, int), np.ones(shape, bool)
    for axis, size in enumerate(operand_shape):
        place, extent = np.zeros(shape, int), 1
        if axis in kept:
            window_axis = window_axes[kept.index(axis)]
            place, extent = grid[window_axis], shape[window_axis]
        if axis in operand_batch:
            place = batch[index_batch[operand_batch.index(axis)]]
        if axis in index_map:
            start = starts[..., index_map.index(axis)]
            inside &= (start >= 0) & (start <= size - extent)
            place = place + np.clip(start, 0, size - extent)
        flat = flat * size + place
    return flat, inside
