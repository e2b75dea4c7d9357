"""Whether a point is a regular optimum, and the linear algebra of its derivatives.

Newton's method on the optimality conditions (Nocedal and Wright 2006, section 18.1) carries the
point to the optimum beside it. That gives derivatives all their digits whatever found the point,
and is the one test of stationarity that needs no scale for the gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import modes, stacked
from jaxminlp._model.flat import Flat
from jaxminlp._nlp.conditions import (
    Conditions,
    conditions_at,
    continuous,
    thresholds,
    with_continuous,
)
from jaxminlp._nlp.multipliers import Fit
from jaxminlp._nlp.sweep import partial_inverse, split

_NEWTON_STEPS = 4  # at most: two to mend the active set, one to converge, one to confirm
_STEADY = 0.1  # the share by which the last step may change the inverse of the reduced Hessian
_SLOPE_MARGIN = 10  # a value may change this many times as fast as its slope says


class Newton(NamedTuple):
    """The factored conditions at one iterate; matrices are scaled as in `Conditions`."""

    x: Array  # (n,)
    values: Array  # (1 + m,)
    conditions: Conditions
    active: Array  # (k,) the constraints held as equalities
    hessian: Array  # (c, c) of the Lagrangian
    pseudoinverse: Array  # (c, k) of the active normals
    tangents: Array  # (c, c) whose nonzero columns span the moves that keep them active
    reduced_inverse: Array  # (c, c) the inverse of the Hessian along these moves
    definite: Array  # all is finite, and the Hessian is positive along them

    def solve(self, gradient: Array, gaps: Array) -> tuple[Array, Array]:
        """The changes of x and the multipliers that cancel a (c,) gradient and (k,) gaps."""
        normal = -self.pseudoinverse @ jnp.where(self.active, gaps, 0)
        step = normal - self.reduced_inverse @ (gradient + self.hessian @ normal)
        return step, -(gradient + self.hessian @ step) @ self.pseudoinverse


class Optimum(NamedTuple):
    """A point's neighbouring optimum, and which of its derivatives exist."""

    newton: Newton
    multipliers: Array  # (k,) unscaled; those of the fit unless it is isolated
    at_upper: Array  # (k,) the limit that each constraint follows
    singular: Array  # (c,) as in `Fit`
    isolated: Array  # it is a strict local optimum, so the optimal value has derivatives
    strict: Array  # no active constraint is about to come loose, so x has them too
    dependence: Array  # (k,) a generic combination of active constraints whose normals cancel


class _Iterate(NamedTuple):
    x: Array
    multipliers: Array
    active: Array
    newton: Newton
    settled: Array
    steps: Array


def weighted_sum(weights: Array, values: Array) -> Array:
    """Their inner product, which a NaN or infinite value with no weight stays out of."""
    return jnp.sum(jnp.where(weights != 0, weights * values, 0))


def lagrangian_gradient(flat: Flat, x: Array, multipliers: Array) -> tuple[Array, Array]:
    """The (1 + m,) values, and the (c,) gradient of the Lagrangian without its bounds."""

    def lagrangian(x: Array) -> tuple[Array, Array]:
        values = stacked(flat, x)
        return weighted_sum(jnp.append(1, multipliers[: flat.row_count]), values), values

    gradient, values = modes(flat)[0](lagrangian, has_aux=True)(x)
    return values, gradient[continuous(flat)]


