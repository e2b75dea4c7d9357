"""Lagrange multipliers at a point, with the discrete variables held fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import modes, stacked
from jaxminlp._model.flat import NO_BOUND, Flat
from jaxminlp._nlp.conditions import (
    Conditions,
    by_row_and_column,
    conditions_at,
    continuous,
    thresholds,
)

_BLOCK_ROUNDS = 8  # in these every multiplier of the wrong sign is dropped at once, which may cycle
_ROUNDS = 200  # far more than the rounds after those need; a guard against rounding
_PEERS = 3  # constraints within this many times the nearest one's distance enter with it
_RIDGE, _REFINEMENTS = 100, 4  # rounding errors on the diagonal, and solves that remove their bias
_SIZE_MARGIN = 10  # a size is this many times the least that the model shows, so 1 stays if it fits
_RESOLUTION = 8  # rounding errors of a variable that must count as no distance


class Fit(NamedTuple):
    """The multipliers that best meet the conditions at a point, over its k constraints."""

    multipliers: Array  # (k,) not finite on the bound of a singular column
    active: Array  # (k,)
    singular: Array  # (c,) the objective or a nearby row has no finite derivative in this column
    cusp: Array  # (n,) the objective or any row has none
    scales: Array  # (c,) the size of each column


def estimate(flat: Flat, x: Array) -> tuple[Array, Array]:
    """Least-squares (m,) row and (n,) bound multipliers, for the objective as minimised."""
    return by_row_and_column(flat, fit(flat, flat.layout.to_natural(x)).multipliers)


def fit(flat: Flat, x: Array) -> Fit:
    """The multipliers at a natural point, which need not lie exactly on its active constraints."""
    columns, m = continuous(flat), flat.row_count
    if len(columns) == 0:
        none = jnp.zeros(m + flat.size, bool)
        return Fit(jnp.zeros(m, flat.dtype), none[:m], none[:0], none[m:], x[:0])
    fun, rows = flat.natural_values(x)
    # An infinite derivative spoils its whole column in reverse mode, and its whole row in forward
    # mode. Each mode therefore mends the other.
    first, *others = (mode(stacked, 1)(flat, x) for mode in modes(flat) or [jax.jacfwd])
    whole = jnp.where(jnp.isnan(first), others[0], first) if others else first
    jacobian = whole[:, columns]
    finite = jnp.isfinite(jacobian)
    slack = jnp.minimum(rows - flat.row_lower, flat.row_upper - rows)
    binding = jnp.append(True, slack <= flat.tolerance)
    singular = jnp.any(~finite & binding[:, None], axis=0)
    usable = jnp.where(finite & ~singular[None], jacobian, 0)
    scales = _sizes(flat, x, fun, slack, usable[1:])
    conditions = conditions_at(flat, x, rows, usable, scales)
    scaled, active = _signed_least_squares(conditions)
    multipliers = scaled / conditions.norms
    weights = jnp.append(1, multipliers[:m])[:, None]
    slope = jnp.sum(jnp.where(weights != 0, weights * jacobian, 0), axis=0)
    held = singular & (conditions.distance[m:] <= thresholds(flat.dtype).active)
    multipliers = multipliers.at[m:].set(jnp.where(held, -slope, multipliers[m:]))
    multipliers = jnp.where(jnp.isnan(fun) | jnp.any(jnp.isnan(rows)), jnp.nan, multipliers)
    return Fit(multipliers, active, singular, ~jnp.all(jnp.isfinite(whole), axis=0), scales)


def _sizes(flat: Flat, x: Array, fun: Array, slack: Array, jacobian: Array) -> Array:
    """(c,) the size of each continuous variable, in whatever unit it is written.

    That is the larger of ``abs(x)`` and 1, within its range, unless the model shows another. A
    value alone cannot: 1e-9 may be a capacitance, or a search's way of saying 0.
    """
    columns, margins = continuous(flat), thresholds(flat.dtype)
    lower, at, upper = flat.lower[columns], x[columns], flat.upper[columns]
    width, least = jnp.where(upper > lower, upper - lower, jnp.inf), jnp.clip(0, lower, upper)
    funs, rows = jax.vmap(lambda j, to: flat.natural_values(x.at[j].set(to)))(columns, least)
    rise = funs - fun

    # Where zero is feasible and as good, what is left of x is the error of a search in its range.
    spare = jax.vmap(flat.judge)(funs, rows).feasible & (rise <= margins.active * abs(fun))
    spare &= (abs(at - least) <= margins.dependent * width) & (width < NO_BOUND)
    size = jnp.maximum(
        jnp.maximum(abs(at), 1), jnp.where(spare, abs(at - least), 0) / margins.active
    )
    # A small value that the objective needs is no error, nor is a small move that fills a row.
    by_objective = jnp.where((rise <= margins.near * abs(fun)) | (at == least), jnp.inf, abs(at))
    terms = abs(jacobian) @ abs(at) + abs(slack)
    tells = (margins.near * terms > flat.tolerance)[:, None] & (jacobian != 0)
    by_rows = jnp.min(terms[:, None] / abs(jacobian), axis=0, where=tells, initial=jnp.inf)
    size = jnp.minimum(jnp.minimum(size, width), _SIZE_MARGIN * jnp.minimum(by_objective, by_rows))
    return jnp.maximum(size, _RESOLUTION * jnp.finfo(flat.dtype).eps / margins.active * abs(at))


def _signed_least_squares(conditions: Conditions) -> tuple[Array, Array]:
    """The active-set method of Lawson and Hanson (1974), moving many constraints at a time.

    It starts from the constraints that touch the point. Those that are only near come in as the
    gradient needs them, the nearest first, so that an idle neighbour takes no share.
    """
    margins = thresholds(conditions.gradient.dtype)
    normals, side, distance = conditions.normals, conditions.side, conditions.distance

    def one_round(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        multipliers, active, rounds, _ = carry
        trial = _least_squares(conditions, active, multipliers)
        wrong = side * trial < 0
        reach = jnp.where(wrong, multipliers / (multipliers - trial), 1)
        share = jnp.where(rounds < _BLOCK_ROUNDS, 1, jnp.min(reach))
        dropped = wrong & (reach <= share)
        multipliers = jnp.where(dropped, 0, multipliers + share * (trial - multipliers))
        gain = -side * (normals @ (conditions.gradient + multipliers @ normals))
        noise = margins.noise * abs(normals) @ conditions.magnitudes(multipliers)
        wanted = ~active & (distance <= margins.near) & (gain > noise) & ~jnp.any(wrong)
        nearest = jnp.maximum(jnp.min(jnp.where(wanted, distance, jnp.inf)), margins.active)
        changed = dropped | (wanted & (distance <= _PEERS * nearest))
        return multipliers, active ^ changed, rounds + 1, jnp.any(changed)

    touching = (distance <= margins.active) | (side == 0)
    first = (jnp.zeros_like(side), touching, jnp.int32(0), jnp.asarray(True))
    return jax.lax.while_loop(lambda c: c[3] & (c[2] < _ROUNDS), one_round, first)[:2]


def _least_squares(conditions: Conditions, active: Array, start: Array) -> Array:
    """The least change of the active multipliers that minimises the Lagrangian's gradient.

    A small ridge lets Cholesky pass dependent constraints; repeating the solve removes its bias.
    """
    normals = jnp.where(active[:, None], conditions.normals, 0)
    gram = normals.T @ normals
    ridge = _RIDGE * jnp.finfo(gram.dtype).eps * jnp.max(jnp.diag(gram), initial=1)
    factor = jnp.linalg.cholesky(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype))

    def refine(_: int, multipliers: Array) -> Array:
        residual = conditions.gradient + multipliers @ normals
        return multipliers - normals @ cho_solve((factor, True), residual)

    return jax.lax.fori_loop(0, _REFINEMENTS, refine, start)
