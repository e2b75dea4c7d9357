"""Minimisers of a fixed number of steps, through which reverse-mode derivatives pass."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._nlp import augmented, quasi_newton
from jaxminlp._nlp.augmented import Weights


@dataclass(frozen=True, kw_only=True)
class QuasiNewton:
    """The minimiser of `Alternating`, as the ``inner`` of `unroll`. A step is one trial point.

    Args:
        formula: ``"bfgs"``, or ``"sr1"`` for eq. 9 of Nema et al. (2009).
    """

    formula: str = "bfgs"

    def __post_init__(self) -> None:
        quasi_newton.require_formula(self.formula)


def minimise(
    inner: Any, steps: int, moving: np.ndarray, flat: Flat, x: Array, weights: Weights
) -> Array:
    """The natural (n,) point after ``steps`` of `QuasiNewton` or an optax optimiser.

    Only the columns of the static (n,) mask ``moving`` change, and they keep to their bounds.
    """
    columns = np.flatnonzero(moving)
    if not columns.size:
        return x

    def minimum(flat: Flat, x: Array, weights: Weights) -> Array:
        def function(part: Array) -> Array:
            return augmented.value(flat, x.at[columns].set(part), weights)[0]

        lower, upper = (
            flat.layout.to_natural(bound)[columns] for bound in (flat.lower, flat.upper)
        )
        descend = _by_quasi_newton if isinstance(inner, QuasiNewton) else _by_optax
        return x.at[columns].set(descend(inner, steps, function, x[columns], lower, upper))

    if not isinstance(inner, QuasiNewton) and _has_line_search(inner, x[columns]):
        return _through_forward_mode(minimum, flat, x, weights)
    return minimum(flat, x, weights)


def _by_quasi_newton(
    inner: QuasiNewton,
    steps: int,
    function: Callable[[Array], Array],
    x: Array,
    lower: Array,
    upper: Array,
) -> Array:
    def step(state: quasi_newton.Descent, _: None) -> tuple[quasi_newton.Descent, None]:
        # A rejected NaN would still poison derivatives, so they are taken at a safe point instead.
        probe = jax.lax.stop_gradient(jax.value_and_grad(function)(state.trial))
        safe = jnp.isfinite(probe[0]) & jnp.all(jnp.isfinite(probe[1]))
        found = jax.value_and_grad(function)(jnp.where(safe, state.trial, state.x))
        value, gradient = select(safe, found, probe)
        new, _ = quasi_newton.observe(state, value, gradient, inner.formula)
        new = quasi_newton.propose(new, lower, upper)
        # Past this, curvature is a ratio of rounding errors, whose derivative is huge.
        tiny = _is_tiny(new.trial - new.x, new.scale)
        return new._replace(hessian=jnp.where(tiny, state.hessian, new.hessian)), None

    first = quasi_newton.start(x, quasi_newton.typical_change(x, lower, upper), 1.0)
    # The first pass only evaluates the start.
    return jax.lax.scan(step, first, length=steps + 1)[0].x


def _by_optax(
    optimiser: Any,
    steps: int,
    function: Callable[[Array], Array],
    x: Array,
    lower: Array,
    upper: Array,
) -> Array:
    def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
        x, state = carry
        value, gradient = jax.value_and_grad(function)(x)
        blocked = jnp.where(gradient > 0, x <= lower, x >= upper)
        gradient = jnp.where(blocked | ~jnp.isfinite(gradient), 0, gradient)

        def projected(trial: Array) -> Array:
            return jnp.where(blocked, x, augmented.clipped(trial, lower, upper))

        change, new = _update(
            optimiser, state, x, value, gradient, lambda t: function(projected(t))
        )
        trial = projected(x + change)
        defined = jnp.isfinite(jax.lax.stop_gradient(function(trial)))
        # A line search that has converged learns only rounding errors, whose derivative is huge.
        rests = searches & _is_tiny(trial - x, quasi_newton.typical_change(x, lower, upper))
        return select(rests, carry, (jnp.where(defined, trial, x), new)), None

    searches = _has_line_search(optimiser, x)
    return jax.lax.scan(step, (x, optimiser.init(x)), length=steps)[0][0]


def _is_tiny(step: Array, scale: Array) -> Array:
    return jnp.all(jnp.abs(step) <= jnp.finfo(step.dtype).eps ** 0.6 * scale)


def _update(
    optimiser: Any, state: Any, x: Array, value: Array, gradient: Array, function: Any
) -> tuple[Array, Any]:
    import optax  # slow to import, and a user who gives an optimiser has already paid for it

    update = optax.with_extra_args_support(optimiser).update
    return update(gradient, state, x, value=value, grad=gradient, value_fn=function)


def _has_line_search(optimiser: Any, x: Array) -> bool:
    """Whether a step of the optimiser holds a ``while_loop``, which has no reverse derivative."""

    def holds_loop(jaxpr: Jaxpr) -> bool:
        return any(
            eqn.primitive.name == "while" or any(map(holds_loop, jaxprs_in_params(eqn.params)))
            for eqn in jaxpr.eqns
        )

    step = jax.make_jaxpr(lambda x: _update(optimiser, optimiser.init(x), x, x[0], x, jnp.sum))
    return holds_loop(step(x).jaxpr)


def _through_forward_mode(function: Callable[..., Array], *args: Any) -> Array:
    """``function(*args)``, with a derivative that applies its forward-mode Jacobian."""
    leaves, structure = jax.tree.flatten(args)

    def of_leaves(*leaves: Array) -> Array:
        return function(*structure.unflatten(leaves))

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        jacobians, x = jax.jacfwd(lambda *a: (of_leaves(*a),) * 2, varied, has_aux=True)(*primals)
        pairs = zip(jacobians, (tangents[i] for i in varied), strict=True)
        return x, functools.reduce(jnp.add, (jnp.tensordot(j, t, t.ndim) for j, t in pairs))

    wrapped = jax.custom_jvp(of_leaves)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*leaves)
