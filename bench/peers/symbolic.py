"""Evaluate a jaxpr on NumPy arrays of PySCIPOpt expressions."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pyscipopt
from jax.extend.core import Jaxpr, JaxprEqn, Literal


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _multiply(a: Any, b: Any) -> Any:
    """A product in which a zero leaves no term, so that SCIP sees the model's sparsity."""
    return 0.0 if any(_is_number(factor) and factor == 0 for factor in (a, b)) else a * b


def _power(base: Any, exponent: Any) -> Any:
    if _is_number(exponent):
        return base**exponent
    return pyscipopt.exp(exponent * _log(base))


def _unary(numeric: Callable[[float], Any], symbolic: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda a: float(numeric(a)) if _is_number(a) else symbolic(a)


_log = _unary(np.log, pyscipopt.log)
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": _multiply,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "pow": _power,
    "square": lambda a: a**2,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
    "log": _log,
    "log1p": lambda a: _log(1 + a),
    "exp": _unary(np.exp, pyscipopt.exp),
    "sqrt": _unary(np.sqrt, pyscipopt.sqrt),
    "sin": _unary(np.sin, pyscipopt.sin),
    "cos": _unary(np.cos, pyscipopt.cos),
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
# Primitives that only move entries about, and which of their operands hold those entries.
_MOVES = {
    **dict.fromkeys(
        ["broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split"],
        slice(None),
    ),
    **dict.fromkeys(["squeeze", "stack", "tile", "transpose", "unstack"], slice(None)),
    "dynamic_slice": slice(1),
    "gather": slice(1),
    "select_n": slice(1, None),
}


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[np.ndarray]:
    """The outputs for the constants, then the arguments; those of dtype object are symbolic."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, Literal) else values[atom])

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, [read(a) for a in eqn.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(eqn: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "custom_jvp_call"):
        inner = params.get("jaxpr") or params["call_jaxpr"]
        return evaluate(inner.jaxpr, [*inner.consts, *operands])
    if not any(operand.dtype == object for operand in operands):
        return _numeric(eqn, operands)
    if name in _MOVES:
        return _move(eqn, operands, range(len(operands))[_MOVES[name]])
    if name in _ELEMENTWISE:
        return [_each(_ELEMENTWISE[name], *operands)]
    if name in _REDUCTIONS:
        return [_reduce(_ELEMENTWISE[_REDUCTIONS[name]], operands[0], params["axes"])]
    if name == "integer_pow":
        return [_each(_power, operands[0], np.array(params["y"]))]
    if name == "dot_general":
        return [_dot(*operands, params["dimension_numbers"]).reshape(eqn.outvars[0].aval.shape)]
    if name == "scatter-add" and operands[1].dtype != object:
        return [_scatter_add(eqn, *operands)]
    if name == "convert_element_type" and np.dtype(params["new_dtype"]).kind == "f":
        return operands
    raise NotImplementedError(f"SCIP has no expression for {name} of a variable.")


def _numeric(eqn: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    outputs = eqn.primitive.bind(*operands, **eqn.params)
    return [np.asarray(leaf) for leaf in jax.tree.leaves(outputs)]


def _move(eqn: JaxprEqn, operands: list[np.ndarray], moved: range) -> list[np.ndarray]:
    """Let JAX move the entries' serial numbers, then look the entries up."""
    if any(a.dtype == object for i, a in enumerate(operands) if i not in moved):
        raise NotImplementedError(f"SCIP has no {eqn.primitive.name} steered by a variable.")
    numbered, entries = list(operands), np.zeros(0, object)
    for i in moved:
        serials = len(entries) + np.arange(operands[i].size, dtype=float)
        numbered[i] = serials.reshape(operands[i].shape)
        entries = np.concatenate([entries, operands[i].astype(object).ravel()])
    return [entries[a.astype(int).ravel()].reshape(a.shape) for a in _numeric(eqn, numbered)]


def _scatter_add(
    eqn: JaxprEqn, base: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    """The transpose of a scatter tells each update the serial number of its place, or 0."""

    def scatter(values: jax.Array) -> jax.Array:
        return eqn.primitive.bind(np.zeros(base.shape), indices, values, **eqn.params)

    serials = np.arange(1.0, base.size + 1).reshape(base.shape)
    (places,) = jax.vjp(scatter, np.zeros(updates.shape))[1](serials)
    totals = np.concatenate([[0.0], base.astype(object).ravel()])
    for place, update in zip(
        np.ravel(places).astype(int), updates.astype(object).flat, strict=True
    ):
        totals[place] = totals[place] + update
    return totals[1:].reshape(base.shape)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    arrays = np.broadcast_arrays(*(array.astype(object) for array in arrays))
    entries = map(function, *(array.ravel() for array in arrays))
    return np.fromiter(entries, object, arrays[0].size).reshape(arrays[0].shape)


def _reduce(function: Callable[..., Any], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    grouped = _grouped(array, kept, axes)
    entries = (functools.reduce(function, row) for row in grouped)
    return np.fromiter(entries, object, len(grouped)).reshape([array.shape[a] for a in kept])


def _grouped(array: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """The array with each group of axes merged into one."""
    shape = [int(np.prod([array.shape[axis] for axis in group])) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(shape)


def _dot(left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
    sides = []
    for array, summed, batch in zip((left, right), *dimensions, strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sides.append(_grouped(array, batch, free, summed))
    return _reduce(operator.add, _each(_multiply, sides[0][:, :, None], sides[1][:, None]), [3])
