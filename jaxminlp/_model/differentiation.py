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
    reverse_only = any("custom_vjp" in p.name for p in primitives_of(flat.trace.part(VALUES)[0]))
    offered: list[Mode] = [jax.jacrev] if reverse_only else [jax.jacrev, jax.jacfwd]
    return [mode for mode in offered if _applies(mode(stacked, 1), flat)]


@once_per_trace
def hessian_mode(flat: Flat) -> Mode:
    """What gives the second derivatives of this model from its first."""
    found = modes(flat)
    is_exact = bool(found) and _applies(found[-1](found[0](stacked, 1), 1), flat)
    return found[-1] if is_exact else central_differences


def central_differences(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Like ``jacfwd`` for a function of one vector, from its values alone."""

    def jacobian(x: Array) -> Array:
        lengths = np.finfo(x.dtype).eps ** (1 / 3) * jnp.maximum(1, abs(x))
        moves = jnp.concatenate([jnp.diag(lengths), -jnp.diag(lengths)])
        above, below = jnp.split(jax.vmap(lambda move: function(x + move), 0, -1)(moves), 2, -1)
        return (above - below) / jnp.broadcast_to(2 * lengths, above.shape)

    return jacobian


def _applies(derivative: Callable[..., Any], flat: Flat) -> bool:
    try:
        jax.eval_shape(derivative, flat, jax.ShapeDtypeStruct((flat.size,), flat.dtype))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
