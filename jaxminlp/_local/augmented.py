"""The augmented Lagrangian of Nema et al. (2009), eqs. 2 to 7, on flat rows.

Rows are ``lower <= row <= upper`` with one signed multiplier, which covers the paper's
inequalities and equalities alike. The objective is minimised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat


class Weights(NamedTuple):
    multipliers: Array  # (m,) positive at an upper limit, negative at a lower one
    penalties: Array  # (m,) positive


def residuals(flat: Flat, rows: Array, weights: Weights) -> Array:
    """(m,) the beta of eq. 3: zero only where a row holds and its multiplier fits it."""
    slack = -weights.multipliers / (2 * weights.penalties)
    above, below = rows - flat.row_upper, rows - flat.row_lower
    # Written so that a NaN row gives NaN, and an equality has its whole derivative at a tie.
    return jnp.where(above < slack, jnp.where(below < slack, below, slack), above)


def value(flat: Flat, x: Array, weights: Weights) -> tuple[Array, tuple[Array, Array]]:
    """Eq. 2 at a point in natural coordinates, then the objective and the (m,) rows."""
    fun, rows = flat.natural_values(x)
    beta = residuals(flat, rows, weights)
    return fun + beta @ (weights.multipliers + weights.penalties * beta), (fun, rows)


def value_and_gradient(
    flat: Flat, x: Array, weights: Weights
) -> tuple[tuple[Array, tuple[Array, Array]], Array]:
    """`value`, and its gradient: that of the plain Lagrangian at the `next_multipliers`."""
    return jax.value_and_grad(value, argnums=1, has_aux=True)(flat, x, weights)


def next_multipliers(flat: Flat, rows: Array, weights: Weights) -> Array:
    """Eq. 4, arranged so that the multiplier of a slack row is exactly zero."""
    multipliers, penalties = weights

    def beyond(limit: Array) -> Array:
        return multipliers + 2 * penalties * (rows - jnp.where(jnp.isfinite(limit), limit, 0))

    above, below = beyond(flat.row_upper), beyond(flat.row_lower)
    below = jnp.where(jnp.isfinite(flat.row_lower) & ~(below > 0), below, 0)
    return jnp.where(jnp.isfinite(flat.row_upper) & ~(above < 0), above, below)


def next_penalties(
    penalties: Array, violated: Array, growth: Array, shrink: Array, floor: Array, ceiling: Array
) -> Array:
    """Eq. 5, between limits: the paper's rule drives a slack row's penalty to zero."""
    return jnp.clip(penalties * jnp.where(violated, growth, shrink), floor, ceiling)


def complementarity(values: Array, lower: Array, upper: Array, multipliers: Array) -> Array:
    """The second line of eq. 7 and feasibility in one number each, which is zero if both hold."""
    return jnp.abs(jnp.clip(-multipliers, values - upper, values - lower))
