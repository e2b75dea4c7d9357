"""Tighten the bounds of nodes, in index coordinates and with the lanes on the last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._model.arrays import Array, stored
from jaxminlp._nlp.barrier import ByPrecision
from jaxminlp._presolve.oracle import Propagator
from jaxminlp._presolve.space import Space

_ROOT_ROUNDS = 30
# Rounding must neither cut off a whole number nor cross the bounds of a fixed column. It is taken
# to be this share of a bound, or of _NOISY_UNITS of the column's unit if that is more.
_NOISE, _NOISY_UNITS = ByPrecision(1e-9, 1e-5), 100
_THIN = 1e-6  # of a column's unit; to halve a narrower range is not worth another round


class Box(NamedTuple):
    lower: Array
    upper: Array
    is_empty: Array
    changed: Array  # a discrete bound moved, or a real one moved far, so another round may pay


def tighten(
    space: Space, propagator: Propagator, lower: Array, upper: Array, slack: Array, cutoff: Array
) -> Box:
    """One round over every row, each widened by its (m, 1) ``slack``."""
    *ends, is_unmet = propagator.tighten(space.natural(lower), space.natural(upper), slack, cutoff)
    low, high = map(space.indexed, ends)
    least, share = _NOISY_UNITS * space.unit, _NOISE.of(low)
    low_noise, high_noise = (share * (least + abs(end)) for end in (low, high))
    low = jnp.where(space.discrete, jnp.ceil(low - low_noise), low)
    high = jnp.where(space.discrete, jnp.floor(high + high_noise), high)
    # Written so that an end that is NaN changes nothing.
    low, high = stored((jnp.where(low > lower, low, lower), jnp.where(high < upper, high, upper)))
    overlap = high - low + share * (least + jnp.minimum(abs(low), abs(high)))
    is_empty = jnp.any((overlap < 0) | (low == jnp.inf) | (high == -jnp.inf) | (lower > upper), 0)
    low = jnp.minimum(low, upper)
    high = jnp.maximum(high, low)
    width, old_width = high - low, upper - lower
    shrank = width < old_width * jnp.where(space.discrete, 1, 0.5).astype(width.dtype)
    shrank &= width > jnp.where(space.discrete, -1, _THIN * space.unit)
    is_exact = low.dtype == jnp.float64
    return Box(low, high, is_empty | (is_unmet & is_exact), jnp.any(shrank, 0))


def tighten_root(space: Space, propagator: Propagator) -> Box:
    """The bounds that the rows imply, and whether they prove the space empty.

    The rows are widened by their tolerances, so no point that would count as feasible is lost.
    """
    no_cutoff = jnp.full(1, jnp.inf, space.lower.dtype)

    def one_round(carry: tuple[Box, Array]) -> tuple[Box, Array]:
        old, rounds = carry
        new = tighten(space, propagator, old.lower, old.upper, space.tolerance, no_cutoff)
        changed = jnp.any((new.lower > old.lower) | (new.upper < old.upper), 0)
        return new._replace(changed=changed), rounds + 1

    def goes_on(carry: tuple[Box, Array]) -> Array:
        return carry[0].changed[0] & ~carry[0].is_empty[0] & (carry[1] < _ROOT_ROUNDS)

    first = Box(space.lower, space.upper, jnp.zeros(1, bool), jnp.ones(1, bool))
    found, _ = jax.lax.while_loop(goes_on, one_round, (first, jnp.int32(0)))
    # An empty problem keeps its bounds, within which the least violation is then sought.
    is_empty = found.is_empty[0]
    lower = jnp.where(is_empty, space.lower, found.lower)
    return Box(lower, jnp.where(is_empty, space.upper, found.upper), is_empty, found.changed[0])
