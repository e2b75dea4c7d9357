"""The elastic barrier problem that the interior-point method solves, and its Newton system.

Every row is ``residual = over - under`` with both parts positive and paid for, so no restoration
phase is needed and an infeasible lane converges to its least violation (Gould, Orban and Toint,
2015). Arrays are in natural coordinates, with the lanes on the last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array
from jaxminlp._presolve.oracle import Linearisation
from jaxminlp._presolve.space import Space

_PRICE = 1e3  # of violating a row by its scale, when the objective's slopes are about 1
_NO_BOUND = 1e19


class Iterate(NamedTuple):
    x: Array
    at_lower: Array  # the multipliers of the bounds
    at_upper: Array
    over: Array
    under: Array
    y: Array


class Geometry(NamedTuple):
    """How far a point is from each bound, and how far each column may matter."""

    has_lower: Array
    has_upper: Array
    below: Array  # 1 where there is no barrier
    above: Array
    reach: Array  # zero for a fixed column


class Prices(NamedTuple):
    """The limits of the multipliers, which are what ``under`` and ``over`` cost."""

    lowest: Array
    highest: Array

    def margins(self, y: Array) -> tuple[Array, Array]:
        """The multipliers of ``over >= 0`` and ``under >= 0``."""
        least = np.finfo(y.dtype).eps
        return (
            jnp.maximum(self.highest - y, least * self.highest),
            jnp.maximum(y - self.lowest, -least * self.lowest),
        )


def by_precision(array: Array, double: float, single: float) -> float:
    return double if array.dtype == np.float64 else single


def geometry_at(x: Array, lower: Array, upper: Array) -> Geometry:
    free = lower < upper
    has_lower, has_upper = free & (lower > -_NO_BOUND), free & (upper < _NO_BOUND)
    below, above = jnp.where(has_lower, x - lower, 1), jnp.where(has_upper, upper - x, 1)
    reach = jnp.minimum(upper - lower, jnp.maximum(1, abs(x)))
    return Geometry(has_lower, has_upper, below, above, reach)


def prices_of(space: Space, row_scale: Array) -> Prices:
    highest = _PRICE / row_scale
    return Prices(jnp.where(space.equality, -highest, 0), highest)


def centred(x: Array, at: Geometry, y: Array, prices: Prices, barrier: Array) -> Iterate:
    """The iterate at ``x`` and ``y`` whose complementary pairs all multiply to the barrier."""
    mu, (over_margin, under_margin) = barrier[None], prices.margins(y)
    at_lower = jnp.where(at.has_lower, mu / at.below, 0)
    at_upper = jnp.where(at.has_upper, mu / at.above, 0)
    return Iterate(x, at_lower, at_upper, mu / over_margin, mu / under_margin, y)


def duality_gap(space: Space, point: Iterate, at: Geometry, prices: Prices) -> tuple[Array, Array]:
    """The sum of the complementary products, and how many there are."""
    over_margin, under_margin = prices.margins(point.y)
    rows = jnp.where(space.is_row, point.over * over_margin + point.under * under_margin, 0)
    gap = jnp.sum(point.at_lower * at.below + point.at_upper * at.above, 0) + jnp.sum(rows, 0)
    bounds = jnp.sum(at.has_lower.astype(gap.dtype) + at.has_upper, 0)
    return gap, jnp.maximum(bounds + 2 * jnp.sum(space.is_row), 1)


def linearisation(
    point: Iterate,
    at: Geometry,
    prices: Prices,
    row_scale: Array,
    weight: Array,
    barrier: Array,
    damping: Array,
) -> Linearisation:
    """The Newton system with the bounds' multipliers and the elastic parts eliminated."""
    mu, (over_margin, under_margin) = barrier[None], prices.margins(point.y)
    proximal = (damping[None] + by_precision(mu, 1e-9, 1e-5)) / at.reach**2
    stiffness = point.at_lower / at.below + point.at_upper / at.above + proximal
    force = jnp.where(at.has_lower, mu / at.below, 0) - jnp.where(at.has_upper, mu / at.above, 0)
    # A barrier on one side alone would push a column that nothing else holds to infinity.
    lopsided = at.has_lower.astype(mu.dtype) - at.has_upper
    force -= 1e-2 * mu * lopsided / jnp.maximum(1, abs(point.x))
    give = by_precision(mu, 1e-11, 1e-5) + 1e-5 * jnp.minimum(mu, 0.1)
    return Linearisation(
        x=point.x,
        stiffness=jnp.where(at.reach > 0, stiffness, jnp.inf),
        force=force,
        multipliers=point.y,
        softness=point.over / over_margin + point.under / under_margin + give * row_scale**2,
        shift=mu / over_margin - mu / under_margin,
        weight=weight,
        smoothing=barrier,
    )


def whole_step(
    space: Space, point: Iterate, at: Geometry, prices: Prices, barrier: Array, dx: Array, dy: Array
) -> Iterate:
    """The step in every part of the iterate, from the step in ``x`` and ``y``."""
    mu, (over_margin, under_margin) = barrier[None], prices.margins(point.y)
    dx, dy = jnp.where(at.reach > 0, dx, 0), jnp.where(space.is_row, dy, 0)
    return Iterate(
        x=dx,
        at_lower=jnp.where(at.has_lower, (mu - point.at_lower * dx) / at.below - point.at_lower, 0),
        at_upper=jnp.where(at.has_upper, (mu + point.at_upper * dx) / at.above - point.at_upper, 0),
        over=jnp.where(space.is_row, (mu + point.over * dy) / over_margin - point.over, 0),
        under=jnp.where(space.is_row, (mu - point.under * dy) / under_margin - point.under, 0),
        y=dy,
    )


def step_lengths(
    space: Space, point: Iterate, at: Geometry, prices: Prices, step: Iterate, share: Array
) -> tuple[Array, Array]:
    """The primal and dual lengths that go at most a ``share`` of the way to a boundary.

    The elastic parts do not limit the step, which they would jam; `moved` clips them instead.
    """
    over_margin, under_margin = prices.margins(point.y)
    far = 10 * jnp.maximum(at.reach, 1)

    def longest(*strains: Array) -> Array:
        columns, rows = jnp.maximum(*strains[:2]), jnp.maximum(*strains[2:])
        return share / jnp.maximum(jnp.maximum(jnp.max(columns, 0), jnp.max(rows, 0)), share)

    primal = longest(
        -step.x / jnp.where(at.has_lower, at.below, far),
        step.x / jnp.where(at.has_upper, at.above, far),
        jnp.where(space.equality, 0, -step.under / point.under),
        0,
    )
    dual = longest(
        jnp.where(at.has_lower, -step.at_lower / point.at_lower, 0),
        jnp.where(at.has_upper, -step.at_upper / point.at_upper, 0),
        step.y / over_margin,
        -step.y / under_margin,
    )
    return primal, dual


def moved(point: Iterate, step: Iterate, primal: Array, dual: Array) -> Iterate:
    primal, dual = primal[None], dual[None]
    return Iterate(
        x=point.x + primal * step.x,
        at_lower=point.at_lower + dual * step.at_lower,
        at_upper=point.at_upper + dual * step.at_upper,
        over=jnp.maximum(point.over + primal * step.over, 1e-3 * point.over),
        under=jnp.maximum(point.under + primal * step.under, 1e-3 * point.under),
        y=point.y + dual * step.y,
    )
