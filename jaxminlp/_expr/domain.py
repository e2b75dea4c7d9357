"""Rough numeric bounds on nodes while a model is built: where can one overflow, or be NaN?"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from jaxminlp._expr.graph import FUNCTIONS, ONE, PIECEWISE, Graph, Op, Term
from jaxminlp._expr.piecewise import curve_bounds

Bounds = tuple[float, float]  # of finite values, so an infinite end is never reached
_UNBOUNDED = (-math.inf, math.inf)


class Domain:
    """Bounds over a box of inputs, found when asked for. An input left out is any number."""

    def __init__(self, graph: Graph, box: Mapping[int, Bounds]) -> None:
        self._graph = graph
        self._given: dict[int, Bounds | None] = dict(box)  # None if undefined
        self._narrower: Mapping[int, Bounds] = {}
        self._bounds: dict[int, Bounds | None] = {ONE: (1.0, 1.0)}

    def know_nothing_of(self, inputs: Iterable[int]) -> None:
        self._given.update(unknown := dict.fromkeys(inputs))
        self._bounds.update(unknown)

    def assume(self, node: int, bounds: Bounds) -> None:
        self._given[node] = self._bounds[node] = bounds

    def within(self, box: Mapping[int, Bounds], known: Mapping[int, Bounds] = {}) -> "Domain":
        """Over a smaller box, which is not copied, and with some other nodes ``known``."""
        inner = Domain(self._graph, {})
        inner._given, inner._narrower = self._given, box
        inner._bounds.update(known)
        return inner

    def may_be_undefined(self, node: int) -> bool:
        """Whether a node may be NaN or infinite, short of a sum or a product that overflows."""
        return self.of(node) is None

    def holds(self, nodes: Iterable[int], least: float, most: float) -> bool:
        """Whether the nodes are sure to stay between two numbers."""
        found = map(self.of, nodes)
        return all(ends is not None and least <= ends[0] and ends[1] <= most for ends in found)

    def of_term(self, term: Term) -> Bounds | None:
        self.of(term[1])
        self.of(term[2])
        return self._term(term)

    def of(self, root: int) -> Bounds | None:
        if root not in self._bounds:
            for node in self._graph.below([root], self._bounds):
                self._bounds[node] = self._from_operands(node)
        return self._bounds[root]

    def _from_operands(self, node: int) -> Bounds | None:
        g = self._graph
        op, number, args = g.op[node], g.number[node], g.args[node]
        if node in self._given:
            return self._narrower.get(node) or self._given[node]
        if op is Op.CONSTANT:
            return (number, number) if math.isfinite(number) else None
        if op is Op.INPUT:
            return _UNBOUNDED
        if op is Op.LESS:
            is_sure = number and args[0] == args[1] and self._bounds[args[0]]  # the test for NaN
            return (1.0 if is_sure else 0.0), 1.0
        if op is Op.SELECT and self._bounds[args[0]] == (1.0, 1.0):
            return self._bounds[args[1]]
        parts = map(self._term, args) if op <= Op.MAX else map(self._bounds.get, args)
        ranges = [ends for ends in parts if ends is not None]
        if len(ranges) < len(args) or (op is Op.DOT and not math.isfinite(number)):
            return None
        lows, highs = zip(*ranges, strict=True)
        if op is Op.DOT:
            return number + sum(lows), number + sum(highs)
        if op is Op.MAX:
            return max(lows), max(highs)
        if op is Op.SELECT:
            return min(lows[1:]), max(highs[1:])
        if op in PIECEWISE:
            return curve_bounds(ranges) if op is Op.CURVE else (0.0, math.inf)
        return _of_function(op, ranges)

    def _term(self, term: Term) -> Bounds | None:
        scale, a, b = term[0], self._bounds[term[1]], self._bounds[term[2]]
        if a is None or b is None or not math.isfinite(scale):
            return None
        low, high = _product(a, b)
        return _product((scale, scale), (max(low, 0.0) if term[1] == term[2] else low, high))


def _product(a: Bounds, b: Bounds) -> Bounds:
    corners = [i * j if i and j else 0.0 for i in a for j in b]
    return min(corners), max(corners)


def _of_function(op: Op, ranges: list[Bounds]) -> Bounds | None:
    a, b = ranges[0], ranges[-1]
    if op in (Op.SIN, Op.COS):
        return -1.0, 1.0
    if op is Op.ATAN2:
        return -math.pi, math.pi
    if op in (Op.DIVIDE, Op.REMAINDER) and b[0] <= 0 <= b[1]:
        return None
    if op is Op.DIVIDE:
        return _product(a, (1 / b[1], 1 / b[0]))
    if op is Op.REMAINDER:
        most = max(-b[0], b[1])
        return (-most if a[0] < 0 else 0.0), (most if a[1] > 0 else 0.0)
    if op is Op.POWER and a[0] < 0:
        return _UNBOUNDED if b[0] == b[1] > 0 and b[0].is_integer() else None
    # What is left is monotone in each operand.
    corners = np.array(np.meshgrid(*ranges))
    with np.errstate(all="ignore"):
        values = FUNCTIONS[op](np, *corners)
    if np.isnan(values).any() or np.isinf(values[np.isfinite(corners).all(0)]).any():
        return None
    return float(values.min()), float(values.max())
