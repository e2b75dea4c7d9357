"""Check the points of each `jnp.interp`, which itself takes any and then gives nonsense."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.extend.source_info_util import summarize
from jax.interpreters.partial_eval import dce_jaxpr

from jaxminlp._expr.graph import Unsupported
from jaxminlp._expr.interp import is_interp, wiring_of
from jaxminlp._expr.tracer import CALLS, scan_counts
from jaxminlp._model.arrays import Array, is_traced
from jaxminlp._model.tracing import Trace, once_per_trace

_XP, _FP = 1, 2
_Tables = list[dict[tuple[int, int], Array]]  # by the number of their call, and of their operand


def has_curves(trace: Trace) -> bool:
    return bool(_calls(trace))


@once_per_trace
def _calls(trace: Trace) -> list[JaxprEqn]:
    return [] if trace.expressions else list(_calls_in(trace.jaxpr.eqns))


def _calls_in(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for equation in equations:
        if is_interp(equation):
            yield equation
        else:
            for body in jaxprs_in_params(equation.params):
                yield from _calls_in(body.eqns)


def check_tables(trace: Trace, data: Sequence[Array], *, is_batch: bool = False) -> None:
    """Those that are known: traced params are not, nor is what depends on the variables."""
    if not has_curves(trace):
        return
    known = [None if is_traced(leaf) else leaf for leaf in data]
    with jax.ensure_compile_time_eval():
        tables = jax.device_get(trace.jitted(_tables_of, trace, is_batch)(known))
    for (number, operand), array in (item for table in tables for item in table.items()):
        call = _calls(trace)[number]
        with contextlib.suppress(Unsupported):
            if fault := _fault(_lines(call, operand, array), is_xp=operand == _XP):
                place = summarize(call.source_info)
                raise ValueError(f"The jnp.interp{f' at {place}' * bool(place)} has {fault}.")


def _lines(call: JaxprEqn, operand: int, array: np.ndarray) -> np.ndarray:
    """With a row for each curve."""
    types: list[Any] = [atom.aval for atom in call.invars]
    array = array.reshape(-1, types[operand].size).astype(float)
    if types[operand].ndim == 1:
        return array
    places = np.array([*dict.fromkeys(each[operand] for each in wiring_of(call.params["jaxpr"]))])
    return array[:, places - sum(t.size for t in types[:operand])].reshape(-1, places.shape[1])


def _fault(lines: np.ndarray, is_xp: bool) -> str | None:
    is_bad = ~np.isfinite(lines)
    is_bad[:, -1] &= ~(is_xp & (lines[:, -1] == np.inf))  # a last bracket without an end
    for line, k in np.argwhere(is_bad)[:1]:
        return (
            f"{'xp' if is_xp else 'fp'}[{k}] = {lines[line, k]}, but its points must be finite. "
            "Leave that point out, and use left= or right= for what lies beyond the others"
        )
    for line, k in np.argwhere(is_xp & (lines[:, 1:] < lines[:, :-1]))[:1]:
        return (
            f"unsorted points: xp[{k + 1}] = {lines[line, k + 1]:.12g} comes after "
            f"xp[{k}] = {lines[line, k]:.12g}. Sort them: with order = np.argsort(xp), "
            "give xp[order] and fp[order]"
        )
    return None


def _tables_of(trace: Trace, is_batch: bool, data: Sequence[Array | None]) -> _Tables:
    def tables(data: Sequence[Array | None]) -> _Tables:
        return _tables_in(trace.jaxpr, [*trace.constants, None, *data], _calls(trace))

    return (jax.vmap(tables) if is_batch else tables)(data)


def _tables_in(closed: Any, inputs: Sequence[Array | None], calls: list[JaxprEqn]) -> _Tables:
    """From the inputs that are known. Those of a loop have a further axis in front."""
    jaxpr: Jaxpr = getattr(closed, "jaxpr", closed)
    variables, inputs = [*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *inputs]
    unknown = {variable for variable, value in zip(variables, inputs, strict=True) if value is None}

    def is_known(atom: Any) -> bool:
        return isinstance(atom, Literal) or atom not in unknown

    for equation in jaxpr.eqns:
        if equation.effects or not all(map(is_known, equation.invars)):
            unknown.update(equation.outvars)
    holders = [equation for equation in jaxpr.eqns if any(_calls_in([equation]))]
    wanted = [atom for equation in holders for atom in equation.invars if is_known(atom)]
    part = jaxpr.replace(
        constvars=[],
        invars=variables,
        outvars=wanted,
        eqns=[equation for equation in jaxpr.eqns if not equation.effects],
        effects=frozenset(),
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    part, used = dce_jaxpr(part, [True] * len(wanted))
    values, found = iter(jax.core.eval_jaxpr(part, [], *compress(inputs, used))), []
    for equation in holders:
        operands = [next(values) if is_known(atom) else None for atom in equation.invars]
        found += _tables_within(equation, operands, calls)
    return found


def _tables_within(equation: JaxprEqn, operands: list[Any], calls: list[JaxprEqn]) -> _Tables:
    name, params = equation.primitive.name, equation.params
    if is_interp(equation):
        number = next(k for k, call in enumerate(calls) if call is equation)
        return [{(number, k): operands[k] for k in (_XP, _FP) if operands[k] is not None}]
    if name in CALLS:
        return _tables_in(params.get("jaxpr") or params["call_jaxpr"], operands, calls)
    if name == "cond":
        return [t for branch in params["branches"] for t in _tables_in(branch, operands[1:], calls)]
    if name == "scan":
        fixed, carried = scan_counts(params)
        first = [*operands[:fixed], *[None] * carried]
        return jax.vmap(
            lambda slices: _tables_in(params["jaxpr"], [*first, *slices], calls),
            axis_size=params["length"],
        )(operands[fixed + carried :])
    return []
