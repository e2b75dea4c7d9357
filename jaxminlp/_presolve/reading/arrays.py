"""`ArrayNode`: a piece of the user's array code, between scalar nodes of the graph."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxminlp._model.arrays import Array
from jaxminlp._presolve.reading.steps import Step, Value, behind, evaluated

_LARGE = 1000  # entries
_FLAT = {"floor", "ceil", "round", "sign", "stop_gradient"}  # their slope is zero
_STEPS = {"floor", "ceil", "round", "sign", "rem", "lt", "le", "gt", "ge", "argmin", "argmax"}
_STEPS |= {"eq", "ne", "lt_to", "le_to", "convert_element_type"}
_WITH_OWN_DERIVATIVE = ("custom_", "lu")  # whatever they compare, they are taken to be smooth


@dataclass(frozen=True, eq=False)
class ArrayCode:
    """A function of one vector of operands, and of the params, that gives one vector."""

    steps: Sequence[Step]
    operands: Sequence[Value]
    params: Sequence[Value]
    results: Sequence[Value]

    @classmethod
    def of(cls, results: list[Value], is_operand: Any, params: Sequence[Value]) -> "ArrayCode":
        steps = behind(results, is_operand)
        inputs = (value for step in steps for value in step.inputs)
        return cls(steps, list(dict.fromkeys(filter(is_operand, inputs))), params, results)

    @functools.cached_property
    def large_constants(self) -> list[Value]:
        """These compile faster as arguments."""
        inputs = dict.fromkeys(value for step in self.steps for value in step.inputs)
        return [a for a in inputs if a.constant is not None and a.size > _LARGE and a.is_real]

    def __call__(self, operands: Array, data: Sequence[Array]) -> Array:
        """The `large_constants` may follow the params in ``data``."""
        known, first = dict(zip([*self.params, *self.large_constants], data, strict=False)), 0
        for value in self.operands:
            part, first = operands[first : first + value.size], first + value.size
            known[value] = part.reshape(value.aval.shape).astype(value.aval.dtype)
        results = evaluated(self.steps, known, self.results)
        return jnp.concatenate([jnp.ravel(result).astype(operands.dtype) for result in results])

    @property
    def has_steps(self) -> bool:
        """Whether the last bit of an operand may make a result jump."""
        return any(_is_step(step.equation) for step in self.steps if step.varying)

    @property
    def has_slope(self) -> np.ndarray:
        """Mask of the operands that reach a result by more than comparisons and rounding."""
        sloped = set(self.results)
        for step in reversed(self.steps):
            if step.name not in _FLAT and not sloped.isdisjoint(step.outputs):
                sloped.update(a for a in step.inputs if jnp.issubdtype(a.aval.dtype, jnp.inexact))
        sizes = [value.size for value in self.operands]
        return np.repeat(np.array([value in sloped for value in self.operands], bool), sizes)


class ArrayNode(NamedTuple):
    """To the graph its ``results`` are inputs of unknown range. No operand depends on any."""

    code: ArrayCode
    operands: list[int]
    results: list[int]


def _is_step(equation: Any) -> bool:
    name = equation.primitive.name
    if name.startswith(_WITH_OWN_DERIVATIVE):
        return False
    if name in _STEPS:
        before, after = (a.aval.dtype for a in (equation.invars[0], equation.outvars[0]))
        is_nan_test = name in ("eq", "ne") and equation.invars[0] is equation.invars[1]
        is_cast = name == "convert_element_type" and jnp.issubdtype(after, jnp.inexact)
        return jnp.issubdtype(before, jnp.floating) and not is_nan_test and not is_cast
    return any(_is_step(e) for body in jaxprs_in_params(equation.params) for e in body.eqns)
