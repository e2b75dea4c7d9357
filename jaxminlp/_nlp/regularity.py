"""Whether a point is a regular optimum, and the linear algebra of its derivatives.

Newton's method on the optimality conditions (Nocedal and Wright 2006, section 18.1) carries the
point to the optimum beside it. That gives derivatives all their digits whatever found the point,
and is the one test of stationarity that needs no scale for the gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import modes, stacked
from jaxminlp._model.flat import Flat
from jaxminlp._nlp.conditions import (
    Conditions,
    conditions_at,
    continuous,
    margins_of,
)
from jaxminlp._nlp.multipliers import Fit

_NEWTON_STEPS = 3  # one to mend the active set, one to converge, one to confirm


class Newton(NamedTuple):
    """The factored conditions at one iterate; matrices are scaled as in `Conditions`."""

    x: Array  # (n,)
    values: Array  # (1 + m,)
    conditions: Conditions
    active: Array  # (k,) the constraints held as equalities
    hessian: Array  # (c, c) of the Lagrangian
    pseudoinverse: Array  # (c, k) of the active normals
    tangents: Array  # (c, c) whose nonzero columns span the moves that keep them active
    compliance: Array  # (c, c) the inverse of the Hessian along these moves
    sound: Array  # all is finite, and the Hessian is positive along them

    def solve(self, force: Array, gaps: Array) -> tuple[Array, Array]:
        """The changes of x and the multipliers that cancel a (c,) gradient and (k,) gaps."""
        normal = -self.pseudoinverse @ jnp.where(self.active, gaps, 0)
        step = normal - self.compliance @ (force + self.hessian @ normal)
        return step, -(force + self.hessian @ step) @ self.pseudoinverse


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


def weights_of(flat: Flat, multipliers: Array) -> Array:
    """The (1 + m,) weights of the objective and the rows in the Lagrangian."""
    return jnp.append(1, multipliers[: flat.row_count])


def lagrangian_gradient(flat: Flat, x: Array, weights: Array) -> tuple[Array, Array]:
    """The (1 + m,) values, and the (c,) gradient of their weighted sum."""

    def lagrangian(x: Array) -> tuple[Array, Array]:
        values = stacked(flat, x)
        return jnp.sum(jnp.where(weights != 0, weights * values, 0)), values

    gradient, values = modes(flat)[0](lagrangian, has_aux=True)(x)
    return values, gradient[continuous(flat)]


def examine(flat: Flat, x: Array, values: Array, fit: Fit) -> Optimum:
    """Examine a natural point with its (1 + m,) values and fitted multipliers."""
    m, columns, margins = flat.row_count, continuous(flat), margins_of(flat.dtype)
    pinned = jnp.append(jnp.zeros(m, bool), fit.singular)
    nudge = _nudge(flat, x, fit.rough)
    start = (x, jnp.where(pinned, 0, fit.multipliers), fit.active | pinned)

    # Jitted, so that asking for its shapes does not trace the model once more.
    factor = jax.jit(lambda *args: _factor(*args))

    def iterate(_: int, old: _Iterate) -> _Iterate:
        newton = factor(flat, old.x + nudge, old.multipliers, old.active, fit.singular)
        return _step(flat, old, newton, pinned)

    blank = factor.eval_shape(flat, *start, fit.singular)
    first = _Iterate(*start, jax.tree.map(jnp.zeros_like, blank), jnp.asarray(False))
    last = jax.lax.fori_loop(0, _NEWTON_STEPS, iterate, first)
    newton, conditions = last.newton, last.newton.conditions
    moved = abs(last.x - x)[columns] / conditions.scales
    # An infinite slope holds a column only if it presses it against a bound.
    pressed = jnp.all(~pinned | (conditions.side * fit.multipliers > 0) | (conditions.side == 0))
    isolated = last.settled & jnp.all(moved <= margins.near) & pressed
    isolated &= _same_branch(newton, values, moved)
    touching = newton.active | (conditions.distance <= _touching(flat, conditions))
    loose = jnp.linalg.norm(conditions.normals @ newton.tangents, axis=1) > _rank_margin(flat)
    loose &= touching & ~newton.active
    return Optimum(
        newton=newton,
        multipliers=jnp.where(isolated & ~pinned, last.multipliers, fit.multipliers),
        at_upper=jnp.where(conditions.side == 0, last.multipliers > 0, conditions.side > 0),
        singular=fit.singular,
        isolated=isolated,
        strict=~jnp.any(loose),
        dependence=_dependence(flat, newton, touching & ~loose),
    )


def _nudge(flat: Flat, x: Array, rough: Array) -> Array:
    """The least move into the box that leaves a cusp like sqrt(0), whose 0 * inf would spread."""
    least = 1e-100 if flat.dtype == np.float64 else 1e-18
    length = jnp.maximum(least, 2 * jnp.finfo(flat.dtype).eps * abs(x))
    at_top = flat.layout.to_index(x) >= flat.layout.upper.astype(flat.dtype)
    return jnp.where(rough, jnp.where(at_top, -length, length), 0)


def _same_branch(newton: Newton, values: Array, moved: Array) -> Array:
    """Whether the values changed no more than a smooth model's would, so no jump lies between."""
    conditions, m = newton.conditions, len(values) - 1
    slopes = jnp.append(jnp.sum(abs(conditions.gradient)), conditions.norms[:m])
    slopes = slopes.at[0].add(jnp.sum(abs(newton.hessian)) * jnp.sum(moved))
    near = margins_of(values.dtype).near
    allowed = 10 * slopes * jnp.sum(moved) + near * jnp.maximum(abs(values), near)
    return jnp.all((abs(newton.values - values) <= allowed) | ~jnp.append(True, newton.active[:m]))