def examine(flat: Flat, x: Array, values: Array, fit: Fit) -> Optimum:
    """Examine a natural point with its (1 + m,) values and fitted multipliers."""
    m, columns, margins = flat.row_count, continuous(flat), thresholds(flat.dtype)
    pinned = jnp.append(jnp.zeros(m, bool), fit.singular)
    # The least move into the box that leaves a cusp like sqrt(0), whose 0 * inf would spread.
    length = jnp.maximum(margins.cusp, 2 * jnp.finfo(flat.dtype).eps * abs(x))
    at_top = flat.layout.to_index(x) >= flat.layout.upper.astype(flat.dtype)
    nudge = jnp.where(fit.cusp, jnp.where(at_top, -length, length), 0)
    start = (x, jnp.where(pinned, 0, fit.multipliers), fit.active | pinned)

    # Jitted, so that asking for its shapes does not trace the model once more.
    factor = jax.jit(lambda *args: _factor(*args))

    def iterate(old: _Iterate) -> _Iterate:
        newton = factor(flat, old.x + nudge, old.multipliers, old.active, fit)
        return _step(flat, old, newton, pinned)

    shapes = factor.eval_shape(flat, *start, fit)
    blank = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
    first = _Iterate(*start, blank, np.False_, np.int32(0))
    last = jax.lax.while_loop(
        lambda old: ~old.settled & (old.steps < _NEWTON_STEPS), iterate, first
    )
    newton, conditions = last.newton, last.newton.conditions
    moved = abs(last.x - x)[columns] / conditions.scales
    # An infinite slope holds a column only if it presses it against a bound.
    pressed = jnp.all(~pinned | (conditions.side * fit.multipliers > 0) | (conditions.side == 0))
    isolated = last.settled & jnp.all(moved <= margins.near) & pressed
    isolated &= _same_branch(newton, values, moved)
    # A row that x cannot move has no scale but its tolerance.
    tolerance = jnp.append(flat.tolerance, jnp.zeros_like(moved))
    touching = conditions.distance <= jnp.where(conditions.movable, margins.active, tolerance)
    weak = touching & ~newton.active & _moves_along_tangents(newton)
    generic = np.random.default_rng(0).uniform(1, 2, len(weak)).astype(flat.dtype)
    weights = jnp.where(newton.active | (touching & ~weak), generic, 0)
    for _ in range(2):  # the second pass removes the rounding error of the first
        weights -= (weights @ conditions.normals) @ newton.pseudoinverse
    return Optimum(
        newton=newton,
        multipliers=jnp.where(isolated & ~pinned, last.multipliers, fit.multipliers),
        at_upper=jnp.where(conditions.side == 0, last.multipliers > 0, conditions.side > 0),
        singular=fit.singular,
        isolated=isolated,
        strict=~jnp.any(weak),
        dependence=jnp.where(abs(weights) > margins.dependent, weights / conditions.norms, 0),
    )


def _same_branch(newton: Newton, values: Array, moved: Array) -> Array:
    """Whether the values changed no more than a smooth model's would, so no jump lies between."""
    conditions, m = newton.conditions, len(values) - 1
    slopes = jnp.append(jnp.sum(abs(conditions.gradient)), conditions.norms[:m])
    near, curvature = thresholds(values.dtype).near, jnp.sum(abs(newton.hessian))
    length = jnp.sum(moved) + near**2  # the floor allows for rounding in a value that is zero
    allowed = _SLOPE_MARGIN * slopes.at[0].add(curvature * length) * length + near * abs(values)
    return jnp.all((abs(newton.values - values) <= allowed) | ~jnp.append(True, newton.active[:m]))


def _factor(flat: Flat, x: Array, multipliers: Array, active: Array, fit: Fit) -> Newton:
    columns, singular = continuous(flat), fit.singular

    def both(part: Array) -> tuple[tuple[Array, Array], Array]:
        values, gradient = lagrangian_gradient(flat, with_continuous(flat, x, part), multipliers)
        return (values, gradient), values

    (jacobian, hessian), values = jax.jacfwd(both, has_aux=True)(x[columns])
    jacobian = jnp.where(singular[None], 0, jacobian)
    hessian = jnp.where(singular[None] | singular[:, None], 0, hessian)
    used = jnp.append(True, active[: flat.row_count])[:, None]
    finite = jnp.all(jnp.isfinite(jacobian) | ~used) & jnp.all(jnp.isfinite(hessian))
    conditions = conditions_at(flat, x, values[1:], _finite(jacobian), fit.scales)
    hessian = _finite(hessian) * jnp.outer(conditions.scales, conditions.scales)
    normals = _finite(jnp.where(active[:, None], conditions.normals, 0))
    basic, pseudoinverse, tangents, accurate = split(normals, thresholds(flat.dtype).dependent)
    inverse, curved = partial_inverse(tangents.T @ hessian @ tangents, 0)
    inverse = tangents @ inverse @ tangents.T
    # Below 1, the Hessian would stay positive if its diagonal lost the rounding error.
    doubt = _rounding(conditions, hessian, multipliers * conditions.norms) @ jnp.diag(inverse)
    definite = finite & accurate & jnp.all(basic | curved) & (doubt < 1)
    return Newton(
        x=x,
        values=values,
        conditions=conditions,
        active=active,
        hessian=hessian,
        pseudoinverse=pseudoinverse,
        tangents=tangents,
        reduced_inverse=jnp.where(definite, inverse, 0),
        definite=definite,
    )


