"""A quasi-Newton descent within bounds, for one lane, that asks for one evaluation at a time.

The caller evaluates ``state.trial``, hands the result to `observe`, and calls `propose` for the
next trial. So a batch of lanes never waits for a line search, and the model is traced once.

Nema et al. (2009) take the full step of their eq. 8. Here a radius limits it, and the estimate
learns from rejected steps too, as in Algorithm 6.2 of Nocedal and Wright, Numerical
Optimization, 2nd ed.: a step that runs into a penalty shows where the wall is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxminlp._model.arrays import Array, select

_FIRST_RADIUS = 0.25  # of a typical change: a first step is blind, so it should stay in the basin
_GROWTH, _SHRINKAGE = 3.0, 0.4  # the next radius, in lengths of an accepted and a rejected step
_BACKOFF = 0.9  # a step that fell but has no gradient stops just short the next time
_ARMIJO = 1e-4  # the customary share of the slope's promise that a step must keep
_NOISE = 16  # rounding errors in a value, after the sums and products of a small model
_CURVATURE_CHANGE = (0.2, 100.0)  # the factors by which one update may change it along a step
_SR1_ANGLE = 1e-4  # the cosine under which SR1 would divide by noise (Nocedal and Wright, eq. 6.26)
_PATIENCE = 15  # trials without a decrease above rounding
_NEAR = 1e-6  # from this close, a step lands on a bound or may enter a point without a gradient
_FAR = 1e3  # in radii; limits beyond are cut short, so that no infinity meets a derivative
_RIDGE = 8  # rounding errors on the diagonal, which let Cholesky pass a barely definite estimate
_SMALLEST_SIZE = 1e-3  # of a typical change, for a variable at zero, where rounding has no size


class Descent(NamedTuple):
    """The Hessian and the radius are in units of ``scale``."""

    x: Array  # (n,) the best point
    value: Array  # inf until x is evaluated, and if the function is undefined there
    gradient: Array  # (n,) finite
    trial: Array  # (n,) the point to evaluate next
    hessian: Array  # (n, n) positive definite
    radius: Array
    scale: Array  # (n,) a typical change of each variable
    idle: Array  # trials since the value last fell


def require_formula(formula: object) -> None:
    if formula not in ("bfgs", "sr1"):
        raise ValueError(f'formula is {formula!r}, which is not known. Use "bfgs" or "sr1".')


def typical_change(x: Array, lower: Array, upper: Array) -> Array:
    """(n,) a scale for each variable: its size, but no more than its range."""
    width = jnp.where(upper > lower, upper - lower, 1)
    return jnp.minimum(width, jnp.maximum(jnp.abs(x), 1))


def start(x: Array, scale: Array, curvature: Array) -> Descent:
    """A descent from ``x`` whose first estimate is ``curvature`` times the identity."""
    hessian = curvature * jnp.eye(x.size, dtype=x.dtype)
    inf, radius = jnp.asarray(jnp.inf, x.dtype), jnp.asarray(_FIRST_RADIUS, x.dtype)
    return Descent(x, inf, jnp.zeros_like(x), x, hessian, radius, scale, jnp.int32(0))


def sized(state: Descent) -> Descent:
    """The state with an estimate whose Newton step is no longer than the radius.

    One that is too flat stays so along every direction that no step has tried, and sends the
    next steps far off along those.
    """
    needed = jnp.max(jnp.abs(state.gradient * state.scale) / jnp.diag(state.hessian)) / state.radius
    return state._replace(hessian=state.hessian * jnp.maximum(needed, 1))


def restart(state: Descent) -> Descent:
    """Go on with a function that has changed a little, and keep what is known of its curvature."""
    return state._replace(
        value=jnp.full_like(state.value, jnp.inf),
        trial=state.x,
        radius=jnp.maximum(state.radius, _FIRST_RADIUS),
        idle=jnp.zeros_like(state.idle),
    )


def observe(
    state: Descent, value: Array, gradient: Array, formula: str = "bfgs"
) -> tuple[Descent, Array]:
    """Take in the value and gradient at the trial; also say whether it became the best point.

    Either may be NaN. Give a zero gradient for variables that are fixed.
    """
    first, defined = state.value == jnp.inf, jnp.isfinite(value)
    value = jnp.where(defined, value, jnp.inf)
    step = (state.trial - state.x) / state.scale
    known = jnp.isfinite(gradient)
    gradient = _finite(gradient, state.gradient)
    before, after = state.gradient * state.scale, gradient * state.scale

    noise = _NOISE * jnp.finfo(value.dtype).eps * jnp.abs(state.value)
    fell = value < state.value + jnp.minimum(_ARMIJO * before @ step, -noise)
    # Slopes still show a decrease that rounding hides in the values (Hager and Zhang, 2005).
    slid = (value <= state.value + noise) & ((before + after) @ step < 0)
    # On a bound where the slope is undefined (x log x at 0) the descent could never turn back.
    blind = jnp.any(~known & (jnp.abs(step) > _NEAR))
    accepted = jnp.where(first, defined, (fell | slid) & ~blind)

    length = jnp.max(jnp.abs(step))
    shrunk = jnp.where(blind & fell, _BACKOFF, _SHRINKAGE) * length
    radius = jnp.where(accepted, jnp.maximum(state.radius, _GROWTH * length), shrunk)
    learned = update_hessian(state.hessian, step, after - before, formula)
    informative = ~first & defined & jnp.all(known) & jnp.all(jnp.isfinite(learned))
    best = state.x, state.value, state.gradient
    x, value, gradient = select(accepted, (state.trial, value, gradient), best)
    return state._replace(
        x=x,
        value=value,
        gradient=gradient,
        hessian=jnp.where(informative, learned, state.hessian),
        radius=jnp.where(first, state.radius, radius),
        idle=jnp.where(first | (fell & accepted), 0, state.idle + 1),
    ), accepted


def _finite(gradient: Array, last: Array) -> Array:
    """A gradient in which NaN keeps its last value, and an infinite slope is merely steep."""
    usable = jnp.where(jnp.isfinite(gradient), gradient, last)
    steep = jnp.maximum(jnp.max(jnp.abs(usable)), 1)
    return jnp.where(jnp.isinf(gradient), jnp.where(gradient > 0, steep, -steep), usable)


def update_hessian(hessian: Array, s: Array, y: Array, formula: str) -> Array:
    """The BFGS update, or the SR1 update of eq. 9 of Nema et al. (2009).

    The change of gradient ``y`` is first damped as Powell (1978) does, and from above as well,
    since one wild trial must not freeze the search. Where SR1 is undefined or would lose
    positive definiteness, BFGS stands in for it.

    Args:
        hessian: (n, n) positive definite estimate.
        s: (n,) change in x.
        y: (n,) change in the gradient.
        formula: ``"bfgs"`` or ``"sr1"``.
    """
    expected = hessian @ s
    usable = s @ expected > jnp.finfo(s.dtype).tiny ** 0.5
    # A skipped pair is still computed, so no divisor may be zero.
    curvature = jnp.where(usable, s @ expected, 1)
    ratio = s @ y / curvature
    kept = jnp.clip(ratio, *_CURVATURE_CHANGE)
    share = jnp.where(kept == ratio, 1, (kept - 1) / jnp.where(kept == ratio, 1, ratio - 1))
    miss = share * (y - expected)
    y = expected + miss
    updated = hessian + jnp.outer(y, y / (kept * curvature))
    updated -= jnp.outer(expected, expected / curvature)
    if formula == "sr1":
        defined = (miss @ s) ** 2 > _SR1_ANGLE**2 * (miss @ miss) * (s @ s)
        rank_one = hessian + jnp.outer(miss, miss / jnp.where(defined, miss @ s, 1))
        definite = jnp.all(jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(rank_one))))
        updated = jnp.where(defined & definite, rank_one, updated)
    return jnp.where(usable, updated, hessian)


def propose(state: Descent, lower: Array, upper: Array) -> Descent:
    """The state with its next trial, which is ``x`` itself while that has no value."""
    slope = state.gradient * state.scale
    far = _FAR * state.radius * state.scale
    below = jnp.maximum(lower - state.x, -far) / state.scale
    above = jnp.minimum(upper - state.x, far) / state.scale
    step, definite = _model_step(state.hessian, slope, below, above, state.radius)
    # Rounding can cost the estimate its definiteness; then only its diagonal is kept.
    diagonal = jnp.abs(jnp.diag(state.hessian))
    plain = jnp.clip(jnp.clip(-slope / diagonal, -state.radius, state.radius), below, above)
    step = jnp.where(definite, step, plain)
    trial = state.x + step * state.scale
    # A step to a bound must land on it exactly, or the bound would not count as active.
    on_lower = (step <= below * (1 - _NEAR)) | (trial <= lower)
    on_upper = (step >= above * (1 - _NEAR)) | (trial >= upper)
    trial = jnp.where(on_lower & (step < 0), lower, jnp.where(on_upper & (step > 0), upper, trial))
    return state._replace(
        trial=jnp.where(state.value < jnp.inf, trial, state.x),
        hessian=jnp.where(definite, state.hessian, jnp.diag(diagonal)),
    )


def _model_step(
    hessian: Array, slope: Array, below: Array, above: Array, radius: Array
) -> tuple[Array, Array]:
    """A step in [below, above] that lowers the quadratic model, and whether it could be factored.

    A projected Newton step need not descend, so it competes with the step that stops at the first
    bound, and with one solved again after pinning the variables that overshot.
    """
    held = ((below >= 0) & (slope >= 0)) | ((above <= 0) & (slope <= 0))
    newton = _pinned_minimum(hessian, slope, held, jnp.zeros_like(slope))
    projected = jnp.clip(newton, below, above)
    overshot = projected != newton
    pinned = _pinned_minimum(hessian, slope, held | overshot, projected)
    cut = overshot & (projected != 0)
    reach = jnp.min(jnp.where(cut, projected / jnp.where(cut, newton, 1), 1))
    stopped = jnp.where(projected == 0, 0, reach * newton)
    steps = jnp.stack([jnp.clip(pinned, below, above), projected, stopped])

    falls, curves = -steps @ slope, jnp.sum(steps @ hessian * steps, axis=1)
    lengths = jnp.max(jnp.abs(steps), axis=1)
    share = jnp.minimum(_at_most_one(jnp.maximum(falls, 0), curves), _at_most_one(radius, lengths))
    best = jnp.argmax(share * (falls - share * curves / 2))
    return share[best] * steps[best], jnp.all(jnp.isfinite(steps))


def _at_most_one(top: Array, bottom: Array) -> Array:
    return jnp.where(top < bottom, top / jnp.where(top < bottom, bottom, 1), 1)


def _pinned_minimum(hessian: Array, slope: Array, pinned: Array, at: Array) -> Array:
    """The minimum of the quadratic model, with the ``pinned`` entries of the step given."""
    fixed = jnp.where(pinned, at, 0)
    ridge = _RIDGE * jnp.finfo(slope.dtype).eps * jnp.diag(hessian)
    reduced = jnp.where(pinned[:, None] | pinned[None, :], 0, hessian)
    reduced += jnp.diag(jnp.where(pinned, 1, ridge))
    factor = jax.lax.linalg.cholesky(reduced, symmetrize_input=False)
    return fixed - cho_solve((factor, True), jnp.where(pinned, 0, slope + hessian @ fixed))


def is_blocked(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """(n,) whether a bound stands in the way of descent."""
    return jnp.where(gradient > 0, x <= lower, x >= upper)


def stationarity(state: Descent, lower: Array, upper: Array) -> Array:
    """The steepest slope that the bounds leave open, for a typical change of a variable."""
    blocked = is_blocked(state.x, state.gradient, lower, upper)
    return jnp.max(jnp.where(blocked, 0, jnp.abs(state.gradient * state.scale)))


def is_stalled(state: Descent) -> Array:
    """Whether rounding, a kink or the edge of the function's domain has ended the descent."""
    return state.idle >= _PATIENCE


def is_still(state: Descent) -> Array:
    """Whether the trial is the best point itself, to rounding."""
    size = jnp.maximum(jnp.abs(state.x), _SMALLEST_SIZE * state.scale)
    resolution = jnp.finfo(state.x.dtype).eps * size
    return (state.value < jnp.inf) & jnp.all(jnp.abs(state.trial - state.x) <= resolution)
