"""Elementwise functions, by the names of JAX's primitives, in the graph's few operations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxminlp._expr.graph import ONE, Graph, Op

_BELOW_HALF = math.nextafter(0.5, 0)  # adding 0.5 itself would round this very number up to 1


def _absolute(g: Graph, a: int) -> int:
    return g.largest([(1.0, a, ONE), (-1.0, a, ONE)])


def _sign(g: Graph, a: int) -> int:
    sign = g.add(g.less(g.zero, a), g.less(a, g.zero), -1.0)
    return g.select(g.less(a, a, True), sign, g.constant(math.nan))


def _equal(g: Graph, a: int, b: int) -> int:
    return g.times(g.less(a, b, True), g.less(b, a, True))


def _ceil(g: Graph, a: int) -> int:
    return g.affine(g.apply(Op.FLOOR, g.affine(a, -1.0)), -1.0)


def truncate(g: Graph, a: int) -> int:
    return g.select(g.less(a, g.zero), _ceil(g, a), g.apply(Op.FLOOR, a))


def nonzero(g: Graph, a: int) -> int:
    return g.affine(_equal(g, a, g.zero), -1.0, 1.0)


def round_away(g: Graph, a: int) -> int:
    up, down = g.affine(a, 1.0, _BELOW_HALF), g.affine(a, 1.0, -_BELOW_HALF)
    return g.select(g.less(a, g.zero), _ceil(g, down), g.apply(Op.FLOOR, up))


def is_tie(g: Graph, a: int, rounded: int) -> int:
    return g.less(g.constant(0.5), _absolute(g, g.add(rounded, a, -1.0)), True)


def round_even(g: Graph, a: int) -> int:
    away = round_away(g, a)
    return g.select(is_tie(g, a, away), g.affine(round_away(g, g.affine(a, 0.5)), 2.0), away)


def whole_quotient(g: Graph, a: int, b: int) -> int:
    return truncate(g, g.quotient(a, b))


def pairwise(g: Graph, combine: Callable[..., int], nodes: Sequence[int]) -> int:
    """A reduction of logarithmic depth."""
    if len(nodes) == 1:
        return nodes[0]
    middle = len(nodes) // 2
    return combine(g, pairwise(g, combine, nodes[:middle]), pairwise(g, combine, nodes[middle:]))


def _polynomial(g: Graph, a: int, *coefficients: int) -> int:
    """Horner's rule; the constant term comes first."""
    return functools.reduce(lambda high, low: g.add(g.times(high, a), low), coefficients[::-1])


def _cosine_of_arcsine(g: Graph, a: int) -> int:
    return g.apply(Op.SQRT, g.times(g.affine(a, -1.0, 1.0), g.affine(a, 1.0, 1.0)))


def _mirrored(g: Graph, op: Op, a: int, sign: float) -> int:
    """``(op(a) + sign * op(-a)) / 2``."""
    return g.affine(g.add(g.apply(op, a), g.apply(op, g.affine(a, -1.0)), sign), 0.5)


def _tan(g: Graph, a: int) -> int:
    return g.apply(Op.DIVIDE, g.apply(Op.SIN, a), g.apply(Op.COS, a))


def _asinh(g: Graph, a: int) -> int:
    """By tan(atan(a) / 2) = a / (1 + sqrt(1 + a²)), which neither cancels nor overflows."""
    sign = g.affine(g.less(a, g.zero), -2.0, 1.0)
    bend = _tan(g, g.affine(g.apply(Op.ATAN2, a, ONE), 0.5))
    return g.times(sign, g.apply(Op.LOG1P, g.times(a, g.add(sign, bend))))


def _acosh(g: Graph, a: int) -> int:
    below, above = (g.apply(Op.SQRT, g.affine(a, 0.5, half)) for half in (-0.5, 0.5))
    return g.affine(g.apply(Op.LOG, g.add(below, above)), 2.0)


