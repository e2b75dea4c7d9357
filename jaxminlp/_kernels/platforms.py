"""Which platform code is being made for, and code that is traced only once JAX knows that.

``lax.platform_dependent`` would trace every platform's code, and would leave a batch to ``vmap``,
whose loops wait for their slowest scenario.
"""

import contextvars
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxminlp._model.arrays import Array
from jaxminlp._model.precision import exact_products, precision

_LOWERING_FOR_CPU: contextvars.ContextVar[bool] = contextvars.ContextVar("lowering_for_cpu")


def device_is_cpu() -> bool:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def on_cpu() -> bool:
    """Whether to make a CPU's kernels: inside `by_platform` for its platform, else the device's."""
    choice = os.environ.get("JAXMINLP_KERNELS") or "auto"
    if choice not in ("auto", "accelerator"):
        raise ValueError(f"JAXMINLP_KERNELS is {choice!r}. Set it to auto or accelerator.")
    is_cpu = _LOWERING_FOR_CPU.get(None)
    return choice == "auto" and (device_is_cpu() if is_cpu is None else is_cpu)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """The arguments of many calls. Those leaves that differ have a leading axis."""

    structure: Any
    leaves: Sequence[Any]
    is_mapped: Sequence[bool]
    size: int

    def __getitem__(self, index: Array) -> Any:
        pairs = zip(self.leaves, self.is_mapped, strict=True)
        return self.structure.unflatten([a[index] if mapped else a for a, mapped in pairs])

    def at_once(self, function: Callable[..., Any]) -> Any:
        return jax.vmap(lambda i: function(*self[i]))(jnp.arange(self.size, dtype=np.int32))

    def each(self, function: Callable[..., Any]) -> Any:
        """A CPU does best to take the calls one at a time."""
        if not on_cpu():
            return self.at_once(function)
        return jax.lax.map(lambda i: function(*self[i]), jnp.arange(self.size, dtype=np.int32))


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """What the primitive does with its operands, which are the leaves that are not ``known``."""

    one: Callable[..., Any]
    many: Callable[[Batch], Any]
    structure: Any
    known: dict[int, Any]
    results: Sequence[jax.core.ShapedArray]
    x64: bool
    is_mapped: Sequence[bool]  # for each operand
    size: int | None = None

    def __call__(self, *operands: Array) -> list[Array]:
        traced = iter(zip(operands, self.is_mapped, strict=True))
        places = range(self.structure.num_leaves)
        pairs = [(self.known[i], False) if i in self.known else next(traced) for i in places]
        leaves, is_mapped = zip(*pairs, strict=True)
        if self.size is None:
            return jax.tree.leaves(self.one(*self.structure.unflatten(leaves)))
        return jax.tree.leaves(self.many(Batch(self.structure, leaves, is_mapped, self.size)))

    def shapes(self) -> list[jax.core.ShapedArray]:
        leading = () if self.size is None else (self.size,)
        return [result.update(shape=leading + result.shape) for result in self.results]


_by_platform_p = Primitive("by_platform")
_by_platform_p.multiple_results = True
_by_platform_p.def_abstract_eval(lambda *_, call: call.shapes())


def by_platform(
    function: Callable[..., Any], like: Any, *args: Any, many: Callable[[Batch], Any] | None = None
) -> Any:
    """``function(*args)``, whose result has the shapes and types of ``like``.

    It must close over no traced value, and has no derivative. NumPy arguments stay as they are.
    Under any number of ``vmap`` calls, ``many`` gets all of their scenarios as one batch.
    """
    leaves, structure = jax.tree.flatten(args)
    known = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)}
    operands = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    results = [jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like)]
    many = many or (lambda batch: batch.each(function))
    x64 = jax.config.values["jax_enable_x64"]
    call = _Call(function, many, structure, known, results, x64, [False] * len(operands))
    return jax.tree.structure(like).unflatten(_by_platform_p.bind(*operands, call=call))


def _batched(args: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple[Any, Any]:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    inner = 1 if call.size is None else call.size

    def joined(a: Array, axis: int | None, was_mapped: bool) -> Array:
        if axis is None and not was_mapped:
            return a
        a = a[None] if axis is None else jnp.moveaxis(a, axis, 0)
        a = a if was_mapped else a[:, None]
        return jnp.broadcast_to(a, (size, inner, *a.shape[2:])).reshape(size * inner, *a.shape[2:])

    is_mapped = [was or axis is not None for was, axis in zip(call.is_mapped, axes, strict=True)]
    whole = dataclasses.replace(call, is_mapped=is_mapped, size=size * inner)
    outputs = _by_platform_p.bind(*map(joined, args, axes, call.is_mapped), call=whole)
    split = [a.reshape(size, *like.shape) for a, like in zip(outputs, call.shapes(), strict=True)]
    return split, [0] * len(split)


def _lowered(is_cpu: bool, ctx: Any, *args: Any, call: _Call) -> Any:
    token = _LOWERING_FOR_CPU.set(is_cpu)
    try:
        with precision(call.x64), exact_products():
            shapes = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in ctx.avals_in)
            closed = jax.make_jaxpr(lambda *operands: call(*operands))(*shapes)
        # The interpreter works in float64, whatever the precision of the program around it.
        with precision(call.x64 or on_cpu()):
            return mlir.lower_fun(jaxpr_as_fun(closed), multiple_results=True)(ctx, *args)
    finally:
        _LOWERING_FOR_CPU.reset(token)


def _eagerly(*args: Array, call: _Call) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_by_platform_p.bind, call=call))(*args)


_by_platform_p.def_impl(_eagerly)
batching.primitive_batchers[_by_platform_p] = _batched
mlir.register_lowering(_by_platform_p, functools.partial(_lowered, False))
mlir.register_lowering(_by_platform_p, functools.partial(_lowered, True), platform="cpu")
