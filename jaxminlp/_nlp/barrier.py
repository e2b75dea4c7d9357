"""The elastic barrier problem that the interior-point method solves, and its KKT system.

Every row is ``residual = over - under`` with both parts positive and penalised, so no restoration
phase is needed and an infeasible lane converges to its least violation (Gould, Orban and Toint,
2015). Arrays are in natural coordinates, with the lanes on the last axis. The objective and each
row are scaled so that their slopes are about 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array
from jaxminlp._presolve.oracle import KktSystem
from jaxminlp._presolve.space import Space


class ByPrecision(NamedTuple):
    """A threshold that has to stay above the rounding of its floats."""

    double: float
    single: float

    def of(self, array: Array) -> float:
        return self.double if array.dtype == np.float64 else self.single


_PENALTY = 1e3  # for violating a row by its scale; few multipliers of a scaled model are larger
_NO_BOUND = 1e19  # as in Ipopt
_PRIMAL_REGULARISATION = ByPrecision(1e-9, 1e-5)  # gives a column without curvature a pivot
_DUAL_REGULARISATION = ByPrecision(1e-11, 1e-5)  # and dependent rows
_DUAL_REGULARISATION_PER_BARRIER, _ITS_LARGEST_BARRIER = 1e-5, 0.1  # more, far from the answer
# A barrier on one side alone would push a column that nothing else holds to infinity.
_ONE_SIDED_DAMPING = 1e-2
_LONGEST_STEP = 10  # reaches, towards a side without a bound
_LEAST_ELASTIC_SHARE = 1e-3  # of an elastic part that a step leaves


class Iterate(NamedTuple):
    x: Array
    at_lower: Array  # the multipliers of the bounds
    at_upper: Array
    over: Array
    under: Array
    y: Array


class Distances(NamedTuple):
    """How far a point is from each bound, and how far each column may matter."""

    has_lower: Array
    has_upper: Array
    below: Array  # 1 where there is no barrier
    above: Array
    size: Array  # of the column's value, and at least its unit
    reach: Array  # zero for a fixed column


class PenaltyWeights(NamedTuple):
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


def distances_at(space: Space, x: Array, lower: Array, upper: Array) -> Distances:
    free = lower < upper
    has_lower, has_upper = free & (lower > -_NO_BOUND), free & (upper < _NO_BOUND)
    below, above = jnp.where(has_lower, x - lower, 1), jnp.where(has_upper, upper - x, 1)
    size = jnp.maximum(space.unit, abs(x))
    return Distances(has_lower, has_upper, below, above, size, jnp.minimum(upper - lower, size))


def penalty_weights(space: Space, row_scale: Array) -> PenaltyWeights:
    highest = _PENALTY / row_scale
    return PenaltyWeights(jnp.where(space.equality, -highest, 0), highest)


def _barrier_slopes(at: Distances, barrier: Array) -> tuple[Array, Array]:
    return (
        jnp.where(at.has_lower, barrier[None], 0) / at.below,
        jnp.where(at.has_upper, barrier[None], 0) / at.above,
    )


def centred(x: Array, at: Distances, y: Array, weights: PenaltyWeights, barrier: Array) -> Iterate:
    """The iterate at ``x`` and ``y`` whose complementary pairs all multiply to the barrier."""
    over, under = (barrier[None] / margin for margin in weights.margins(y))
    return Iterate(x, *_barrier_slopes(at, barrier), over, under, y)


def duality_gap(
    space: Space, point: Iterate, at: Distances, weights: PenaltyWeights
) -> tuple[Array, Array]:
    """The sum of the complementary products, and how many there are."""
    over_margin, under_margin = weights.margins(point.y)
    rows = (point.over * over_margin + point.under * under_margin) * space.is_row
    gap = jnp.sum(point.at_lower * at.below + point.at_upper * at.above, 0) + jnp.sum(rows, 0)
    bounds = jnp.sum(at.has_lower.astype(gap.dtype) + at.has_upper, 0)
    return gap, jnp.maximum(bounds + 2 * jnp.sum(space.is_row), 1)


def kkt_system(
    point: Iterate,
    at: Distances,
    weights: PenaltyWeights,
    row_scale: Array,
    objective_weight: Array,
    barrier: Array,
    inertia_correction: Array,
) -> KktSystem:
    """The Newton system with the bounds' multipliers and the elastic parts eliminated."""
    mu, (over_margin, under_margin) = barrier[None], weights.margins(point.y)
    # This is infinite for a fixed column, whose reach is zero.
    proximal = (inertia_correction[None] + _PRIMAL_REGULARISATION.of(mu)) / at.reach**2
    from_lower, from_upper = _barrier_slopes(at, barrier)
    one_sided = at.has_lower.astype(mu.dtype) - at.has_upper
    regularisation = _DUAL_REGULARISATION_PER_BARRIER * jnp.minimum(mu, _ITS_LARGEST_BARRIER)
    regularisation = (regularisation + _DUAL_REGULARISATION.of(mu)) * row_scale**2
    return KktSystem(
        x=point.x,
        reach=at.reach,
        primal_diagonal=point.at_lower / at.below + point.at_upper / at.above + proximal,
        primal_side=from_lower - from_upper - _ONE_SIDED_DAMPING * mu * (one_sided / at.size),
        multipliers=point.y,
        dual_diagonal=point.over / over_margin + point.under / under_margin + regularisation,
        dual_side=mu / over_margin - mu / under_margin,
        weight=objective_weight,
        smoothing=barrier,
        mirror=jnp.ones_like(barrier),
    )


