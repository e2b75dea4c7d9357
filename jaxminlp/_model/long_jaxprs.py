"""Evaluate a long jaxpr with NumPy, such as that of a model written in Python loops.

XLA's time to compile one grows with the square of its length: 25 s for 2,500 scalar variables.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxminlp._model.division import with_each_division_exact
from jaxminlp._model.jaxprs import primitives_of

_LEAST_EQUATIONS = 4000  # XLA takes about 2 s for these, and NumPy 4 ms a call
_MOST_EAGER = 0.2  # the share of equations that JAX may be left with, at 20 times the cost

_SAME_NAME = ("add", "abs", "exp", "log", "log1p", "sqrt", "square", "sin", "cos", "tanh")
_ELEMENTWISE: dict[str, Any] = {name: getattr(np, name) for name in _SAME_NAME} | {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "convert_element_type": np.asarray,
}


def numpy_function(jaxpr: Jaxpr) -> Callable[..., list[np.ndarray]] | None:
    """The function of a jaxpr without constants, unless it is better compiled."""
    if len(jaxpr.eqns) < _LEAST_EQUATIONS:
        return None
    rules = list(map(_in_numpy, jaxpr.eqns))
    calls_back = any(p.name in ("black_box", "pure_callback") for p in primitives_of(jaxpr))
    if calls_back or jaxpr.effects or rules.count(None) > _MOST_EAGER * len(rules):
        return None
    places = {var: i for i, var in enumerate(jaxpr.invars)}
    first: list[Any] = [None] * len(places)

    def place_of(atom: Any) -> int:
        if isinstance(atom, Literal):
            first.append(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
            return len(first) - 1
        if atom not in places:
            places[atom] = len(first)
            first.append(None)
        return places[atom]

    steps = [
        (rule or _eager(jaxpr, e), [*map(place_of, e.invars)], [*map(place_of, e.outvars)], rule)
        for e, rule in zip(jaxpr.eqns, rules, strict=True)
    ]
    outputs = list(map(place_of, jaxpr.outvars))

    def evaluate(*inputs: Any) -> list[np.ndarray]:
        values = [*map(np.asarray, inputs), *first[len(inputs) :]]
        with np.errstate(all="ignore"):
            for function, operands, results, is_single in steps:
                found = function(*[values[i] for i in operands])
                for i, value in zip(results, [found] if is_single else found, strict=True):
                    values[i] = value
        return [np.asarray(values[i]) for i in outputs]

    return evaluate


def _in_numpy(equation: JaxprEqn) -> Callable[..., Any] | None:
    """Only for doubles, on which the two libraries agree."""
    name, params = equation.primitive.name, equation.params
    types: list[Any] = [atom.aval for atom in [*equation.invars, *equation.outvars]]
    if any(getattr(each, "dtype", bool) != np.float64 for each in types):
        return None
    match name:
        case "slice":
            strides = params["strides"] or [1] * len(params["start_indices"])
            index = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            return lambda a: a[index]
        case "squeeze" | "reshape" | "broadcast_in_dim":
            keeps_order = name != "reshape" or params["dimensions"] is None
            if keeps_order and types[0].size == types[-1].size:
                return lambda a: a.reshape(types[-1].shape)
        case "concatenate":
            return lambda *parts: np.concatenate(parts, params["dimension"])
        case "reduce_sum":
            return functools.partial(np.sum, axis=tuple(params["axes"]))
        case "integer_pow":
            return lambda a: a ** params["y"]
    return _ELEMENTWISE.get(name)


def _eager(jaxpr: Jaxpr, equation: JaxprEqn) -> Callable[..., list[np.ndarray]]:
    places = {atom: i for i, atom in enumerate(equation.invars) if not isinstance(atom, Literal)}
    own = jaxpr.replace(invars=list(places), outvars=equation.outvars, eqns=[equation])
    own = with_each_division_exact(own)

    def evaluate(*operands: Any) -> list[np.ndarray]:
        results = jax.core.eval_jaxpr(own, [], *[operands[i] for i in places.values()])
        return [np.asarray(result) for result in results]

    return evaluate
