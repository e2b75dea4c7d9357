"""Minimisers of a fixed number of steps, through which reverse-mode derivatives pass."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, select
from jaxminlp._model.differentiation import reversible_values, through_jacobian
from jaxminlp._model.flat import Flat
from jaxminlp._model.jaxprs import primitives_of
from jaxminlp._nlp import augmented, quasi_newton
from jaxminlp._nlp.augmented import Weights

# Exponents of the machine epsilon.
_TINY_STEP = 0.6  # curvature from a shorter step is rounding error, whose derivative is huge
_STATIONARY = 0.5  # what is left of a gradient where values cannot tell two points apart
_REFINEMENT = 0.35  # the longest move that such a gradient explains, for a fair curvature
# What an optax optimiser is given. Most ignore what they do not need; SAM takes only the second.
_EXTRA_ARGUMENTS = (("value", "grad", "value_fn", "obj_fn"), ("grad_fn",))


@dataclass(frozen=True, kw_only=True)
class QuasiNewton:
    """The minimiser of `Alternating`, as the ``inner`` of `unroll`. A step is one trial point.

    Args:
        formula: ``"bfgs"``, or ``"sr1"`` for eq. 9 of Nema et al. (2009).
    """

    formula: str = "bfgs"

    def __post_init__(self) -> None:
        quasi_newton.require_formula(self.formula)


class _Subproblem(NamedTuple):
    """A function of the moving variables, and their start and bounds."""

    function: Callable[[Array], Array]
    x: Array
    lower: Array
    upper: Array

    def is_tiny(self, step: Array) -> Array:
        scale = quasi_newton.typical_change(self.x, self.lower, self.upper)
        return jnp.all(jnp.abs(step) <= jnp.finfo(step.dtype).eps ** _TINY_STEP * scale)


def minimise(
    inner: Any, steps: int, moving: np.ndarray, flat: Flat, x: Array, weights: Weights
) -> Array:
    """The natural (n,) point after ``steps`` of `QuasiNewton` or an optax optimiser.

    Only the columns of the static (n,) mask ``moving`` change, and they keep to their bounds.
    """
    columns = np.flatnonzero(moving)
    if not columns.size:
        return x
    optimiser = None if isinstance(inner, QuasiNewton) else _Optax(inner, x[columns])

    def minimum(flat: Flat, x: Array, weights: Weights) -> Array:
        def function(part: Array) -> Array:
            return augmented.value(flat, x.at[columns].set(part), weights)[0]

        problem = _Subproblem(function, *(a[columns] for a in (x, *flat.natural_bounds)))
        if optimiser is not None:
            return x.at[columns].set(optimiser.descend(problem, steps))
        slope = jax.grad(lambda x: reversible_values(flat, x)[0])(jax.lax.stop_gradient(x))
        return x.at[columns].set(_by_quasi_newton(inner.formula, problem, steps, slope[columns]))

    if optimiser is not None and optimiser.has_line_search:
        return through_jacobian(jax.jacfwd, minimum, flat, x, weights)
    return minimum(flat, x, weights)


def _by_quasi_newton(formula: str, problem: _Subproblem, steps: int, slope: Array) -> Array:
    """``slope`` is the objective's own at the start, which the rows cancel at a solution."""
    function, x, lower, upper = problem

    def step(state: quasi_newton.Descent, _: None) -> tuple[quasi_newton.Descent, Array]:
        # A rejected NaN would still poison derivatives, so they are taken at a safe point instead.
        probe = jax.lax.stop_gradient(jax.value_and_grad(function)(state.trial))
        safe = jnp.isfinite(probe[0]) & jnp.all(jnp.isfinite(probe[1]))
        found = jax.value_and_grad(function)(jnp.where(safe, state.trial, state.x))
        value, gradient = select(safe, found, probe)
        new, _ = quasi_newton.observe(state, value, gradient, formula)
        new = select(state.value == jnp.inf, quasi_newton.sized(new), new)
        new = quasi_newton.propose(new, lower, upper)
        hessian = jnp.where(problem.is_tiny(new.trial - new.x), state.hessian, new.hessian)
        return new._replace(hessian=hessian), quasi_newton.stationarity(new, lower, upper)

    first = quasi_newton.start(x, quasi_newton.typical_change(x, lower, upper), 1.0)
    # The first pass only evaluates the start.
    last, slopes = jax.lax.scan(step, first, length=steps + 1)
    # Eq. 5 shrinks the penalties at a solution until it is a saddle, which rounding would leave.
    typical = jnp.max(jnp.abs(slope) * first.scale, where=(lower < x) & (x < upper), initial=0)
    eps, moved = jnp.finfo(x.dtype).eps, jnp.max(jnp.abs(last.x - x) / first.scale)
    is_solved = (slopes[0] < eps**_STATIONARY * typical) & (typical < jnp.inf)
    return jnp.where(is_solved & (moved > eps**_REFINEMENT), x, last.x)


