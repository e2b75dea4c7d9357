"""Lagrange multipliers at a point, with the discrete variables held fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._nlp.conditions import (
    Conditions,
    by_row_and_column,
    conditions_at,
    continuous,
    jacobian_of,
    margins_of,
)

_HASTY_ROUNDS = 8  # in these every multiplier of the wrong sign is dropped at once
_ROUNDS = 200


class Fit(NamedTuple):
    """The multipliers that best meet the conditions at a point, over its k constraints."""

    multipliers: Array  # (k,) not finite on the bound of a singular column
    active: Array  # (k,)
    singular: Array  # (c,) the objective or a nearby row has no finite derivative in this column
    rough: Array  # (n,) the objective or any row has none


def estimate(flat: Flat, x: Array) -> tuple[Array, Array]:
    """Least-squares (m,) row and (n,) bound multipliers, for the objective as minimised."""
    return by_row_and_column(flat, fit(flat, flat.layout.to_natural(x)).multipliers)


def fit(flat: Flat, x: Array) -> Fit:
    """The multipliers at a natural point, which need not lie exactly on its active constraints."""
    columns, m = continuous(flat), flat.row_count
    if len(columns) == 0:
        none = jnp.zeros(m + flat.size, bool)
        return Fit(jnp.zeros(m, flat.dtype), none[:m], none[:0], none[m:])
    fun, rows = flat.natural_values(x)
    whole = jacobian_of(flat, x)
    jacobian = whole[:, columns]
    finite = jnp.isfinite(jacobian)
    slack = jnp.minimum(rows - flat.row_lower, flat.row_upper - rows)
    binding = jnp.append(True, slack <= flat.tolerance)
    singular = jnp.any(~finite & binding[:, None], axis=0)
    conditions = conditions_at(flat, x, rows, jnp.where(finite & ~singular[None], jacobian, 0))
    scaled, active = _signed_least_squares(conditions)
    multipliers = scaled / conditions.norms
    weights = jnp.append(1, multipliers[:m])[:, None]
    pull = jnp.sum(jnp.where(weights != 0, weights * jacobian, 0), axis=0)
    held = singular & (conditions.distance[m:] <= margins_of(flat.dtype).touching)
    multipliers = multipliers.at[m:].set(jnp.where(held, -pull, multipliers[m:]))
    multipliers = jnp.where(jnp.isnan(fun) | jnp.any(jnp.isnan(rows)), jnp.nan, multipliers)
    return Fit(multipliers, active, singular, ~jnp.all(jnp.isfinite(whole), axis=0))


def _signed_least_squares(conditions: Conditions) -> tuple[Array, Array]:
    """The active-set method of Lawson and Hanson (1974), moving many constraints at a time.

    It starts from the constraints that touch the point. Those that are only near come in as the
    gradient needs them, the nearest first, so that an idle neighbour takes no share.
    """
    margins = margins_of(conditions.gradient.dtype)
    normals, side, distance = conditions.normals, conditions.side, conditions.distance

    def one_round(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        multipliers, active, rounds, _ = carry
        trial = _least_squares(conditions, active, multipliers)
        wrong = side * trial < 0
        reach = jnp.where(wrong, multipliers / (multipliers - trial), 1)
        share = jnp.where(rounds < _HASTY_ROUNDS, 1, jnp.min(reach))
        dropped = wrong & (reach <= share)
        multipliers = jnp.where(dropped, 0, multipliers + share * (trial - multipliers))
        gain = -side * (normals @ (conditions.gradient + multipliers @ normals))
        noise = margins.noise * abs(normals) @ conditions.magnitudes(multipliers)
        wanted = ~active & (distance <= margins.near) & (gain > noise) & ~jnp.any(wrong)
        nearest = jnp.maximum(jnp.min(jnp.where(wanted, distance, jnp.inf)), margins.touching)
        changed = dropped | (wanted & (distance <= 3 * nearest))
        return multipliers, active ^ changed, rounds + 1, jnp.any(changed)

    touching = (distance <= margins.touching) | (side == 0)
    first = (jnp.zeros_like(side), touching, jnp.int32(0), jnp.asarray(True))
    return jax.lax.while_loop(lambda c: c[3] & (c[2] < _ROUNDS), one_round, first)[:2]


def _least_squares(conditions: Conditions, active: Array, start: Array) -> Array:
    """The least change of the active multipliers that minimises the Lagrangian's gradient.

    A small ridge lets Cholesky pass dependent constraints; repeating the solve removes its bias.
    """
    normals = jnp.where(active[:, None], conditions.normals, 0)
    gram = normals.T @ normals
    ridge = 100 * jnp.finfo(gram.dtype).eps * jnp.max(jnp.diag(gram), initial=1)
    factor = jnp.linalg.cholesky(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype))

    def refine(_: int, multipliers: Array) -> Array:
        residual = conditions.gradient + multipliers @ normals
        return multipliers - normals @ cho_solve((factor, True), residual)

    return jax.lax.fori_loop(0, 4, refine, start)