def _step(flat: Flat, old: _Iterate, newton: Newton, pinned: Array) -> _Iterate:
    """Take Newton's step; drop the constraints that do not bind, and add those it crosses."""
    conditions, margins = newton.conditions, thresholds(flat.dtype)
    side, scaled = conditions.side, old.multipliers * conditions.norms
    gaps = jnp.where(side > 0, -conditions.room_above, conditions.room_below)
    step, change = newton.solve(conditions.gradient + scaled @ conditions.normals, gaps)
    scaled = jnp.where(newton.active, scaled + change, 0)
    rounding = _rounding(conditions, newton.hessian, scaled) @ abs(newton.pseudoinverse)
    forced = _forced(conditions)
    binding = (side == 0) | (side * scaled > rounding) | pinned
    binding |= forced & (side * scaled >= -rounding)
    overshoot = side * (gaps + conditions.normals @ step)
    crossed = conditions.movable & (overshoot > margins.active)
    active = jnp.where(newton.active, binding, crossed | (forced & _moves_along_tangents(newton)))
    # Dependent constraints that are active together must also agree on where they meet.
    met = ~newton.active | ~conditions.movable | (abs(gaps) <= margins.active)
    drift = abs(newton.reduced_inverse - old.newton.reduced_inverse)
    steady = jnp.all(drift <= _STEADY * jnp.max(abs(newton.reduced_inverse), initial=0))
    converged = jnp.all(abs(step) <= margins.active) & jnp.all(met & (active == newton.active))
    columns = continuous(flat)
    x = old.x[columns] + jnp.where(pinned[flat.row_count :], 0, step * conditions.scales)
    return _Iterate(
        x=with_continuous(flat, old.x, jnp.clip(x, flat.lower[columns], flat.upper[columns])),
        multipliers=jnp.where(active, scaled / conditions.norms, 0),
        active=active,
        newton=newton,
        settled=newton.definite & converged & steady,
        steps=old.steps + 1,
    )


def _moves_along_tangents(newton: Newton) -> Array:
    """(k,) whether the active constraints leave each one's value free."""
    lengths = jnp.linalg.norm(newton.conditions.normals @ newton.tangents, axis=1)
    return lengths > thresholds(lengths.dtype).dependent


def _forced(conditions: Conditions) -> Array:
    """(k,) those that cannot come loose whatever their multipliers, as in ``0 <= x <= 0 * y``.

    They are the rows whose every way inward is barred by a bound, and the bounds that bar it.
    """
    margins = thresholds(conditions.norms.dtype)
    is_touching = conditions.distance <= margins.active
    outward = jnp.where(is_touching, conditions.side, 0)[:, None] * conditions.normals
    above, below = outward > 0, outward < 0
    is_used = above | below
    is_bound = (jnp.sum(is_used, axis=1) == 1)[:, None]
    has_floor, has_ceiling = (jnp.any(way & is_bound, 0)[None] for way in (below, above))
    is_barred = (above & has_floor) | (below & has_ceiling)
    is_forcing = jnp.all(is_barred == is_used, axis=1)[:, None] & is_used
    return jnp.any(is_forcing | (is_bound & is_used & jnp.any(is_forcing, 0)[None]), axis=1)


def _rounding(conditions: Conditions, hessian: Array, multipliers: Array) -> Array:
    """(c,) the error that rounding may leave in each entry of the Lagrangian's gradient."""
    sizes = conditions.magnitudes(multipliers) + jnp.sum(abs(hessian), axis=1)
    return thresholds(hessian.dtype).noise * sizes


def _finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)
