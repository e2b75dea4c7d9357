"""Keep the NaN of a value that is not used out of the derivatives.

A `where` hides a branch's NaN, but in reverse mode that branch still sends back zero times its
slope. So we find which entries of each array reach an output, and stop the gradient at the others.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxminlp._expr.movement import MOVEMENT
from jaxminlp._expr.primitives import ELEMENTWISE
from jaxminlp._model.arrays import Array

_INLINED = {"jit", "pjit", "closed_call", "core_call"}
_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type", "select_n"}
_ELEMENTWISE = {*ELEMENTWISE, *_LINEAR, "integer_pow", "cbrt", "erf_inv", "lgamma", "digamma"}
# At operands that are all ones, these have a positive slope wherever they have any.
_SUMS = {*MOVEMENT, "reduce_sum", "cumsum", "gather", "dynamic_slice", "dynamic_update_slice"}
_SUMS |= {"scatter", "scatter-add"}
_PRODUCTS = {"dot_general", "reduce_prod", "reduce_max", "reduce_min"}


class _Step(NamedTuple):
    equation: JaxprEqn
    inputs: list[int]  # places among the values
    outputs: list[int]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def has_slopes(self) -> bool:
        """Whether its derivative multiplies by what may be NaN or infinite."""
        return self.name not in _LINEAR and self.name not in _SUMS


def without_unused_slopes(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr of the same values, and its constants."""
    first: list[Any] = [None] * len(jaxpr.invars)
    steps: list[_Step] = []
    outputs = _inlined(jaxpr, range(len(first)), first, steps)
    types: list[Any] = [variable.aval for variable in jaxpr.invars]
    if not (partly_used := _partly_used(steps, outputs)):
        return jaxpr, []

    def evaluate(inputs: Sequence[Array], is_used: dict[int, Array]) -> list[Any]:
        values = [*inputs, *first[len(inputs) :]]
        for step in steps:
            if not is_used and not step.outputs:  # a `debug.print` must not run twice
                continue
            operands = [values[i] for i in step.inputs]
            if step.has_slopes and not is_used.keys().isdisjoint(step.outputs):
                masks = _masks_before(step, operands, is_used)
                operands = list(map(_gated, masks, operands))
            for i, value in zip(step.outputs, _apply(jaxpr, step.equation, operands), strict=True):
                values[i] = value
        return values

    def gated(*inputs: Array) -> list[Array]:
        plain = evaluate(jax.lax.stop_gradient(inputs), {})
        is_used: dict[int, Array] = {}
        for step in reversed(steps):
            if partly_used.isdisjoint(step.inputs):
                continue
            masks = _masks_before(step, [plain[i] for i in step.inputs], is_used)
            for i, mask in zip(step.inputs, masks, strict=True):
                if i in partly_used:
                    is_used[i] = is_used.get(i, False) | _reduced(mask, np.shape(plain[i]))
        values = evaluate(inputs, is_used)
        return [values[i] for i in outputs]

    def _masks_before(step: _Step, operands: list[Array], is_used: dict[int, Array]) -> list[Array]:
        """Which entries of each operand are used; of an elementwise step, after broadcasting."""
        after = [is_used.get(i, i not in partly_used) for i in step.outputs]
        if step.name == "select_n":
            return [True, *(after[0] & (operands[0] == k) for k in range(len(operands) - 1))]
        if step.name in _ELEMENTWISE:
            return after * len(operands)
        results: list[Any] = [variable.aval for variable in step.equation.outvars]
        if step.name not in _SUMS | _PRODUCTS or not all(map(_is_float, results)):
            return [jnp.any(jnp.array([jnp.any(mask) for mask in after]))] * len(operands)
        ones = [jnp.ones_like(a) if _is_float(a) else a for a in operands]
        back = jax.vjp(functools.partial(_apply, jaxpr, step.equation), ones)[1]
        pairs = zip(after, results, strict=True)
        (slopes,) = back([jnp.broadcast_to(a, t.shape).astype(t.dtype) for a, t in pairs])
        return [slope != 0 if _is_float(slope) else True for slope in slopes]

    closed = jax.make_jaxpr(gated)(*types)
    is_wanted = [True] * len(outputs)
    return dce_jaxpr(closed.jaxpr, is_wanted, instantiate=True)[0], closed.consts


def _inlined(jaxpr: Any, inputs: Sequence[int], values: list[Any], steps: list[_Step]) -> list[int]:
    """The places of its outputs. ``values`` grows by its constants, and by None for its results."""
    body: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)

    def new(value: Any = None) -> int:
        values.append(value)
        return len(values) - 1

    constants = map(new, getattr(jaxpr, "consts", ()))
    places = dict(zip([*body.constvars, *body.invars], [*constants, *inputs], strict=True))

    def place_of(atom: Any) -> int:
        return new(atom.val) if isinstance(atom, Literal) else places[atom]

    for equation in body.eqns:
        operands, params = list(map(place_of, equation.invars)), equation.params
        if equation.primitive.name in _INLINED:
            results = _inlined(params.get("jaxpr") or params["call_jaxpr"], operands, values, steps)
        else:
            steps.append(_Step(equation, operands, results := [new() for _ in equation.outvars]))
        places.update(zip(equation.outvars, results, strict=True))
    return list(map(place_of, body.outvars))


def _partly_used(steps: list[_Step], outputs: list[int]) -> set[int]:
    """The floats that lie before some choice, and after some slope."""
    chosen: set[int] = set()
    sloped: set[int] = set()
    for step in reversed(steps):
        if step.name == "select_n" or not chosen.isdisjoint(step.outputs):
            chosen.update(step.inputs[step.name == "select_n" :])
    for step in steps:
        if not sloped.isdisjoint(step.inputs) or step.has_slopes:
            pairs = zip(step.outputs, step.equation.outvars, strict=True)
            sloped.update(i for i, variable in pairs if i in chosen and _is_float(variable.aval))
    return sloped - set(outputs)


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    given = {
        a: b for a, b in zip(equation.invars, operands, strict=True) if not isinstance(a, Literal)
    }
    own = jaxpr.replace(invars=list(given), outvars=equation.outvars, eqns=[equation])
    return jax.core.eval_jaxpr(own, [], *given.values())


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(getattr(array, "dtype", type(array)), jnp.floating)


def _reduced(mask: Array, shape: tuple[int, ...]) -> Array:
    """For an operand that may have been broadcast."""
    mask = jnp.broadcast_to(mask, np.broadcast_shapes(np.shape(mask), shape))
    axes = [k for k in range(mask.ndim) if not shape or shape[k] != mask.shape[k]]
    return jnp.any(mask, axes).reshape(shape)


def _gated(is_used: Array, operand: Array) -> Array:
    if not _is_float(operand) or not isinstance(operand, jax.core.Tracer):
        return operand
    return jnp.where(is_used, operand, jax.lax.stop_gradient(operand))
