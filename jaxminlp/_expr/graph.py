"""A graph of scalar operations, with constants folded and equal expressions shared.

A node is an int, and always larger than its operands, so ascending order is topological.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

Term = tuple[float, int, int]  # coefficient * node * node
ONE = 0
MAX_TERMS = 1_500_000  # past this, building takes longer than dense algebra would lose


class Unsupported(Exception):
    """The model cannot be written as a scalar graph of a sensible size."""


class Op(IntEnum):
    """Operations. The machine's branches are in this order, the rarely needed ones last."""

    DOT = 0  # number + the sum of the terms
    MAX = 1  # the largest term, with number in place of any that is NaN
    DIVIDE = 2
    SLOPE = 3  # 1 / a, kept finite so that a singular derivative cannot spread NaN
    LESS = 4  # a < b, or a <= b if number is 1
    SELECT = 5
    FLOOR = 6
    SQRT = 7
    EXP = 8
    LOG = 9
    POWER = 10
    SIN = 11
    COS = 12
    TANH = 13
    ATAN2 = 14
    ERF = 15
    EXPM1 = 16
    LOG1P = 17
    LOGISTIC = 18
    CONSTANT = 19
    INPUT = 20


_FOLD: dict[Op, Callable[..., Any]] = {
    Op.DIVIDE: np.divide,
    Op.SLOPE: lambda a: np.clip(np.nan_to_num(np.divide(1, a)), -1e30, 1e30),
    Op.FLOOR: np.floor,
    Op.SQRT: np.sqrt,
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.POWER: np.power,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.TANH: np.tanh,
    Op.ATAN2: np.arctan2,
    Op.ERF: math.erf,
    Op.EXPM1: np.expm1,
    Op.LOG1P: np.log1p,
    Op.LOGISTIC: lambda a: 1 / (1 + np.exp(-a)),
}


