"""A jaxpr as one list of steps, with its calls inlined; and parts of that list as functions."""

import functools
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.extend.source_info_util import summarize

from jaxminlp._expr.interp import JAX_FOLDER, is_interp
from jaxminlp._expr.movement import MOVEMENT
from jaxminlp._model.division import with_each_division_exact

_OUR_FOLDER = str(Path(__file__).parents[2]) + os.sep
_INLINED = {"jit", "pjit", "closed_call", "core_call", "remat2"}  # none has its own derivative
_VIEWS = {"transpose", "reshape", "slice", "squeeze", "broadcast_in_dim"}  # of a constant
_SPARSE = {"bcoo_dot_general", "bcsr_dot_general"}


@dataclass(eq=False, slots=True)
class Value:
    """An array: the result of a ``step``, a constant, or else the variables or a param."""

    aval: Any
    step: "Step | None" = None
    constant: Any = None
    varies: bool = False  # with the variables
    has_params: bool = False

    @property
    def size(self) -> int:
        return int(getattr(self.aval, "size", 0))

    @property
    def is_real(self) -> bool:
        return getattr(self.aval.dtype, "kind", "V") in "biuf"

    @property
    def is_fixed(self) -> bool:
        return not (self.varies or self.has_params)


@dataclass(eq=False)
class Step:
    equation: JaxprEqn
    body: Jaxpr
    caller: "Step | None"
    index: int  # ascending order is fit for evaluation
    inputs: list[Value]
    outputs: list[Value] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name = self.equation.primitive.name
        self.varying = [value for value in self.inputs if value.varies]

    @property
    def place(self) -> str | None:
        """The user's line that made it."""
        # JAX caches the jaxprs of its own functions, along with the line that first called them.
        if JAX_FOLDER not in (self.body.debug_info.func_src_info or ""):
            place = summarize(self.equation.source_info)
            if place and not place.startswith(_OUR_FOLDER):
                return place
        return self.caller.place if self.caller else None

    @functools.cached_property
    def jaxpr(self) -> Jaxpr:
        """Of its distinct inputs that are no literals."""
        equation = self.equation
        own = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        return self.body.replace(
            constvars=[],
            invars=list(dict.fromkeys(own)),
            outvars=equation.outvars,
            eqns=[equation],
            effects=equation.effects,
            debug_info=self.body.debug_info._replace(arg_names=None, result_paths=None),
        )


def inlined(jaxpr: Any, arguments: list[Value], steps: list[Step], caller: Step | None) -> Any:
    """The outputs of a jaxpr, closed or not. What computes them is added to ``steps``."""
    body: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    pairs = zip(body.constvars, getattr(jaxpr, "consts", ()), strict=True)
    known = {variable: Value(variable.aval, constant=value) for variable, value in pairs}
    known.update(zip(body.invars, arguments, strict=True))

    def value_of(atom: Any) -> Value:
        return Value(atom.aval, constant=atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in body.eqns:
        step = Step(equation, body, caller, len(steps), list(map(value_of, equation.invars)))
        params, first = equation.params, step.inputs[0].constant if step.inputs else None
        if step.name in _INLINED and not _is_curve(step):
            outputs = inlined(params.get("jaxpr") or params["call_jaxpr"], step.inputs, steps, step)
        elif step.name in _SPARSE and (function := _by_gathers(step.name)):
            written_out = jax.make_jaxpr(functools.partial(function, **params))
            outputs = inlined(written_out(*(a.aval for a in step.inputs)), step.inputs, steps, step)
        elif _gives_nothing(equation):
            empty: Any = equation.outvars
            outputs = [Value(v.aval, constant=np.zeros(v.aval.shape, v.aval.dtype)) for v in empty]
        elif step.name in _VIEWS and first is not None and step.inputs[0].is_real:
            moved = MOVEMENT[step.name](np.asarray(first), **params)
            outputs = [Value(equation.outvars[0].aval, constant=moved)]
        else:
            kind = bool(step.varying), any(value.has_params for value in step.inputs)
            outputs = step.outputs = [Value(v.aval, step, None, *kind) for v in equation.outvars]
            steps.append(step)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(value_of, body.outvars))


def _is_curve(step: Step) -> bool:
    """Of the variables, through points that do not depend on them."""
    has_fixed_points = not any(value.varies for value in step.inputs[1:3])
    is_call = is_interp(step.equation) and not _gives_nothing(step.equation)
    return is_call and step.inputs[0].varies and has_fixed_points


def _gives_nothing(equation: JaxprEqn) -> bool:
    return not any(getattr(variable.aval, "size", 1) for variable in equation.outvars)


def _by_gathers(name: str) -> Callable[..., Any] | None:
    """A sparse product as JAX lowers it. Without this private name, it stays array code."""
    return getattr(sys.modules[f"jax.experimental.sparse.{name[:4]}"], f"_{name}_impl", None)


def behind(values: Iterable[Value], is_given: Callable[[Value], bool]) -> list[Step]:
    """In order, the steps that compute some values from constants, inputs and given values."""
    found: set[Step] = set()
    pending = list(values)
    while pending:
        value = pending.pop()
        if value.step is not None and value.step not in found and not is_given(value):
            found.add(value.step)
            pending += value.step.inputs
    return sorted(found, key=lambda step: step.index)


def evaluated(steps: Sequence[Step], known: dict[Value, Any], values: Sequence[Value]) -> list[Any]:
    """Some values, by JAX. ``known`` grows by the results of the steps."""
    for step in steps:
        given = dict(zip(map(id, step.equation.invars), step.inputs, strict=True))
        inputs = (given[id(variable)] for variable in step.jaxpr.invars)
        arguments = [known.get(value, value.constant) for value in inputs]
        results = jax.core.eval_jaxpr(with_each_division_exact(step.jaxpr), [], *arguments)
        known.update(zip(step.outputs, results, strict=True))
    return [known.get(value, value.constant) for value in values]
