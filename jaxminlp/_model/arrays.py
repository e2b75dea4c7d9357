"""Small helpers for code that runs on NumPy values on the host and on tracers inside JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

Array = Any  # a NumPy array, a JAX array or a tracer
_ON_THE_HOST = (np.ndarray, np.generic, float, int, type(None))
_LARGE_BYTES = 2**13  # past this, copying an argument costs more than the rest of a call


def is_traced(*trees: Any) -> bool:
    # Flattening is the slow part, and the host asks this a hundred times in a short solve.
    for tree in trees:
        if not isinstance(tree, _ON_THE_HOST):
            for leaf in jax.tree.leaves(tree):
                if isinstance(leaf, jax.core.Tracer):
                    return True
    return False


def under_transformation() -> bool:
    """Whether the caller is inside ``jit``, ``vmap``, ``grad`` or the like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def namespace(*trees: Any) -> Any:
    """NumPy unless a value is traced, since each eager ``jnp`` call compiles a kernel."""
    return jnp if is_traced(*trees) else np


def float_dtype() -> np.dtype:
    """The widest float that JAX offers the caller."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def unshared(value: Array) -> Array:
    """A NumPy array as a new object, which JAX has not converted at another precision."""
    return value.copy() if isinstance(value, np.ndarray) else value


def fetched(tree: Any) -> Any:
    """NumPy copies and scalars, unless the values are traced."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def resident(value: Array) -> Array:
    """A large NumPy array moved to the device; a small one is quicker to pass with each call."""
    is_large = isinstance(value, np.ndarray) and value.nbytes > _LARGE_BYTES
    return jax.device_put(value) if is_large else value


def stored(tree: Any) -> Any:
    """Values that are computed once and kept, where XLA would redo them inside every reader."""
    return jax.lax.optimization_barrier(tree)


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """``where`` over two pytrees of one structure."""
    xp = namespace(condition, chosen, other)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, other)


def path_name(path: Any, default: str) -> str:
    """A pytree path as a user would write it, such as ``pump.sizes[2]``."""
    name = ""
    for entry in path:
        key = getattr(entry, "key", getattr(entry, "name", getattr(entry, "idx", entry)))
        if isinstance(key, str):
            name = f"{name}.{key}" if name else key
        else:
            name = f"{name or default}[{key}]"
    return name or default