def _factor(flat: Flat, x: Array, multipliers: Array, active: Array, singular: Array) -> Newton:
    columns, weights = continuous(flat), weights_of(flat, multipliers)

    def both(part: Array) -> tuple[tuple[Array, Array], Array]:
        values, gradient = lagrangian_gradient(flat, x.at[columns].set(part), weights)
        return (values, gradient), values

    (jacobian, hessian), values = jax.jacfwd(both, has_aux=True)(x[columns])
    jacobian = jnp.where(singular[None], 0, jacobian)
    hessian = jnp.where(singular[None] | singular[:, None], 0, hessian)
    used = jnp.append(True, active[: flat.row_count])[:, None]
    finite = jnp.all(jnp.isfinite(jacobian) | ~used) & jnp.all(jnp.isfinite(hessian))
    conditions = conditions_at(flat, x, values[1:], _finite(jacobian))
    hessian = _finite(hessian) * jnp.outer(conditions.scales, conditions.scales)
    normals = _finite(jnp.where(active[:, None], conditions.normals, 0))
    left, sizes, right = jnp.linalg.svd(normals, full_matrices=False)
    spanned = sizes > _rank_margin(flat)
    tangents = jnp.where(spanned[None], 0, right.T)
    identity = jnp.diag(spanned.astype(x.dtype))
    doubt = _doubt(conditions, hessian, multipliers * conditions.norms)
    # The second factor exists only if the curvature is more than rounding error.
    both_hessians = jnp.stack([hessian, hessian - jnp.diag(doubt)])
    reduced = tangents.T[None] @ both_hessians @ tangents[None]
    factor, proof = jnp.linalg.cholesky(reduced + identity[None])
    sound = finite & jnp.all(jnp.isfinite(proof))
    return Newton(
        x=x,
        values=values,
        conditions=conditions,
        active=active,
        hessian=hessian,
        pseudoinverse=(right.T * jnp.where(spanned, 1 / sizes, 0)[None]) @ left.T,
        tangents=tangents,
        compliance=jnp.where(sound, tangents @ cho_solve((factor, True), tangents.T), 0),
        sound=sound,
    )


def _step(flat: Flat, old: _Iterate, newton: Newton, pinned: Array) -> _Iterate:
    """Take Newton's step; free the constraints that do not press, and hold those it crosses."""
    conditions, margins = newton.conditions, margins_of(flat.dtype)
    side, scaled = conditions.side, old.multipliers * conditions.norms
    gaps = jnp.where(side > 0, -conditions.room_above, conditions.room_below)
    step, change = newton.solve(conditions.gradient + scaled @ conditions.normals, gaps)
    scaled = jnp.where(newton.active, scaled + change, 0)
    doubt = _doubt(conditions, newton.hessian, scaled) @ abs(newton.pseudoinverse)
    presses = (side == 0) | (side * scaled > doubt) | pinned
    movable = jnp.any(conditions.normals != 0, axis=1)
    overshoot = side * (gaps + conditions.normals @ step)
    crossed = movable & (overshoot > margins.touching)
    active = jnp.where(newton.active, presses, crossed)
    # Dependent constraints that are active together must also agree on where they meet.
    met = ~newton.active | ~movable | (abs(gaps) <= margins.touching)
    drift = abs(newton.compliance - old.newton.compliance)
    steady = jnp.all(drift <= 0.1 * jnp.max(abs(newton.compliance), initial=0))
    converged = jnp.all(abs(step) <= margins.touching) & jnp.all(met & (active == newton.active))
    columns = continuous(flat)
    x = old.x[columns] + jnp.where(pinned[flat.row_count :], 0, step * conditions.scales)
    return _Iterate(
        x=old.x.at[columns].set(jnp.clip(x, flat.lower[columns], flat.upper[columns])),
        multipliers=jnp.where(active, scaled / conditions.norms, 0),
        active=active,
        newton=newton,
        settled=newton.sound & converged & steady,
    )


def _doubt(conditions: Conditions, hessian: Array, multipliers: Array) -> Array:
    """(c,) the error that rounding may leave in each entry of the Lagrangian's gradient."""
    sizes = conditions.magnitudes(multipliers) + jnp.sum(abs(hessian), axis=1)
    return margins_of(hessian.dtype).noise * sizes


def _dependence(flat: Flat, newton: Newton, touching: Array) -> Array:
    generic = np.random.default_rng(0).uniform(1, 2, len(touching)).astype(flat.dtype)
    weights = jnp.where(touching, generic, 0)
    weights -= (weights @ newton.conditions.normals) @ newton.pseudoinverse
    return jnp.where(abs(weights) > _rank_margin(flat), weights / newton.conditions.norms, 0)


def _touching(flat: Flat, conditions: Conditions) -> Array:
    """(k,) distances within which constraints are active; a row that x cannot move has no scale."""
    movable = jnp.any(conditions.normals != 0, axis=1)
    tolerance = jnp.append(flat.tolerance, jnp.zeros_like(conditions.scales))
    return jnp.where(movable, margins_of(flat.dtype).touching, tolerance)


def _rank_margin(flat: Flat) -> float:
    """Unit normals that cancel to within this are dependent."""
    return 10 * margins_of(flat.dtype).touching


def _finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)