def _direct(op: Op) -> Callable[..., int]:
    return lambda g, *operands: g.apply(op, *operands)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": _absolute,
    "acos": lambda g, a: g.apply(Op.ATAN2, _cosine_of_arcsine(g, a), a),
    "acosh": _acosh,
    "add": Graph.add,
    "add_any": Graph.add,
    "asin": lambda g, a: g.apply(Op.ATAN2, a, _cosine_of_arcsine(g, a)),
    "asinh": _asinh,
    "atan": lambda g, a: g.apply(Op.ATAN2, a, ONE),
    "atan2": _direct(Op.ATAN2),
    "atanh": lambda g, a: _mirrored(g, Op.LOG1P, a, -1.0),
    "ceil": _ceil,
    "clamp": lambda g, lower, a, upper: g.minimum([g.maximum([a, lower]), upper]),
    "cos": _direct(Op.COS),
    "cosh": lambda g, a: _mirrored(g, Op.EXP, a, 1.0),
    "div": _direct(Op.DIVIDE),
    "eq": _equal,
    "erf": _direct(Op.ERF),
    "exp": _direct(Op.EXP),
    "exp2": lambda g, a: g.apply(Op.POWER, g.constant(2.0), a),
    "expm1": _direct(Op.EXPM1),
    "floor": _direct(Op.FLOOR),
    "fma": lambda g, a, b, c: g.add(g.times(a, b), c),
    "fmuladd": lambda g, a, b, c: g.add(g.times(a, b), c),
    "ge": lambda g, a, b: g.less(b, a, True),
    "gt": lambda g, a, b: g.less(b, a),
    "is_finite": lambda g, a: g.less(_absolute(g, a), g.constant(math.inf)),
    "le": lambda g, a, b: g.less(a, b, True),
    "log": _direct(Op.LOG),
    "log1p": _direct(Op.LOG1P),
    "log2": lambda g, a: g.affine(g.apply(Op.LOG, a), 1 / math.log(2)),
    "logistic": _direct(Op.LOGISTIC),
    "lt": Graph.less,
    "max": lambda g, a, b: g.maximum([a, b]),
    "min": lambda g, a, b: g.minimum([a, b]),
    "mul": Graph.times,
    "ne": lambda g, a, b: g.affine(_equal(g, a, b), -1.0, 1.0),
    "neg": lambda g, a: g.affine(a, -1.0),
    "one_minus_square": lambda g, a: g.dot([(-1.0, a, a)], 1.0),
    "polynomial": _polynomial,
    "pow": _direct(Op.POWER),
    "rem": _direct(Op.REMAINDER),
    "rsqrt": lambda g, a: g.apply(Op.DIVIDE, ONE, g.apply(Op.SQRT, a)),
    "sign": _sign,
    "sin": _direct(Op.SIN),
    "sinh": lambda g, a: _mirrored(g, Op.EXPM1, a, -1.0),
    "sqrt": _direct(Op.SQRT),
    "square": lambda g, a: g.times(a, a),
    "sub": lambda g, a, b: g.add(a, b, -1.0),
    "tan": _tan,
    "tanh": _direct(Op.TANH),
}

# For booleans only; on integers these primitives are bitwise.
LOGICAL: dict[str, Callable[..., Any]] = {
    "and": Graph.times,
    "or": lambda g, a, b: g.dot([(1.0, a, ONE), (1.0, b, ONE), (-1.0, a, b)]),
    "xor": lambda g, a, b: g.dot([(1.0, a, ONE), (1.0, b, ONE), (-2.0, a, b)]),
    "not": lambda g, a: g.affine(a, -1.0, 1.0),
}
LOGICAL |= {"add": LOGICAL["or"], "max": LOGICAL["or"], "min": LOGICAL["and"]}

# The elementwise primitive that each reduction or running total repeats.
REPEATED = {
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
    "cumsum": "add",
    "cumprod": "mul",
    "cummax": "max",
    "cummin": "min",
    "scatter-add": "add",
    "scatter-sub": "sub",
    "scatter-mul": "mul",
    "scatter-max": "max",
    "scatter-min": "min",
}