class Graph:
    """Each node has an op, a number, and terms (for DOT and MAX) or operands."""

    def __init__(self) -> None:
        self.op: list[Op] = []
        self.number: list[float] = []
        self.args: list[Any] = []
        self.values: dict[int, float] = {}  # of the constant nodes
        self.term_count = 0
        self.cancelled: set[int] = set()  # factors of terms that were dropped as zero
        self._known: dict[Hashable, int] = {}
        self.constant(1.0)
        self.zero = self.constant(0.0)

    def node(self, op: Op, number: float, args: tuple[Any, ...]) -> int:
        """The node exactly as described, with no folding."""
        key = (op, number if number == number else None, args)
        found = self._known.setdefault(key, len(self.op))
        if found == len(self.op):
            self.op.append(op)
            self.number.append(number)
            self.args.append(args)
            self.term_count += len(args) + 1
            if self.term_count > MAX_TERMS:
                raise Unsupported("the graph is too large")
        return found

    def constant(self, value: float) -> int:
        node = self.node(Op.CONSTANT, float(value), ())
        self.values[node] = float(value)
        return node

    def inputs(self, name: str, count: int) -> list[int]:
        return [self.node(Op.INPUT, 0.0, (name, i)) for i in range(count)]

    def operands(self, node: int) -> Sequence[int]:
        op = self.op[node]
        if op <= Op.MAX:
            return [factor for _, a, b in self.args[node] for factor in (a, b) if factor != ONE]
        return () if op >= Op.CONSTANT else self.args[node]

    def below(self, roots: Iterable[int], known: Any = ()) -> list[int]:
        """The roots and all that they need, in topological order, stopping at known nodes."""
        seen = {root for root in roots if root not in known}
        stack = list(seen)
        while stack:
            for operand in self.operands(stack.pop()):
                if operand not in seen and operand not in known:
                    seen.add(operand)
                    stack.append(operand)
        return sorted(seen)

    def _unscaled(self, node: int) -> tuple[float, int]:
        """A node as a multiple of a simpler one."""
        if node in self.values:
            return self.values[node], ONE
        if self.op[node] is Op.DOT and len(self.args[node]) == 1 and self.number[node] == 0:
            scale, a, b = self.args[node][0]
            if b == ONE:
                return scale, a
        return 1.0, node

    def _plain(self, scale: float, a: int, b: int) -> Term:
        """A term with the constant factors drawn out, and its larger node first."""
        (scale_a, a), (scale_b, b) = self._unscaled(a), self._unscaled(b)
        if a < b:
            a, b = b, a
        if b == ONE and self.op[a] is Op.DOT and len(self.args[a]) == 1 and self.number[a] == 0:
            inner, a, b = self.args[a][0]
            scale *= inner
        return scale * scale_a * scale_b, a, b

    def dot(self, terms: Iterable[Term], offset: float = 0.0) -> int:
        merged: dict[tuple[int, int], float] = {}
        for term in terms:
            scale, a, b = self._plain(*term)
            if a == ONE:
                offset += scale
            else:
                merged[a, b] = merged.get((a, b), 0.0) + scale
        kept = tuple((scale, a, b) for (a, b), scale in merged.items() if scale != 0)
        if len(kept) < len(merged):
            self.cancelled.update(n for pair, scale in merged.items() if scale == 0 for n in pair)
        if not kept:
            return self.constant(offset)
        if offset == 0 and len(kept) == 1 and kept[0][0] == 1 and kept[0][2] == ONE:
            return kept[0][1]
        return self.node(Op.DOT, offset, kept)

    def total(self, nodes: Iterable[int]) -> int:
        return self.dot((1.0, node, ONE) for node in nodes)

    def add(self, a: int, b: int, scale: float = 1.0) -> int:
        """``a + scale * b``."""
        return self.dot(((1.0, a, ONE), (scale, b, ONE)))

    def affine(self, a: int, scale: float, offset: float = 0.0) -> int:
        return self.dot(((scale, a, ONE),), offset)

    def times(self, a: int, b: int, scale: float = 1.0) -> int:
        return self.dot(((scale, a, b),))

    def largest(self, terms: Iterable[Term], undefined: float = math.nan) -> int:
        """The largest term, where one that is NaN counts as ``undefined``."""
        plain = dict.fromkeys(self._plain(*term) for term in terms)
        kept = tuple(term for term in plain if term != (-math.inf, ONE, ONE))
        if all(a == ONE for _, a, _ in kept):
            values = [undefined if math.isnan(scale) else scale for scale, _, _ in kept]
            return self.constant(np.max(values, initial=-math.inf))
        return self.node(Op.MAX, undefined, kept)

    def maximum(self, nodes: Iterable[int], undefined: float = math.nan) -> int:
        return self.largest(((1.0, node, ONE) for node in nodes), undefined)

    def minimum(self, nodes: Iterable[int], undefined: float = math.nan) -> int:
        return self.affine(self.largest(((-1.0, node, ONE) for node in nodes), -undefined), -1.0)

    def less(self, a: int, b: int, or_equal: bool = False) -> int:
        if a in self.values and b in self.values:
            left, right = self.values[a], self.values[b]
            return self.constant(left <= right if or_equal else left < right)
        return self.node(Op.LESS, float(or_equal), (a, b))

    def select(self, condition: int, chosen: int, other: int) -> int:
        if condition in self.values or chosen == other:
            return chosen if self.values.get(condition) else other
        return self.node(Op.SELECT, 0.0, (condition, chosen, other))

    def apply(self, op: Op, *operands: int) -> int:
        """Any operation that takes only operands."""
        if all(operand in self.values for operand in operands):
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[op](*(self.values[a] for a in operands)))
        last = self.values.get(operands[-1])
        if op is Op.DIVIDE and last:
            return self.affine(operands[0], 1 / last)
        if op is Op.POWER and last is not None:
            if last == 0.5:
                return self.apply(Op.SQRT, operands[0])
            if last.is_integer() and abs(last) <= 16:
                return self.whole_power(operands[0], int(last))
        return self.node(op, 0.0, operands)

    def whole_power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self.apply(Op.DIVIDE, ONE, self.whole_power(base, -exponent))
        if exponent <= 1:
            return base if exponent else ONE
        half = self.whole_power(base, exponent // 2)
        square = self.times(half, half)
        return self.times(square, base) if exponent % 2 else square

    def rebuilt(self, node: int, new: dict[int, int]) -> int:
        """A node over the replacements of its operands."""
        op, number, args = self.op[node], self.number[node], self.args[node]
        if op >= Op.CONSTANT:
            return node
        if op <= Op.MAX:
            terms = [(scale, new.get(a, a), new.get(b, b)) for scale, a, b in args]
            return self.dot(terms, number) if op is Op.DOT else self.largest(terms, number)
        operands = [new.get(a, a) for a in args]
        if op is Op.LESS:
            return self.less(operands[0], operands[1], bool(number))
        return self.select(*operands) if op is Op.SELECT else self.apply(op, *operands)

    def substituted(self, roots: Sequence[int], new: dict[int, int]) -> list[int]:
        """The roots with some nodes replaced; ``new`` grows to remember the work."""
        for node in self.below(roots, new):
            new[node] = self.rebuilt(node, new)
        return [new[root] for root in roots]

    def flattened(self, roots: Sequence[int]) -> list[int]:
        """The roots with each sum that is used once merged into the sum that uses it."""
        nodes = self.below(roots)
        uses = Counter(operand for node in nodes for operand in self.operands(node))
        uses.update(roots)
        inner = {
            a
            for node in nodes
            if self.op[node] is Op.DOT
            for _, a, b in self.args[node]
            if b == ONE and self.op[a] is Op.DOT and uses[a] == 1
        }
        new: dict[int, int] = {}
        for node in nodes:
            if self.op[node] is not Op.DOT:
                new[node] = self.rebuilt(node, new)
            elif node not in inner:
                terms, offset, stack = [], 0.0, [(1.0, node)]
                while stack:
                    outer, part = stack.pop()
                    offset += outer * self.number[part]
                    for scale, a, b in self.args[part]:
                        if a in inner:
                            stack.append((outer * scale, a))
                        else:
                            terms.append((outer * scale, new[a], new.get(b, b)))
                new[node] = self.dot(terms, offset)
        return [new[root] for root in roots]