class _Optax:
    """An optax optimiser, called with whatever any of them asks for."""

    def __init__(self, optimiser: Any, x: Array) -> None:
        import optax  # slow to import, and a user who gives an optimiser has already paid for it

        self._optimiser = optax.with_extra_args_support(optimiser)
        self._pack = lambda x: x
        # Lookahead keeps a fast and a slow point. An optimiser that takes no pytree is not one.
        with contextlib.suppress(TypeError, AttributeError):
            state = jax.eval_shape(optimiser.init, optax.LookaheadParams.init_synced(x))
            nodes = jax.tree.leaves(state, lambda node: isinstance(node, optax.LookaheadState))
            if optax.LookaheadState in map(type, nodes):
                self._pack = optax.LookaheadParams.init_synced
        errors = []
        for names in _EXTRA_ARGUMENTS:
            self._names = names
            try:
                step = jax.make_jaxpr(lambda x: self._update(self._start(x), x[0], x, jnp.sum))(x)
                break
            except Exception as error:
                errors.append(error)
        else:
            raise TypeError(
                f"inner cannot step from one value and one gradient: {errors[0]}\nGive an "
                "optimiser that needs no gradient for each example, and no argument but optax's "
                "value, grad, value_fn, obj_fn or grad_fn; optax.lookahead passes none of them on."
            ) from errors[0]
        # A `while_loop` has no reverse derivative.
        self.has_line_search = any(p.name == "while" for p in primitives_of(step.jaxpr))

    def _start(self, x: Array) -> tuple[Any, Any]:
        return self._pack(x), self._optimiser.init(self._pack(x))

    def _update(self, carry: Any, value: Array, gradient: Array, function: Any) -> tuple[Any, Any]:
        params, state = carry
        offered = {
            "value": value,
            "grad": gradient,
            "value_fn": lambda x, obj_fn=None: function(x),  # a line search passes on the rest
            "obj_fn": function,
            "grad_fn": lambda x, _: jax.grad(function)(x),
        }
        extras = {name: offered[name] for name in self._names}
        change, state = self._optimiser.update(gradient, state, params, **extras)
        if any(part.shape != gradient.shape for part in jax.tree.leaves(change)):
            raise ValueError("it takes the entries of the gradient for a batch of examples.")
        return jax.tree.map(lambda a, b: (a + b).astype(a.dtype), params, change), state

    def descend(self, problem: _Subproblem, steps: int) -> Array:
        function, start, lower, upper = problem

        def point(params: Any) -> Array:
            return getattr(params, "fast", params)

        def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
            x = point(carry[0])
            value, gradient = jax.value_and_grad(function)(x)
            blocked = quasi_newton.is_blocked(x, gradient, lower, upper)
            gradient = jnp.where(blocked | ~jnp.isfinite(gradient), 0, gradient)

            def projected(trial: Array) -> Array:
                return jnp.where(blocked, x, augmented.clipped(trial, lower, upper))

            params, state = self._update(carry, value, gradient, lambda t: function(projected(t)))
            params = jax.tree.map(projected, params)
            defined = jnp.isfinite(jax.lax.stop_gradient(function(point(params))))
            rests = self.has_line_search & problem.is_tiny(point(params) - x)
            return select(rests, carry, (select(defined, params, carry[0]), state)), None

        return point(jax.lax.scan(step, self._start(start), length=steps)[0][0])