def whole_step(
    space: Space,
    point: Iterate,
    at: Distances,
    weights: PenaltyWeights,
    barrier: Array,
    dx: Array,
    dy: Array,
) -> Iterate:
    """The step in every part of the iterate, from the step in ``x`` and ``y``."""
    mu, (over_margin, under_margin) = barrier[None], weights.margins(point.y)
    from_lower, from_upper = _barrier_slopes(at, barrier)
    dx, dy = jnp.where(at.reach > 0, dx, 0), jnp.where(space.is_row, dy, 0)
    return Iterate(
        x=dx,
        at_lower=from_lower - point.at_lower - point.at_lower / at.below * dx,
        at_upper=from_upper - point.at_upper + point.at_upper / at.above * dx,
        over=mu / over_margin - point.over + point.over / over_margin * dy,
        under=mu / under_margin - point.under - point.under / under_margin * dy,
        y=dy,
    )


def step_lengths(
    space: Space,
    point: Iterate,
    at: Distances,
    weights: PenaltyWeights,
    step: Iterate,
    share: Array,
) -> tuple[Array, Array]:
    """The primal and dual lengths that go at most a ``share`` of the way to a boundary.

    The elastic parts do not limit the step, which they would jam; `moved` clips them instead.
    """
    over_margin, under_margin = weights.margins(point.y)
    far = _LONGEST_STEP * at.size

    def longest(columns: Array, rows: Array) -> Array:
        """Each entry is the part of the way to its boundary that a whole step goes, negated."""
        return share / jnp.maximum(-jnp.minimum(jnp.min(columns, 0), jnp.min(rows, 0)), share)

    down, up = jnp.where(at.has_lower, at.below, far), jnp.where(at.has_upper, at.above, far)
    primal = longest(
        step.x / jnp.where(step.x < 0, down, -up),
        jnp.where(space.is_row & ~space.equality, step.under / point.under, 0),
    )
    dual = longest(
        jnp.minimum(
            jnp.where(at.has_lower, step.at_lower / point.at_lower, 0),
            jnp.where(at.has_upper, step.at_upper / point.at_upper, 0),
        ),
        step.y / jnp.where(step.y < 0, under_margin, -over_margin),
    )
    return primal, dual


def moved(point: Iterate, step: Iterate, primal: Array, dual: Array) -> Iterate:
    primal, dual = primal[None], dual[None]
    return Iterate(
        x=point.x + primal * step.x,
        at_lower=point.at_lower + dual * step.at_lower,
        at_upper=point.at_upper + dual * step.at_upper,
        over=jnp.maximum(point.over + primal * step.over, _LEAST_ELASTIC_SHARE * point.over),
        under=jnp.maximum(point.under + primal * step.under, _LEAST_ELASTIC_SHARE * point.under),
        y=point.y + dual * step.y,
    )
