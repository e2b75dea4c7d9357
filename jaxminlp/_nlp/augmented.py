"""The augmented Lagrangian of Nema et al. (2009), eqs. 2 to 7, on flat rows.

Rows are ``lower <= row <= upper`` with one signed multiplier, which covers the paper's
inequalities and equalities alike. The objective is minimised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import reversible_values
from jaxminlp._model.flat import Flat
from jaxminlp._nlp.quasi_newton import is_blocked


class Weights(NamedTuple):
    multipliers: Array  # (m,) positive at an upper limit, negative at a lower one
    penalties: Array  # (m,) positive


class PenaltyRule(NamedTuple):
    growth: Array | float
    shrink: Array | float
    tolerance: Array
    floor: Array
    ceiling: Array


def residuals(flat: Flat, rows: Array, weights: Weights) -> Array:
    """(m,) the beta of eq. 3: zero only where a row holds and its multiplier fits it."""
    slack = -weights.multipliers / (2 * weights.penalties)
    above, below = rows - flat.row_upper, rows - flat.row_lower
    # Written so that a NaN row gives NaN, and an equality has its whole derivative at a tie.
    return jnp.where(above < slack, jnp.where(below < slack, below, slack), above)


def value(flat: Flat, x: Array, weights: Weights) -> tuple[Array, tuple[Array, Array]]:
    """Eq. 2 at a point in natural coordinates, then the objective and the (m,) rows."""
    fun, rows = reversible_values(flat, x)
    beta = residuals(flat, rows, weights)
    return fun + beta @ (weights.multipliers + weights.penalties * beta), (fun, rows)


def next_multipliers(flat: Flat, rows: Array, weights: Weights) -> Array:
    """Eq. 4, arranged so that the multiplier of a slack row is exactly zero."""
    multipliers, penalties = weights

    def beyond(limit: Array) -> Array:
        return multipliers + 2 * penalties * (rows - jnp.where(jnp.isfinite(limit), limit, 0))

    above, below = beyond(flat.row_upper), beyond(flat.row_lower)
    below = jnp.where(jnp.isfinite(flat.row_lower) & ~(below > 0), below, 0)
    return jnp.where(jnp.isfinite(flat.row_upper) & ~(above < 0), above, below)


def next_penalties(flat: Flat, rows: Array, penalties: Array, rule: PenaltyRule) -> Array:
    """Eq. 5, between limits: the paper's rule drives a slack row's penalty to zero."""
    holds = jnp.maximum(rows - flat.row_upper, flat.row_lower - rows) <= rule.tolerance
    return clipped(penalties * jnp.where(holds, rule.shrink, rule.growth), rule.floor, rule.ceiling)


def optimality(
    flat: Flat, x: Array, on_rows: Array, on_bounds: Array | None, moving: Array
) -> tuple[Array, Array]:
    """The largest error in eq. 7 and in feasibility, over the (n,) ``moving`` variables.

    Also the (n,) multipliers with which the bounds that ``x`` rests on cancel the gradient.
    """
    (fun, rows), pull_back = jax.vjp(lambda x: reversible_values(flat, x), x)
    (slope,), bounds = pull_back((jnp.ones_like(fun), on_rows)), flat.natural_bounds
    on_bounds = -slope if on_bounds is None else on_bounds
    errors = [
        jnp.where(moving & (slope != -on_bounds), slope + on_bounds, 0),  # both may be infinite
        _complementarity(x, *bounds, jnp.where(moving, on_bounds, 0)),
        _complementarity(rows, *flat.limits, on_rows),
    ]
    cancelling = jnp.where(moving & is_blocked(x, slope, *bounds), -slope, 0)
    return jnp.max(jnp.abs(jnp.concatenate(errors))), cancelling


def _complementarity(values: Array, lower: Array, upper: Array, multipliers: Array) -> Array:
    """Zero only for a value within its limits, whose multiplier pushes at a limit that it meets."""
    return jnp.clip(-multipliers, values - upper, values - lower)


def clipped(x: Array, lower: Array, upper: Array) -> Array:
    """The projection on the bounds; unlike ``jnp.clip``, it does not halve a derivative on one."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
