"""JAX's elementwise primitives, written in the graph's few operations."""

import math
from collections.abc import Callable
from typing import Any

from jaxminlp._expr.graph import ONE, Graph, Op


def _absolute(g: Graph, a: int) -> int:
    return g.largest([(1.0, a, ONE), (-1.0, a, ONE)])


def _sign(g: Graph, a: int) -> int:
    return g.add(g.less(g.zero, a), g.less(a, g.zero), -1.0)


def _equal(g: Graph, a: int, b: int) -> int:
    return g.times(g.less(a, b, True), g.less(b, a, True))


def _ceil(g: Graph, a: int) -> int:
    return g.affine(g.apply(Op.FLOOR, g.affine(a, -1.0)), -1.0)


def truncate(g: Graph, a: int) -> int:
    return g.select(g.less(a, g.zero), _ceil(g, a), g.apply(Op.FLOOR, a))


def nonzero(g: Graph, a: int) -> int:
    return g.affine(_equal(g, a, g.zero), -1.0, 1.0)


def round_away(g: Graph, a: int) -> int:
    return g.times(_sign(g, a), g.apply(Op.FLOOR, g.affine(_absolute(g, a), 1.0, 0.5)))


def round_even(g: Graph, a: int) -> int:
    up, down = g.apply(Op.FLOOR, g.affine(a, 1.0, 0.5)), _ceil(g, g.affine(a, 1.0, -0.5))
    return g.select(g.less(down, up), g.affine(g.apply(Op.FLOOR, g.affine(up, 0.5)), 2.0), up)


def _remainder(g: Graph, a: int, b: int) -> int:
    if a in g.values and g.values.get(b) and math.isfinite(g.values[a]):
        return g.constant(math.fmod(g.values[a], g.values[b]))
    return g.dot([(1.0, a, ONE), (-1.0, b, whole_quotient(g, a, b))])


def whole_quotient(g: Graph, a: int, b: int) -> int:
    # Dividing by a constant multiplies by its rounded reciprocal, which makes 49 / 49 less than 1.
    return truncate(g, g.affine(g.apply(Op.DIVIDE, a, b), 1 + 2.0**-50))


def _root_of(g: Graph, a: int, scale: float, offset: float) -> int:
    """``sqrt(scale * a**2 + offset)``."""
    return g.apply(Op.SQRT, g.dot([(scale, a, a)], offset))


def _mirrored(g: Graph, op: Op, a: int, sign: float) -> int:
    """``(op(a) + sign * op(-a)) / 2``."""
    return g.affine(g.add(g.apply(op, a), g.apply(op, g.affine(a, -1.0)), sign), 0.5)


def _asinh(g: Graph, a: int, sign: float) -> int:
    """The form that does not cancel where ``a`` has this sign."""
    bend = g.apply(Op.DIVIDE, g.times(a, a), g.affine(_root_of(g, a, 1.0, 1.0), 1.0, 1.0))
    return g.affine(g.apply(Op.LOG1P, g.add(bend, a, sign)), sign)


def _direct(op: Op) -> Callable[..., int]:
    return lambda g, *operands: g.apply(op, *operands)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": _absolute,
    "acos": lambda g, a: g.apply(Op.ATAN2, _root_of(g, a, -1.0, 1.0), a),
    "acosh": lambda g, a: g.apply(Op.LOG, g.add(a, _root_of(g, a, 1.0, -1.0))),
    "add": Graph.add,
    "add_any": Graph.add,
    "asin": lambda g, a: g.apply(Op.ATAN2, a, _root_of(g, a, -1.0, 1.0)),
    "asinh": lambda g, a: g.select(g.less(a, g.zero), _asinh(g, a, -1.0), _asinh(g, a, 1.0)),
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
    "ge": lambda g, a, b: g.less(b, a, True),
    "gt": lambda g, a, b: g.less(b, a),
    "is_finite": lambda g, a: g.less(_absolute(g, a), g.constant(math.inf)),
    "le": lambda g, a, b: g.less(a, b, True),
    "log": _direct(Op.LOG),
    "log1p": _direct(Op.LOG1P),
    "logistic": _direct(Op.LOGISTIC),
    "lt": Graph.less,
    "max": lambda g, a, b: g.maximum([a, b]),
    "min": lambda g, a, b: g.minimum([a, b]),
    "mul": Graph.times,
    "ne": lambda g, a, b: g.affine(_equal(g, a, b), -1.0, 1.0),
    "neg": lambda g, a: g.affine(a, -1.0),
    "pow": _direct(Op.POWER),
    "rem": _remainder,
    "rsqrt": lambda g, a: g.apply(Op.DIVIDE, ONE, g.apply(Op.SQRT, a)),
    "sign": _sign,
    "sin": _direct(Op.SIN),
    "sinh": lambda g, a: _mirrored(g, Op.EXPM1, a, -1.0),
    "sqrt": _direct(Op.SQRT),
    "square": lambda g, a: g.times(a, a),
    "sub": lambda g, a, b: g.add(a, b, -1.0),
    "tan": lambda g, a: g.apply(Op.DIVIDE, g.apply(Op.SIN, a), g.apply(Op.COS, a)),
    "tanh": _direct(Op.TANH),
}

# For booleans only; on integers these primitives are bitwise.
LOGICAL: dict[str, Callable[..., Any]] = {
    "and": Graph.times,
    "or": lambda g, a, b: g.dot([(1.0, a, ONE), (1.0, b, ONE), (-1.0, a, b)]),
    "xor": lambda g, a, b: g.dot([(1.0, a, ONE), (1.0, b, ONE), (-2.0, a, b)]),
    "not": lambda g, a: g.affine(a, -1.0, 1.0),
}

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
