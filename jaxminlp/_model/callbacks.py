"""Make a model's own ``jax.pure_callback`` fit for a search.

A search batches the model, which JAX refuses unless the callback has a ``vmap_method``. And JAX
runs a callback in a thread that does not see a scoped ``enable_x64``, so it rounds its float64.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxminlp._model.arrays import Array, float_dtype
from jaxminlp._model.jaxprs import primitives_of, rewritten
from jaxminlp._model.precision import precision


def on_host(
    function: Callable[..., Sequence[Any]],
    shapes: Sequence[Any],
    *args: Array,
    vmap_method: str | None = None,
) -> list[Array]:
    """``jax.pure_callback`` at the caller's precision, for a function of NumPy arrays.

    Values cross as bytes, along a last axis. Unless the function takes batches, the loop over one
    is on the host, since a crossing costs more than most calls.
    """
    x64, looped = float_dtype() == np.float64, vmap_method in (None, "sequential")
    types, rank = [a.dtype for a in args], args[0].ndim if args else 0

    def from_bytes(*raw: Array) -> list[np.ndarray]:
        values = [np.array(a, order="C").view(t)[..., 0] for a, t in zip(raw, types, strict=True)]
        batch = values[0].shape[: values[0].ndim - rank] if looped and values else ()
        with precision(x64):
            calls = [function(*(value[i] for value in values)) for i in np.ndindex(batch)]
        columns = zip(zip(*calls, strict=True), shapes, strict=True)
        stacks = [np.array(column, shape.dtype) for column, shape in columns]
        return [a.reshape(*batch, *a.shape[1:], 1).view(np.uint8) for a in stacks]

    @jax.custom_jvp
    def call(*args: Array) -> list[Array]:
        raw = jax.pure_callback(
            from_bytes,
            [jax.ShapeDtypeStruct((*s.shape, s.dtype.itemsize), np.uint8) for s in shapes],
            *(jnp.asarray(a)[..., None].view(np.uint8) for a in args),
            vmap_method="broadcast_all" if looped else vmap_method,
        )
        return [a.view(s.dtype)[..., 0] for a, s in zip(raw, shapes, strict=True)]

    @call.defjvp
    def refuse(*_: Any) -> NoReturn:  # the derivative of bytes would pass for zero
        raise ValueError("a jax.pure_callback has no derivative; give it one with jax.custom_jvp")

    return call(*args)


def rerouted(value: Any) -> Any:
    """A jaxpr, or a parameter of an equation, with each callback in it sent through `on_host`."""
    return rewritten(value, _rerouted_equation)


def _rerouted_equation(jaxpr: Jaxpr, equation: JaxprEqn) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    nested = {p.name for inner in jaxprs_in_params(params) for p in primitives_of(inner)}
    if "pure_callback" not in {name, *nested}:
        return equation
    if name == "pure_callback":
        options = {"vmap_method": params["vmap_method"]}
        function = functools.partial(on_host, params["callback"], params["result_avals"], **options)
        inputs: list[Any] = list(equation.invars)
    elif name in ("custom_jvp_call", "custom_vjp_call"):
        inputs = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
        unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        alone = Jaxpr([], inputs, equation.outvars, [equation], debug_info=unnamed)
        function = _with_rerouted_rule(alone, forward=name == "custom_jvp_call")
    else:
        return equation.replace(params={key: rerouted(param) for key, param in params.items()})
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in inputs)).eqns
    return call.replace(invars=inputs, outvars=equation.outvars)


def _with_rerouted_rule(call: Any, forward: bool) -> Any:
    """JAX traces a custom derivative only when it needs it, so its callbacks are rerouted then."""
    original = functools.partial(jax.core.eval_jaxpr, call, [])
    (equation,) = call.eqns
    body = equation.replace(params={key: rerouted(param) for key, param in equation.params.items()})
    primal = functools.partial(jax.core.eval_jaxpr, call.replace(eqns=[body]), [])
    function: Any = (jax.custom_jvp if forward else jax.custom_vjp)(lambda *args: primal(*args))
    if forward:
        function.defjvp(lambda at, along: _call_rerouted(lambda: jax.jvp(original, at, along)))
    else:
        function.defvjp(
            lambda *at: (function(*at), at),
            lambda at, weights: _call_rerouted(lambda: jax.vjp(original, *at)[1](weights)),
        )
    return function


def _call_rerouted(function: Callable[[], Any]) -> Any:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    leaves = jax.core.eval_jaxpr(rerouted(closed.jaxpr), closed.consts)
    return jax.tree.structure(shapes).unflatten(leaves)
