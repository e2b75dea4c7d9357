"""Fit a population to the machine: tiles that stay in the cache, and a check on memory."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxminlp._kernels.platforms import device_is_cpu, on_cpu
from jaxminlp._limits import require_dense
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat

# The input of a chunk, its loop's state, the next generation and the output are alive at once.
_STATE_COPIES = 4
# For a CPU, then an accelerator. From 4096 elements on, XLA hands a CPU's reduction to a library,
# which was 5 to 13 times slower on rows of 20; and rows 1024 apart compete for lines of the cache.
_MOST_ELEMENTS = 4095, 2**25
_MOST_POINTS = 1000, 2**20
_FEWEST_POINTS = 30  # or a large model would not fill the vector registers


def by_device(cpu: int, accelerator: int) -> int:
    return cpu if on_cpu() else accelerator


def batch_points(flat: Flat) -> int:
    """How many points one call of the model should take, so that its values stay in the cache."""
    jaxpr = flat.trace.part((0, 1))[0]
    shapes = [getattr(var.aval, "shape", ()) for eqn in jaxpr.eqns for var in eqn.outvars]
    fitting = by_device(*_MOST_ELEMENTS) // max(flat.size, *map(math.prod, shapes), 1)
    return max(_FEWEST_POINTS, min(fitting, by_device(*_MOST_POINTS)))


def stored(array: Array) -> Array:
    """The same float array, computed once and written to memory.

    XLA's CPU compiler repeats a cheap-looking computation inside each of its readers, and drops
    ``optimization_barrier`` before it decides. It cannot fuse across a branch that is never taken.
    """
    if not on_cpu():
        return array
    corner = array[(0,) * array.ndim]
    return jax.lax.cond(corner < corner, jnp.zeros_like, lambda same: same, array)


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, of at most ``most``, that cover ``total``."""
    return -(-total // -(-total // max(most, 1)))


def over_tiles(
    function: Callable[[Any, Array], tuple[Any, Any]],
    carry: Any,
    lanes: int,
    tile: int,
    axis: int = -1,
) -> tuple[Any, Any]:
    """Scan ``function(carry, first_lane) -> (carry, outputs)`` over tiles of ``tile`` lanes.

    The outputs are joined along ``axis``. The last tile overlaps the one before it, so
    nothing is padded, and its outputs stand for the lanes that they share.
    """
    if tile == lanes:
        return function(carry, jnp.int32(0))
    traced_once = jax.jit(function)

    def one_tile(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        first = jnp.minimum(index * tile, lanes - tile).astype(jnp.int32)
        carry, parts = traced_once(state[0], first)
        return carry, jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, first, axis),
            state[1],
            parts,
        )

    shapes = traced_once.eval_shape(carry, jnp.int32(0))[1]
    blank = jax.tree.map(
        lambda part: jnp.zeros(_whole(part.shape, axis, lanes), part.dtype), shapes
    )
    return jax.lax.fori_loop(0, -(-lanes // tile), one_tile, (carry, blank))


def _whole(shape: tuple[int, ...], axis: int, lanes: int) -> list[int]:
    return [lanes if i == axis % len(shape) else size for i, size in enumerate(shape)]


def tile_of(tree: Any, first: Array, tile: int) -> Any:
    """``tile`` lanes of each leaf, along the last axis."""
    return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, tile, -1), tree)


def require_small(flat: Flat, subject: str) -> None:
    """Refuse a model that is too large for dense matrices, or for the like in a population."""
    remedy = "Use jm.solve with the default method, which is sparse."
    require_dense(flat.size, flat.row_count, subject, remedy)


def require_memory(flat: Flat, state: int, scratch: int, request: str, remedy: str) -> None:
    """Refuse a ``state`` of so many numbers if it cannot fit, with ``scratch`` more to work in."""
    needed, present = (_STATE_COPIES * state + scratch) * flat.dtype.itemsize, device_memory()
    if needed > present:
        raise ValueError(
            f"{request} needs about {min(needed, 10**300) / 2**30:.3g} GiB for {flat.size} "
            f"variables, but the device has {present / 2**30:.3g} GiB. {remedy}"
        )


def device_memory() -> float:
    """The bytes that the default device offers, within a container's limit; inf if unknown."""
    device = jax.local_devices(backend="cpu" if device_is_cpu() else None)[0]
    limits = [(device.memory_stats() or {}).get("bytes_limit", math.inf)]
    if device_is_cpu():
        with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
