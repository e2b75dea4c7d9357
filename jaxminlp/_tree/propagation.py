"""Tighten the bounds of nodes, in index coordinates and with the lanes on the last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._model.arrays import Array, stored
from jaxminlp._nlp.barrier import by_precision
from jaxminlp._presolve.oracle import Propagator
from jaxminlp._presolve.space import Space

_ROOT_ROUNDS = 30


class Narrowed(NamedTuple):
    lower: Array
    upper: Array
    is_empty: Array
    changed: Array  # a discrete bound moved, or a real one moved far, so another round may pay


def narrow(
    space: Space, propagator: Propagator, lower: Array, upper: Array, slack: Array, cutoff: Array
) -> Narrowed:
    """One round over every row, each widened by its (m, 1) ``slack``."""
    found = propagator.narrow(space.natural(lower), space.natural(upper), slack, cutoff)
    low, high = space.indexed(found[0]), space.indexed(found[1])
    # Rounding errors must neither cut off a whole number nor cross the bounds of a fixed column.
    noise = by_precision(low, 1e-9, 1e-5)
    low_noise, high_noise = (noise * (100 + abs(jnp.nan_to_num(end))) for end in (low, high))
    low = jnp.where(space.discrete, jnp.ceil(low - low_noise), low)
    high = jnp.where(space.discrete, jnp.floor(high + high_noise), high)
    low, high = stored((jnp.where(low > lower, low, lower), jnp.where(high < upper, high, upper)))
    is_crossed = (low - high > jnp.minimum(low_noise, high_noise)) | (low == jnp.inf)
    is_empty = jnp.any(is_crossed | (high == -jnp.inf), 0) | jnp.any(lower > upper, 0)
    low = jnp.minimum(low, upper)
    high = jnp.maximum(high, low)
    width, old_width = high - low, upper - lower
    shrank = jnp.where(space.discrete, width < old_width, (width < old_width / 2) & (width > 1e-6))
    is_unmeetable = found[2] & bool(by_precision(low, True, False))
    return Narrowed(low, high, is_empty | is_unmeetable, jnp.any(shrank, 0))


def presolve(space: Space, propagator: Propagator) -> tuple[Array, Array, Array]:
    """The bounds that the rows imply, and whether they prove the space empty.

    The rows are widened by their tolerances, so no point that would count as feasible is lost.
    """
    no_cutoff = jnp.full(1, jnp.inf, space.lower.dtype)

    def one_round(carry: tuple[Narrowed, Array]) -> tuple[Narrowed, Array]:
        (lower, upper, *_), rounds = carry
        new = narrow(space, propagator, lower, upper, space.tolerance, no_cutoff)
        return new._replace(
            changed=jnp.any((new.lower > lower) | (new.upper < upper), 0)
        ), rounds + 1

    def goes_on(carry: tuple[Narrowed, Array]) -> Array:
        return carry[0].changed[0] & ~carry[0].is_empty[0] & (carry[1] < _ROOT_ROUNDS)

    first = Narrowed(space.lower, space.upper, jnp.zeros(1, bool), jnp.ones(1, bool))
    found, _ = jax.lax.while_loop(goes_on, one_round, (first, jnp.int32(0)))
    # An empty problem keeps its bounds, within which the least violation is then sought.
    is_empty = found.is_empty[0]
    lower = jnp.where(is_empty, space.lower, found.lower)
    upper = jnp.where(is_empty, space.upper, found.upper)
    return lower, upper, is_empty
