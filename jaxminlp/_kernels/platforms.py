"""Code that is traced only once JAX knows the platform that it is lowering for.

``lax.platform_dependent`` would trace every platform's code, and would let ``vmap`` turn a search
into one that waits for its slowest scenario. A CPU does better to take them one at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxminlp._model.arrays import Array
from jaxminlp._model.precision import precision

_Flat = Callable[..., Sequence[Array]]

_by_platform_p = Primitive("by_platform")
_by_platform_p.multiple_results = True
_by_platform_p.def_abstract_eval(lambda *_, function, results, x64: results)


def by_platform(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """``function(on_cpu, *args)``, whose result has the shapes and types of ``like``.

    It must close over no traced value, and has no derivative. NumPy arguments stay as they are.
    """
    leaves, structure = jax.tree.flatten(args)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    known = [None if isinstance(leaf, jax.Array) else leaf for leaf in leaves]

    def flat(on_cpu: bool, *traced: Array) -> list[Array]:
        arguments = structure.unflatten(_replaced(known, places, traced))
        return jax.tree.leaves(function(on_cpu, *arguments))

    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    traced, x64 = (leaves[i] for i in places), jax.config.values["jax_enable_x64"]
    outputs = _by_platform_p.bind(*traced, function=flat, results=results, x64=x64)
    return jax.tree.structure(like).unflatten(outputs)


def _replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, value) for i, value in enumerate(values)]


def _batched(
    args: Sequence[Array], axes: Sequence[int | None], *, function: _Flat, results: Any, x64: bool
) -> tuple[Any, list[int]]:
    moved = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(args, axes, strict=True)]
    places = [i for i, axis in enumerate(axes) if axis is not None]

    def each(on_cpu: bool, *args: Array) -> Sequence[Array]:
        def one(own: Sequence[Array]) -> Sequence[Array]:
            return function(on_cpu, *_replaced(args, places, own))

        scenarios = [args[i] for i in places]
        return jax.lax.map(one, scenarios) if on_cpu else jax.vmap(one)(scenarios)

    results = tuple(r.update(shape=(len(moved[places[0]]), *r.shape)) for r in results)
    return _by_platform_p.bind(*moved, function=each, results=results, x64=x64), [0] * len(results)


def _lowered(on_cpu: bool, ctx: Any, *args: Any, function: _Flat, results: Any, x64: bool) -> Any:
    with precision(x64):
        closed = jax.make_jaxpr(functools.partial(function, on_cpu))(*ctx.avals_in)
    # The interpreter works in float64, whatever the precision of the program around it.
    with precision(x64 or on_cpu):
        return mlir.lower_fun(jaxpr_as_fun(closed), multiple_results=True)(ctx, *args)


def _eagerly(*args: Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_by_platform_p.bind, **params))(*args)


_by_platform_p.def_impl(_eagerly)
batching.primitive_batchers[_by_platform_p] = _batched
mlir.register_lowering(_by_platform_p, functools.partial(_lowered, False))
mlir.register_lowering(_by_platform_p, functools.partial(_lowered, True), platform="cpu")
