"""Lagrange multipliers at a point, with the discrete variables held fixed."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, namespace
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
_RIDGE = 100  # rounding errors on the diagonal
_REFINEMENTS = {"float32": 4, "float64": 2}  # solves that remove the ridge's bias
_SIZE_MARGIN = 10  # a size is this many times the least that the model shows, so 1 stays if it fits
STEEPEST = 1e15  # a graph gives a large number for an infinite slope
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


def estimate_on_host(flat: Flat, x: np.ndarray) -> tuple[Array, Array] | None:
    """`estimate` without compiling, for a model that is a graph and is smooth at the point."""
    if flat.trace.expressions is None or len(continuous(flat)) == 0:
        return None
    x = flat.layout.to_natural(x)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        jacobian = flat.trace.expressions.jacobian_at(x)
        if np.all(abs(jacobian) < STEEPEST):
            jacobian[0] *= flat.trace.sign
            return by_row_and_column(flat, _fit_to(flat, x, jacobian).multipliers)
    return None


def fit(flat: Flat, x: Array) -> Fit:
    """The multipliers at a natural point, which need not lie exactly on its active constraints."""
    columns, m = continuous(flat), flat.row_count
    if len(columns) == 0:
        none = jnp.zeros(m + flat.size, bool)
        return Fit(jnp.zeros(m, flat.dtype), none[:m], none[:0], none[m:], x[:0])
    # An infinite derivative spoils its whole column in reverse mode, and its whole row in forward
    # mode. Each mode therefore mends the other.
    first, *others = (mode(stacked, 1)(flat, x) for mode in modes(flat) or [jax.jacfwd])
    return _fit_to(flat, x, jnp.where(jnp.isnan(first), others[0], first) if others else first)


def _values(flat: Flat, x: Array) -> tuple[Array, Array]:
    is_on_host = flat.trace.expressions is not None and isinstance(x, np.ndarray)
    return flat.trace.values_and_shared(x, ())[:2] if is_on_host else flat.natural_values(x)


def _fit_to(flat: Flat, x: Array, whole: Array) -> Fit:
    """From the (1 + m, n) Jacobian of the objective and the rows."""
    xp, columns, m = namespace(x, whole), continuous(flat), flat.row_count
    fun, rows = _values(flat, x)
    jacobian = whole[:, columns]
    finite = xp.isfinite(jacobian)
    slack = xp.minimum(rows - flat.row_lower, flat.row_upper - rows)
    binding = xp.append(True, slack <= flat.tolerance)
    singular = xp.any(~finite & binding[:, None], axis=0)
    usable = xp.where(finite & ~singular[None], jacobian, 0)
    scales = _sizes(flat, x, fun, slack, usable[1:])
    conditions = conditions_at(flat, x, rows, usable, scales)
    scaled, active = signed_least_squares(conditions, _least_squares)
    multipliers = scaled / conditions.norms
    weights = xp.append(1, multipliers[:m])[:, None]
    slope = xp.sum(xp.where(weights != 0, weights * jacobian, 0), axis=0)
    held = singular & (conditions.distance[m:] <= thresholds(flat.dtype).active)
    multipliers = xp.append(multipliers[:m], xp.where(held, -slope, multipliers[m:]))
    multipliers = xp.where(xp.isnan(fun) | xp.any(xp.isnan(rows)), xp.nan, multipliers)
    return Fit(multipliers, active, singular, ~xp.all(xp.isfinite(whole), axis=0), scales)


def _sizes(flat: Flat, x: Array, fun: Array, slack: Array, jacobian: Array) -> Array:
    """(c,) the size of each continuous variable, in whatever unit it is written.

    That is the larger of ``abs(x)`` and 1, within its range, unless the model shows another. A
    value alone cannot: 1e-9 may be a capacitance, or a search's way of saying 0.
    """
    xp, columns, margins = namespace(x, jacobian), continuous(flat), thresholds(flat.dtype)
    lower, at, upper = flat.lower[columns], x[columns], flat.upper[columns]
    width, least = xp.where(upper > lower, upper - lower, xp.inf), xp.clip(0, lower, upper)

    def moved(column: Array, to: Array) -> tuple[Array, Array]:
        fun, rows = _values(flat, xp.where(np.arange(flat.size) == column, to, x))
        return fun, flat.judge(fun, rows).feasible

    if xp is np:
        funs, is_feasible = map(np.array, zip(*map(moved, columns, least), strict=True))
    else:
        funs, is_feasible = jax.vmap(moved)(columns, least)
    rise = funs - fun

    # Where zero is feasible and as good, what is left of x is the error of a search in its range.
    spare = is_feasible & (rise <= margins.active * abs(fun))
    spare &= (abs(at - least) <= margins.dependent * width) & (width < NO_BOUND)
    size = xp.maximum(xp.maximum(abs(at), 1), xp.where(spare, abs(at - least), 0) / margins.active)
    # A small value that the objective needs is no error, nor is a small move that fills a row.
    by_objective = xp.where((rise <= margins.near * abs(fun)) | (at == least), xp.inf, abs(at))
    terms = abs(jacobian) @ abs(at) + abs(slack)
    tells = (margins.near * terms > flat.tolerance)[:, None] & (jacobian != 0)
    by_rows = xp.min(terms[:, None] / abs(jacobian), axis=0, where=tells, initial=xp.inf)
    size = xp.minimum(xp.minimum(size, width), _SIZE_MARGIN * xp.minimum(by_objective, by_rows))
    return xp.maximum(size, _RESOLUTION * xp.finfo(flat.dtype).eps / margins.active * abs(at))


def signed_least_squares(
    conditions: Conditions, solve: Callable[..., Array], most_rounds: int = _ROUNDS
) -> tuple[Array, Array]:
    """The active-set method of Lawson and Hanson (1974), moving many constraints at a time.

    It starts from the constraints that touch the point. Those that are only near come in as the
    gradient needs them, the nearest first, so that an idle neighbour takes no share.
    """
    xp, margins = namespace(conditions), thresholds(conditions.gradient.dtype)
    normals, side, distance = conditions.normals, conditions.side, conditions.distance

    def one_round(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        multipliers, active, rounds, _ = carry
        trial = solve(conditions, active, multipliers)
        wrong = side * trial < 0
        reach = xp.where(wrong, multipliers / (multipliers - trial), 1)
        share = xp.where(rounds < _BLOCK_ROUNDS, 1, xp.min(reach))
        dropped = wrong & (reach <= share)
        multipliers = xp.where(dropped, 0, multipliers + share * (trial - multipliers))
        gain = -side * (normals @ (conditions.gradient + multipliers @ normals))
        noise = margins.noise * abs(normals) @ conditions.magnitudes(multipliers)
        wanted = ~active & (distance <= margins.near) & (gain > noise) & ~xp.any(wrong)
        nearest = xp.maximum(xp.min(xp.where(wanted, distance, xp.inf)), margins.active)
        changed = dropped | (wanted & (distance <= _PEERS * nearest))
        return multipliers, active ^ changed, rounds + 1, xp.any(changed)

    touching = (distance <= margins.active) | (side == 0)
    first = (xp.zeros_like(side), touching, np.int32(0), np.True_)
    return _while(lambda c: c[3] & (c[2] < most_rounds), one_round, first, conditions)[:2]


def _while(goes_on: Callable, body: Callable, carry: tuple, reads: Array) -> tuple:
    if namespace(carry, reads) is not np:
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def _least_squares(conditions: Conditions, active: Array, start: Array) -> Array:
    """The least change of the active multipliers that minimises the Lagrangian's gradient.

    A small ridge lets Cholesky pass dependent constraints; repeating the solve removes its bias.
    """
    xp = namespace(conditions, active)
    normals = xp.where(active[:, None], conditions.normals, 0)
    gram = normals.T @ normals
    ridge = _RIDGE * xp.finfo(gram.dtype).eps * xp.max(xp.diag(gram), initial=1)
    factor = xp.linalg.cholesky(gram + ridge * xp.eye(len(gram), dtype=gram.dtype))

    inverse = np.linalg.inv(factor) if xp is np else None

    def solve(side: Array) -> Array:
        if inverse is None:
            return jax.scipy.linalg.cho_solve((factor, True), side)
        return inverse.T @ (inverse @ side)

    def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, carry[1] - normals @ solve(conditions.gradient + carry[1] @ normals)

    count = _REFINEMENTS[gram.dtype.name]
    return _while(lambda c: c[0] < count, refine, (np.int32(0), start), conditions)[1]
