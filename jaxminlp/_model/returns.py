"""Check what the user's functions return, and bring it to one form."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._limits import MAX_ROWS, require_at_most
from jaxminlp._model.arrays import Array, is_traced, namespace, path_name
from jaxminlp._model.rows import NUMBERS, Between, RowBlock, When, is_row_leaf


class Band(NamedTuple):
    """Flat rows ``lower <= value <= upper``."""

    lower: Array
    value: Array
    upper: Array


class Constraint(NamedTuple):
    """One leaf of the constraints."""

    block: RowBlock
    rows: Band
    limit_rows: list[Band]  # as `Rows` describes them
    conditions: list[Array]  # each with an entry for every row
    written: Array  # the value before any condition


def check_shared(value: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(value, is_row_leaf):
        if not isinstance(leaf, NUMBERS | complex):
            raise TypeError(
                f"The shared function returns a {type(leaf).__name__} at "
                f"{path_name(path, 'shared')}. Return arrays, in a dict, tuple or NamedTuple."
            )


def _real(value: Any, subject: str, dtype: np.dtype) -> Array:
    if isinstance(value, When):
        raise TypeError(f"{subject} is a jm.when, which is for rows. Use jnp.where(on, cost, 0).")
    if not isinstance(value, NUMBERS):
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


def constraint_of(
    name: str, leaf: Any, kind: str, dtype: np.dtype, has_moving_limits: bool = False
) -> Constraint:
    conditions = []
    while isinstance(leaf, When):
        conditions.append(_condition(name, leaf.condition, dtype))
        leaf = leaf.rows
    if isinstance(leaf, Between) and kind == "equalities" and leaf.names is None:
        raise ValueError(
            f"Constraint {name} is a jm.between among the equalities. Move it to inequalities."
        )
    if not isinstance(leaf, Between):
        leaf = Between(0.0 if kind == "equalities" else -np.inf, leaf, 0.0)
    lower, value, upper = leaf.lower, leaf.value, leaf.upper
    if any(isinstance(part, When) for part in (lower, value, upper)):
        raise TypeError(
            f"Constraint {name} has a jm.when inside a jm.between. Write "
            "jm.when(condition, jm.between(lower, value, upper))."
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
    shape = functools.reduce(functools.partial(_with_condition, name), conditions, shape)
    require_at_most(math.prod(shape), f"constraints in {name}", MAX_ROWS)  # before any is stored
    if not is_traced(parts[0], parts[2]) and not np.all(parts[0] <= parts[2]):
        raise ValueError(
            f"Constraint {name} has crossed or NaN limits. Write jm.between(lower, value, upper) "
            "with lower <= upper, and inf for a missing limit."
        )
    lower, written, upper, *conditions = (
        namespace(part).broadcast_to(part, shape).ravel() for part in (*parts, *conditions)
    )
    rows, signs, limit_rows = Band(lower, written, upper), [], []
    # A limit from params may be NaN or crossed where its row is off, which only a value may be.
    if has_moving_limits or (conditions and is_traced(lower, upper)):
        zero = np.zeros(written.shape, dtype)
        for sign, limit, ends in ((-1, lower, (0, np.inf)), (1, upper, (-np.inf, 0))):
            if is_traced(limit) or np.any(limit != sign * np.inf):
                gap = written - limit
                signs.append(sign)
                limit_rows.append(Band(zero + ends[0], _where(conditions, gap, 0), zero + ends[1]))
        rows = Band(zero - np.inf, written, zero + np.inf)
    if conditions:
        xp = namespace(lower, upper)
        rows = rows._replace(value=_where(conditions, written, xp.fmin(xp.fmax(0, lower), upper)))
    block = RowBlock(name, shape, leaf.names, leaf.relative, tuple(signs))
    return Constraint(block, rows, limit_rows, conditions, written)


def _condition(name: str, condition: Any, dtype: np.dtype) -> Array:
    if not isinstance(condition, NUMBERS) or np.iscomplexobj(condition):
        raise TypeError(
            f"The condition of constraint {name} is a {type(condition).__name__}. Write "
            "jm.when(condition, rows), where the condition is an array of 0 and 1, or of booleans."
        )
    array: Array = condition if is_traced(condition) else np.asarray(condition)
    return array if array.dtype == bool else array.astype(dtype)


def _with_condition(name: str, shape: tuple[int, ...], condition: Array) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(shape, condition.shape)
    except ValueError:
        raise ValueError(
            f"Constraint {name} has a condition of shape {condition.shape} and rows of shape "
            f"{shape}, which do not fit together. Give one condition, or one for each row; "
            "on[:, None] gives one to each line of a matrix."
        ) from None


def _where(conditions: list[Array], value: Array, other: Array) -> Array:
    """Just what a user might write, so that all later steps treat the two alike."""
    holds = [each if each.dtype == bool else each > 0.5 for each in conditions]
    return jnp.where(functools.reduce(operator.and_, holds), value, other) if holds else value


def comparison_error(name: str, fault: str) -> TypeError:
    return TypeError(
        f"Constraint {name} {fault}. Return a difference instead: a - b for a <= b or a == b, and "
        "b - a for a >= b. For a row that is meant to be 0 or 1, write jnp.where(condition, 1, 0)."
    )
