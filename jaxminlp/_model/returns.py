"""Check what the user's functions return, and bring it to one form."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._limits import MAX_ROWS, require_at_most
from jaxminlp._model.arrays import Array, is_traced, namespace, path_name
from jaxminlp._model.rows import Between, RowBlock

_NUMBERS = jax.Array | np.ndarray | np.generic | int | float


class Constraint(NamedTuple):
    """One leaf of the constraints, as flat rows ``lower <= value <= upper``."""

    block: RowBlock
    lower: Array
    value: Array
    upper: Array


def check_shared(value: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(value):
        if not isinstance(leaf, _NUMBERS | complex):
            raise TypeError(
                f"The shared function returns a {type(leaf).__name__} at "
                f"{path_name(path, 'shared')}. Return arrays, in a dict, tuple or NamedTuple."
            )


def _real(value: Any, subject: str, dtype: np.dtype) -> Array:
    if not isinstance(value, _NUMBERS):
        raise TypeError(f"{subject} is a {type(value).__name__}. Return a jnp array or a number.")
    array: Array = value if is_traced(value) else np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError(f"{subject} is complex. Return its jnp.real or jnp.abs.")
    return array.astype(dtype)


def scalar_of(value: Any, dtype: np.dtype) -> Array:
    if isinstance(value, list | tuple | dict):
        raise TypeError(
            f"The objective returns {type(value).__name__}, but must return one scalar. "
            "Return a single number, such as the sum of the parts."
        )
    array = _real(value, "The objective", dtype)
    if array.size != 1:
        raise ValueError(
            f"The objective returns shape {array.shape}, but must return one scalar. "
            "Reduce it, with jnp.sum for example; the solver does the batching."
        )
    return array.reshape(())


def constraint_of(name: str, leaf: Any, kind: str, dtype: np.dtype) -> Constraint:
    if isinstance(leaf, Between) and kind == "equalities":
        raise ValueError(
            f"Constraint {name} is a jm.between among the equalities. Move it to inequalities."
        )
    if not isinstance(leaf, Between):
        leaf = Between(0.0 if kind == "equalities" else -np.inf, leaf, 0.0)
    lower, value, upper = (
        namespace(part).asarray(part) if isinstance(part, list | tuple) else part
        for part in (leaf.lower, leaf.value, leaf.upper)
    )
    if isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool):
        raise comparison_error(name, "returns booleans, so it was written as a comparison")
    lower, upper = (-np.inf if lower is None else lower), (np.inf if upper is None else upper)
    parts = [_real(part, f"Constraint {name}", dtype) for part in (lower, value, upper)]
    try:
        shape = np.broadcast_shapes(*(part.shape for part in parts))
    except ValueError:
        raise ValueError(
            f"Constraint {name} has limits and a value of shapes {[p.shape for p in parts]}, "
            "which do not fit together. Give scalar limits, or arrays of the value's shape."
        ) from None
    require_at_most(math.prod(shape), f"constraints in {name}", MAX_ROWS)  # before any is stored
    if not is_traced(parts[0], parts[2]) and not np.all(parts[0] <= parts[2]):
        raise ValueError(
            f"Constraint {name} has crossed or NaN limits. Write jm.between(lower, value, upper) "
            "with lower <= upper, and inf for a missing limit."
        )
    rows = [namespace(part).broadcast_to(part, shape).ravel() for part in parts]
    return Constraint(RowBlock(name, shape, leaf.names, leaf.relative), *rows)


def comparison_error(name: str, fault: str) -> TypeError:
    return TypeError(
        f"Constraint {name} {fault}. Return a difference instead: a - b for a <= b or a == b, and "
        "b - a for a >= b. For a row that is meant to be 0 or 1, write jnp.where(condition, 1, 0)."
    )
