"""Multipliers and penalties between the user's structures and flat rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, is_traced, namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Multipliers, multipliers_of
from jaxminlp._nlp.augmented import Weights


class Penalties(NamedTuple):
    """A number for each row, in the structures of the constraints; one may stand for many."""

    inequalities: Any
    equalities: Any


def user_multipliers(flat: Flat, on_rows: Array, on_bounds: Array | None = None) -> Multipliers:
    return multipliers_of(flat, on_rows, on_bounds)


def user_penalties(flat: Flat, penalties: Array) -> Penalties:
    return Penalties(*flat.trace.rows.split(penalties))


def flat_weights(flat: Flat, multipliers: Multipliers | None, penalties: Any) -> Weights:
    return Weights(flat_multipliers(flat, multipliers), positive_rows(flat, penalties, "penalties"))


def flat_multipliers(flat: Flat, multipliers: Multipliers | None) -> Array:
    """(m,) multipliers for the objective as minimised; zero where none are given."""
    if multipliers is None:
        return np.zeros(flat.row_count, flat.dtype)
    if not isinstance(multipliers, Multipliers):
        raise TypeError(
            f"multipliers is a {type(multipliers).__name__}. Give None for zeros, or "
            "jm.Multipliers(inequalities, equalities, bounds), in which any part may be None."
        )
    return flat.trace.sign * flat_rows(flat, multipliers, "multipliers", 0.0)


def flat_bound_multipliers(flat: Flat, bounds: Any) -> Array:
    """(n,) bound multipliers for the objective as minimised."""
    shapes = flat.layout.split(np.zeros(flat.size))
    parts = _spread(bounds, shapes, "multipliers.bounds", 0.0)
    return flat.trace.sign * namespace(parts).concatenate(parts).astype(flat.dtype)


def positive_rows(flat: Flat, given: Any, role: str) -> Array:
    """(m,) numbers from one number or a `Penalties`; one where none is given."""
    if isinstance(given, dict | list | tuple) and not isinstance(given, Penalties):
        raise TypeError(
            f"{role} is a {type(given).__name__}. Give one number, or "
            "lagrangian.Penalties(inequalities, equalities) in the structures of the constraints."
        )
    rows = flat_rows(flat, given if isinstance(given, Penalties) else (given, given), role, 1.0)
    if not is_traced(rows) and not np.all(valid := rows > 0):
        row = int(np.argmin(valid))
        raise ValueError(
            f"{role} is {rows[row]:g} for constraint {flat.trace.rows.names[row]}. "
            "Give a positive number."
        )
    return rows


def scheduled_rows(flat: Flat, given: Any, role: str, step: Array | None) -> Array:
    """`positive_rows`, where a vector has an entry for each step and its last one goes on."""
    if step is None or isinstance(given, Penalties | dict) or np.ndim(given) != 1:
        return positive_rows(flat, given, role)
    if not is_traced(given):
        for entry in np.asarray(given) if len(given) else [np.nan]:
            positive_rows(flat, entry, role)
    return positive_rows(flat, jnp.asarray(given)[jnp.minimum(step, len(given) - 1)], role)


def flat_rows(flat: Flat, pair: Any, role: str, default: float) -> Array:
    """(m,) numbers from a pair for the inequalities and the equalities."""
    shapes = flat.trace.rows.split(np.zeros(flat.row_count))
    parts = [
        part
        for kind, given, like in zip(Penalties._fields, pair, shapes, strict=False)
        for part in _spread(given, like, f"{role}.{kind}", default)
    ]
    return namespace(parts).concatenate([np.zeros(0, flat.dtype), *parts]).astype(flat.dtype)


def _spread(given: Any, like: Any, role: str, default: float) -> list[Array]:
    """A flat array for each leaf of ``like``, from a prefix of it."""

    def over(value: Any, subtree: Any) -> list[Array]:
        xp = namespace(value)
        value = xp.asarray(default if value is None else value, float)
        return [xp.broadcast_to(value, leaf.shape).ravel() for leaf in jax.tree.leaves(subtree)]

    try:
        return jax.tree.leaves(jax.tree.map(over, given, like, is_leaf=lambda node: node is None))
    except (TypeError, ValueError):
        raise ValueError(
            f"{role} is {given!r}, which does not fit the problem. Give one number, or arrays "
            f"of the shapes {jax.tree.map(np.shape, like)}."
        ) from None
