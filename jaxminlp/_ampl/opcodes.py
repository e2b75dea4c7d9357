"""What each operator of the .nl format means (Gay, 2005, tables 6 to 9), in the graph."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxminlp._expr.graph import ONE, Graph, Op, Term
from jaxminlp._expr.piecewise import interpolated
from jaxminlp._expr.primitives import (
    ELEMENTWISE,
    LOGICAL,
    is_tie,
    nonzero,
    pairwise,
    round_even,
    truncate,
    whole_quotient,
)

# A constant, a node, a product of two nodes, or a weighted sum. A sum stays nested until something
# nonlinear uses it, so flattening costs one pass however deep it is.
Sum = list[tuple[float, "Expression"]]
Expression = float | int | tuple[int, int] | Sum
Build = Callable[..., Expression]  # takes the graph, then the operands


class Rule(NamedTuple):
    arity: int
    build: Build


_SPLITTER = 2.0**27 + 1  # cuts a double into two halves whose products are exact (Dekker, 1971)
_ALL_WHOLE = 2.0**52  # no double beyond this has a fraction


def node_of(graph: Graph, expression: Expression) -> int:
    if isinstance(expression, int):
        return expression
    terms: list[Term] = []
    offset = 0.0
    pending: list[tuple[float, Sum]] = [(1.0, [(1.0, expression)])]
    for factor, parts in pending:
        for weight, part in parts:
            if isinstance(part, int):
                terms.append((factor * weight, part, ONE))
            elif isinstance(part, list):
                pending.append((factor * weight, part))
            elif isinstance(part, tuple):
                terms.append((factor * weight, *part))
            else:
                offset += factor * weight * part
    return graph.dot(terms, offset)


def _sum(parts: Sum) -> Expression:
    total = 0.0
    for weight, part in parts:
        if not isinstance(part, float):
            return parts
        total += weight * part
    return total


def _multiply(graph: Graph, a: Expression, b: Expression) -> Expression:
    for factor, other in ((a, b), (b, a)):
        # An infinite factor would not distribute over a sum.
        if isinstance(factor, float) and (math.isfinite(factor) or isinstance(other, float)):
            return _sum([(factor, other)])
    return node_of(graph, a), node_of(graph, b)


def _on_nodes(function: Callable[..., int]) -> Build:
    def build(graph: Graph, *parts: Expression) -> Expression:
        node = function(graph, *[node_of(graph, part) for part in parts])
        return graph.values.get(node, node)

    return build


def _reduced(combine: Callable[..., int]) -> Callable[..., int]:
    return lambda graph, *nodes: pairwise(graph, combine, nodes)


def _logical(name: str) -> Callable[..., int]:
    return lambda graph, *nodes: pairwise(graph, LOGICAL[name], [nonzero(graph, a) for a in nodes])


def as_written(graph: Graph, node: int) -> int:
    """A node that is rounded before it is used, since nothing is merged into a MAX."""
    return graph.maximum([node])


def _log10(graph: Graph, a: int) -> int:
    return graph.affine(graph.apply(Op.LOG, a), 1 / math.log(10))


def _exact_log10(graph: Graph, a: int) -> int:
    """A whole number at each power of ten, which the rounded factor alone does not give."""
    rough = _log10(graph, a)
    whole = graph.apply(Op.FLOOR, graph.affine(rough, 1.0, 0.5))
    is_power = ELEMENTWISE["eq"](graph, graph.apply(Op.POWER, graph.constant(10.0), whole), a)
    return graph.select(is_power, whole, rough)


def _signed_power(graph: Graph, a: int, b: int) -> int:
    mirrored = graph.affine(graph.apply(Op.POWER, graph.affine(a, -1.0), b), -1.0)
    return graph.select(graph.less(a, graph.zero), mirrored, graph.apply(Op.POWER, a, b))


def _round(g: Graph, a: int, places: int) -> int:
    """As the AMPL Solver Library has it: the exact value of ``a`` decides, and ties go to even."""
    places = truncate(g, places)
    if places == g.zero:
        return round_even(g, a)
    up, down = (
        g.apply(Op.POWER, g.constant(10.0), g.maximum([g.affine(places, way), g.zero]))
        for way in (1.0, -1.0)
    )

    def product(a: int, b: int) -> int:
        return as_written(g, g.times(a, b))

    def minus(a: int, b: int) -> int:
        return as_written(g, g.add(a, b, -1.0))

    scaled = g.quotient(product(a, up), down)
    # Scaling may have rounded 0.15, which lies just below that, to the tie 1.5.
    spread = product(a, g.constant(_SPLITTER))
    high = minus(spread, minus(spread, a))
    lost = g.add(minus(product(high, up), product(scaled, down)), product(minus(a, high), up))
    even = round_even(g, scaled)
    beside = round_even(g, g.add(scaled, ELEMENTWISE["sign"](g, lost), 0.5))
    rounded = g.quotient(product(g.select(is_tie(g, scaled, even), beside, even), down), up)
    return g.select(g.less(ELEMENTWISE["abs"](g, scaled), g.constant(_ALL_WHOLE)), rounded, a)


def _truncate(g: Graph, a: int, places: int) -> int:
    """As that library has it: 0.29 has two places, though it lies just below 29 / 100."""
    if places == g.zero:
        return truncate(g, a)
    unit = g.apply(Op.POWER, g.constant(10.0), g.affine(truncate(g, places), -1.0))
    nearest = _round(g, a, places)
    inward = _round(g, g.dot([(1.0, a, ONE), (-0.5, ELEMENTWISE["sign"](g, a), unit)]), places)
    to_places = g.select(ELEMENTWISE["eq"](g, nearest, a), nearest, inward)
    return g.select(places, to_places, truncate(g, a))


def _piecewise_linear(graph: Graph, *nodes: int) -> int:
    """Slopes and breakpoints alternate, and the argument comes last. The term is 0 at 0."""
    slopes, breakpoints, x = nodes[:-1:2], nodes[1:-1:2], nodes[-1]
    rates, points = (np.array([graph.values[a] for a in part]) for part in (slopes, breakpoints))
    reach = 1 + 2 * abs(points).max(initial=0)  # its outer segments go on from these ends
    xp = np.unique([-reach, *points, reach])
    rises = np.diff(xp) * rates[np.searchsorted(points, xp[:-1], side="right")]
    fp = np.append(0, np.cumsum(rises))
    fp -= np.interp(0, xp, fp)
    places, values = (list(map(graph.constant, part.tolist())) for part in (xp, fp))
    return interpolated(graph, x, places, values, None, None)


ADD, MULTIPLY, LOG10, PIECEWISE_LINEAR, COUNTED = 54, 2, 42, 64, -1
_UNARY = {
    13: "floor", 14: "ceil", 15: "abs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin",
    43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin",
    52: "acosh", 53: "acos", 77: "square", 79: "logistic",
}  # fmt: skip
_BINARY = {
    4: "rem", 5: "pow", 22: "lt", 23: "le", 24: "eq", 28: "ge", 29: "gt", 30: "ne", 48: "atan2",
    76: "pow", 78: "pow",
}  # fmt: skip
_ON_NODES: dict[int, tuple[int, Callable[..., int]]] = {
    **{code: (1, ELEMENTWISE[name]) for code, name in _UNARY.items()},
    **{code: (2, ELEMENTWISE[name]) for code, name in _BINARY.items()},
    3: (2, Graph.quotient),
    6: (2, lambda graph, a, b: graph.maximum([graph.add(a, b, -1.0), graph.zero])),
    11: (COUNTED, _reduced(ELEMENTWISE["min"])),
    12: (COUNTED, _reduced(ELEMENTWISE["max"])),
    20: (2, _logical("or")),
    21: (2, _logical("and")),
    34: (1, lambda graph, a: LOGICAL["not"](graph, nonzero(graph, a))),
    35: (3, Graph.select),
    LOG10: (1, _log10),
    55: (2, whole_quotient),
    57: (2, _round),
    58: (2, _truncate),
    PIECEWISE_LINEAR: (COUNTED, _piecewise_linear),
    70: (COUNTED, _logical("and")),
    71: (COUNTED, _logical("or")),
    72: (3, Graph.select),
    73: (2, lambda graph, a, b: LOGICAL["not"](graph, _logical("xor")(graph, a, b))),
    80: (2, _signed_power),
}
OPERATORS = {
    0: Rule(2, lambda graph, a, b: _sum([(1.0, a), (1.0, b)])),
    1: Rule(2, lambda graph, a, b: _sum([(1.0, a), (-1.0, b)])),
    MULTIPLY: Rule(2, _multiply),
    16: Rule(1, lambda graph, a: _sum([(-1.0, a)])),
    ADD: Rule(COUNTED, lambda graph, *parts: _sum([(1.0, part) for part in parts])),
    **{code: Rule(arity, _on_nodes(function)) for code, (arity, function) in _ON_NODES.items()},
}
EXACT_OPERATORS = {**OPERATORS, LOG10: Rule(1, _on_nodes(_exact_log10))}
# Below these the last bit can matter, so each operation is rounded as the file has it.
STEPS = {4, 13, 14, 22, 23, 24, 28, 29, 30, 55, 57, 58}
REFUSED = {
    56: "precision", 59: "count", 60: "numberof", 61: "numberof", 62: "atleast", 63: "atmost",
    65: "symbolic if", 66: "exactly", 67: "!atleast", 68: "!atmost", 69: "!exactly",
    74: "alldiff", 75: "!alldiff",
}  # fmt: skip
