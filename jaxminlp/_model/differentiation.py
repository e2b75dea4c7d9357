"""Which of JAX's derivatives a model has, and finite differences for those that it lacks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.jaxprs import primitives_of
from jaxminlp._model.tracing import VALUES, once_per_trace

Mode = Callable[..., Callable[..., Any]]


def stacked(flat: Flat, x: Array) -> Array:
    """The objective on top of the rows."""
    fun, rows = flat.natural_values(x)
    return jnp.append(fun, rows)


@once_per_trace
def modes(flat: Flat) -> list[Mode]:
    """Those of ``jacrev`` and ``jacfwd``, in that order, that JAX can apply to this model.

    A ``while_loop`` has no reverse mode, and a callback has neither.
    """
    # A custom_vjp refuses forward mode only when it is lowered, which is too late.
    offered: list[Mode] = [jax.jacrev] if _uses(flat, "custom_vjp") else [jax.jacrev, jax.jacfwd]
    return [mode for mode in offered if _applies(mode(stacked, 1), flat)]


@once_per_trace
def hessian_mode(flat: Flat) -> Mode:
    """What gives the second derivatives of this model from its first."""
    found = modes(flat)
    is_exact = bool(found) and _applies(found[-1](found[0](stacked, 1), 1), flat)
    return found[-1] if is_exact else central_differences


def has_hessian(flat: Flat) -> bool:
    """Only a call out of JAX has a first derivative and no second, and asking costs a trace."""
    if _uses(flat, "callback") or _uses(flat, "ffi"):
        return hessian_mode(flat) is not central_differences
    return bool(modes(flat))


def central_differences(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Like ``jacfwd`` for a function of one vector, from its values alone."""

    def jacobian(x: Array) -> Array:
        lengths = np.finfo(x.dtype).eps ** (1 / 3) * jnp.maximum(1, abs(x))
        moves = jnp.concatenate([jnp.diag(lengths), -jnp.diag(lengths)])
        above, below = jnp.split(jax.vmap(lambda move: function(x + move), 0, -1)(moves), 2, -1)
        return (above - below) / jnp.broadcast_to(2 * lengths, above.shape)

    return jacobian


def _uses(flat: Flat, word: str) -> bool:
    return any(word in primitive.name for primitive in primitives_of(flat.trace.part(VALUES)[0]))


def _applies(derivative: Callable[..., Any], flat: Flat) -> bool:
    try:
        jax.eval_shape(derivative, flat, jax.ShapeDtypeStruct((flat.size,), flat.dtype))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
