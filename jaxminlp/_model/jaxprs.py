"""Questions about a jaxpr, and a way to rewrite one."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    jaxprs_in_params,
    subjaxprs,
)
from jax.interpreters.partial_eval import dce_jaxpr

# These keep every entry of their operands. The first kind makes one array of several.
_JOINING = {"concatenate", "stack", "scatter", "dynamic_update_slice", "select_n"}
_KEEPING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "copy"}
_KEEPING |= {"convert_element_type", "neg"}
# Where among the operands of these the indices or the predicate are not.
_ENTRIES = {"scatter": slice(0, 3, 2), "dynamic_update_slice": slice(2), "select_n": slice(1, None)}
_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}


def primitives_of(jaxpr: Jaxpr) -> set[Primitive]:
    """Those of its own equations and of every jaxpr nested in them."""
    here = {equation.primitive for equation in jaxpr.eqns}
    return here.union(*map(primitives_of, subjaxprs(jaxpr)))


def pure_part(jaxpr: Jaxpr, is_wanted: list[bool]) -> tuple[Jaxpr, list[bool]]:
    """As `dce_jaxpr`, in which a `debug.print` would stay, with the inputs that it reads."""
    pure = jaxpr.replace(eqns=[equation.replace(effects=frozenset()) for equation in jaxpr.eqns])
    return dce_jaxpr(pure, is_wanted)


def rewritten(value: Any, rule: Callable[[Jaxpr, JaxprEqn], JaxprEqn]) -> Any:
    """A jaxpr, or a parameter of an equation, with a rule applied to each equation of its own."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[rule(value, equation) for equation in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=rewritten(value.jaxpr, rule))
    return tuple(rewritten(part, rule) for part in value) if type(value) is tuple else value


def mixes_comparison(jaxpr: Jaxpr) -> list[bool]:
    """For each output, whether it joins numbers with booleans, and at most scales them."""
    return ["joined" in marks for marks in _marks(jaxpr, [])]


def _marks(jaxpr: Jaxpr, inputs: Iterable[set[str]]) -> list[set[str]]:
    """Follow booleans through the equations that only move entries, to the outputs."""
    known = {var: {"constant"} for var in jaxpr.constvars}
    known.update(zip(jaxpr.invars, inputs, strict=False))

    def of(atom: Any) -> set[str]:
        if isinstance(atom, Literal):
            return {"constant"}
        is_boolean = getattr(atom.aval, "dtype", None) == np.bool_
        return {"boolean"} if is_boolean else known.get(atom, set())

    for equation in jaxpr.eqns:
        found = _marks_after(equation, [of(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, found, strict=False))
    return [of(atom) for atom in jaxpr.outvars]


def _marks_after(equation: JaxprEqn, operands: list[set[str]]) -> list[set[str]]:
    name = equation.primitive.name
    if name in _JOINING or name in _KEEPING:
        entries = operands[_ENTRIES.get(name, slice(None))]
        marks = set().union(*entries) - {"constant"}
        if marks and name in _JOINING:
            return [marks | {"joined"}]
        return [marks or set.intersection(*entries)]
    if name in ("mul", "div") and {"constant"} in operands:  # rows scaled to their units
        return [set().union(*operands) & {"joined"}]
    if name == "black_box":  # it hands on a boolean as a number
        booleans = equation.params["call"].box.booleans
        return [{"joined"} if i in booleans else set() for i in range(len(equation.outvars))]
    if name not in _CALLS and name not in ("cond", "scan"):
        return []
    bodies = jaxprs_in_params(equation.params)
    found = [_marks(body, operands[1:] if name == "cond" else operands) for body in bodies]
    return [set().union(*branches) for branches in zip(*found, strict=True)]
