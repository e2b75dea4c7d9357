"""Which of JAX's derivatives a model has, and finite differences for those that it lacks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.jaxprs import primitives_of
from jaxminlp._model.tracing import VALUES, once_per_trace

Mode = Callable[..., Callable[..., Any]]
_CALLS_OUT = ("callback", "ffi")  # words in the names of primitives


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
    if _uses(flat, *_CALLS_OUT):
        return hessian_mode(flat) is not central_differences
    return bool(modes(flat))


def reversible_values(flat: Flat, x: Array) -> tuple[Array, Array]:
    """`Flat.natural_values`, with a reverse-mode derivative even where JAX has none."""
    if not _uses(flat, "while", *_CALLS_OUT) or jax.jacrev in modes(flat):
        return flat.natural_values(x)
    values = through_jacobian(jax.jacfwd if modes(flat) else central_differences, stacked, flat, x)
    return values[0], values[1:]


def through_jacobian(mode: Mode, function: Callable[..., Array], *args: Any) -> Array:
    """A vector ``function(*args)``, whose derivative applies the Jacobian that ``mode`` gives."""
    leaves, structure = jax.tree.flatten(args)

    def of_leaves(*leaves: Array) -> Array:
        return function(*structure.unflatten(leaves))

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        varied = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        point, unravel = ravel_pytree({i: primals[i] for i in varied})

        def twice(vector: Array) -> tuple[Array, Array]:
            value = of_leaves(*(dict(enumerate(primals)) | unravel(vector)).values())
            return value, value

        jacobian, value = mode(twice, has_aux=True)(point)
        return value, jacobian @ ravel_pytree(varied)[0]

    wrapped = jax.custom_jvp(of_leaves)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*leaves)


def central_differences(function: Callable[[Array], Any], has_aux: bool = False) -> Any:
    """Like ``jacfwd`` for a function of one vector, from its values alone."""
    if has_aux:
        return lambda x: (central_differences(lambda x: function(x)[0])(x), function(x)[1])

    def jacobian(x: Array) -> Array:
        lengths = np.finfo(x.dtype).eps ** (1 / 3) * jnp.maximum(1, abs(x))
        moves = jnp.concatenate([jnp.diag(lengths), -jnp.diag(lengths)])
        above, below = jnp.split(jax.vmap(lambda move: function(x + move), 0, -1)(moves), 2, -1)
        return (above - below) / jnp.broadcast_to(2 * lengths, above.shape)

    return jacobian


def _uses(flat: Flat, *words: str) -> bool:
    primitives = primitives_of(flat.trace.part(VALUES)[0])
    return any(word in primitive.name for primitive in primitives for word in words)


def _applies(derivative: Callable[..., Any], flat: Flat) -> bool:
    try:
        jax.eval_shape(derivative, flat, jax.ShapeDtypeStruct((flat.size,), flat.dtype))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
