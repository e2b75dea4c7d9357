"""A graph of scalar operations, with constants folded and equal expressions shared.

A node is an int, and always larger than its operands, so ascending order is topological.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import numpy as np

Term = tuple[float, int, int]  # coefficient * node * node
ONE = 0
_MOST_DERIVED_TERMS = 1_500_000  # past this, building takes longer than dense algebra would lose


class Unsupported(Exception):
    """Why the model cannot be written as a scalar graph of a sensible size."""


class Op(IntEnum):
    """Operations: the two that take terms first, and the two that take nothing last."""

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
    REMAINDER = 19  # with the sign of a, as C's fmod
    CURVE = 20  # this and the next are described in `piecewise`
    SOS = 21
    CONSTANT = 22
    INPUT = 23


# Looking a member up in its enum is slow enough to show in the loops that build a graph.
_DOT, _MAX, _CONSTANT = Op.DOT, Op.MAX, Op.CONSTANT
PIECEWISE = (Op.CURVE, Op.SOS)
STEPS = (Op.LESS, Op.FLOOR, Op.REMAINDER)  # the last bit of an operand can make the value jump
_STEEPEST = 1e30  # the slope that stands in for an infinite one
_MAX_UNROLLED_EXPONENT = 16  # up to this, products are cheaper than POWER and bound better
_NAMED = (Op.DIVIDE, Op.FLOOR, Op.SQRT, Op.EXP, Op.LOG, Op.POWER, Op.SIN, Op.COS, Op.TANH)


def _named(name: str) -> Callable[..., Any]:
    return lambda xp, *operands: getattr(xp, name)(*operands)


# What each op that takes only operands computes, given numpy or jax.numpy first.
FUNCTIONS: dict[Op, Callable[..., Any]] = {
    **{op: _named(op.name.lower()) for op in (*_NAMED, Op.EXPM1, Op.LOG1P)},
    Op.ATAN2: _named("arctan2"),
    Op.REMAINDER: _named("fmod"),
    Op.SELECT: lambda xp, condition, a, b: xp.where(condition != 0, a, b),
    Op.SLOPE: lambda xp, a: xp.clip(xp.nan_to_num(xp.divide(1, a)), -_STEEPEST, _STEEPEST),
    Op.ERF: lambda xp, a: xp.vectorize(math.erf)(a),  # NumPy only; no file format has it
    Op.LOGISTIC: lambda xp, a: xp.exp(-xp.logaddexp(0, -a)),
}


def _never(node: int) -> bool:
    return False


class Graph:
    """Each node has an op, a number, and terms (for DOT and MAX) or operands.

    Attributes:
        may_be_undefined: says which nodes can be NaN or infinite. Whoever builds a model sets it,
            so that ``0 * sqrt(x)`` stays NaN where the model is. Derived graphs drop such terms.
        not_negative: the inputs whose declared lower bound is 0 or more.
    """

    def __init__(self) -> None:
        self.op: list[Op] = []
        self.number: list[float] = []
        self.args: list[Any] = []
        self.values: dict[int, float] = {}  # of the constant nodes
        self.term_count, self._max_terms = 0, math.inf
        self.may_be_undefined: Callable[[int], bool] = _never
        self.not_negative: set[int] = set()
        self._known: dict[Hashable, int] = {}
        self._constants: dict[float | None, int] = {}
        self._one_term: dict[int, Term] = {}  # the nodes, but for ONE, that are a single term
        self.constant(1.0)
        self._one_term.clear()
        self.zero = self.constant(0.0)

    def copy(self) -> "Graph":
        """A graph with the same nodes, to derive more in."""
        twin = Graph()
        vars(twin).update({name: copy.copy(part) for name, part in vars(self).items()})
        twin._max_terms = math.inf
        twin.finish_model()
        return twin

    @contextmanager
    def limited(self) -> Iterator[None]:
        """Inside, `Unsupported` is raised once too many terms have been added."""
        self._max_terms = self.term_count + _MOST_DERIVED_TERMS
        try:
            yield
        finally:
            self._max_terms = math.inf

    def finish_model(self) -> None:
        """From now on a term that is zero is dropped, whatever its factors."""
        self.may_be_undefined = _never

    def node(self, op: Op, number: float, args: tuple[Any, ...]) -> int:
        """The node exactly as described, with no folding."""
        new = len(self.op)
        found = self._known.setdefault((op, number if number == number else None, args), new)
        if found == new:
            self.op.append(op)
            self.number.append(number)
            self.args.append(args)
            if op is _DOT and len(args) == 1 and number == 0:
                self._one_term[new] = args[0]
            self.term_count += len(args) + 1
            if self.term_count > self._max_terms:
                raise Unsupported("it is too large")
        return found

    def constant(self, value: float) -> int:
        key = value if value == value else None
        node = self._constants.get(key)
        if node is None:
            value = float(value)
            node = self._constants[key] = self.node(_CONSTANT, value, ())
            self.values[node], self._one_term[node] = value, (value, ONE, ONE)
        return node

    def inputs(self, name: str, count: int) -> list[int]:
        return [self.node(Op.INPUT, 0.0, (name, i)) for i in range(count)]

    def operands(self, node: int) -> Sequence[int]:
        op = self.op[node]
        if op <= _MAX:
            terms = self.args[node]
            return [a for _, a, _ in terms if a] + [b for _, _, b in terms if b]  # but for ONE
        return () if op >= _CONSTANT else self.args[node]

    def below(self, roots: Iterable[int], known: Container[int] = ()) -> list[int]:
        """The roots and all that they need, in topological order, stopping at known nodes."""
        seen = {root for root in roots if root not in known}
        stack, ops, args = list(seen), self.op, self.args
        while stack:
            node = stack.pop()
            if ops[node] <= _MAX:
                for _, a, b in args[node]:
                    if a and a not in seen and a not in known:
                        seen.add(a)
                        stack.append(a)
                    if b and b not in seen and b not in known:
                        seen.add(b)
                        stack.append(b)
            elif ops[node] < _CONSTANT:
                stack += [a for a in args[node] if a not in seen and a not in known]
                seen.update(a for a in args[node] if a not in known)
        return sorted(seen)

    def _plain(self, scale: float, a: int, b: int) -> Term:
        """A term with the constant factors drawn out, and its larger node first."""
        one_term = self._one_term
        if a in one_term and one_term[a][2] == ONE:
            scale, a = scale * one_term[a][0], one_term[a][1]
        if b in one_term and one_term[b][2] == ONE:
            scale, b = scale * one_term[b][0], one_term[b][1]
        if a < b:
            a, b = b, a
        if b == ONE and a in one_term:
            inner, a, b = one_term[a]
            scale *= inner
        return scale, a, b

    def dot(self, terms: Iterable[Term], offset: float = 0.0) -> int:
        merged: dict[tuple[int, int], float] = {}
        one_term = self._one_term
        for scale, a, b in terms:
            if a in one_term or b in one_term:
                scale, a, b = self._plain(scale, a, b)
            elif a < b:
                a, b = b, a
            if a == ONE:
                offset += scale
            else:
                merged[a, b] = merged.get((a, b), 0.0) + scale
        if not merged:
            return self.constant(offset)
        kept = [(scale, a, b) for (a, b), scale in merged.items() if scale != 0]
        if len(kept) < len(merged) and (undefined := self.may_be_undefined) is not _never:
            # As a MAX of one term, which nothing folds.
            zeros = [(0.0, a, b) for (a, b), s in merged.items() if s == 0]
            zeros = [term for term in zeros if undefined(term[1]) or undefined(term[2])]
            kept += [(1.0, self.largest([term]), ONE) for term in zeros]
        if not kept:
            return self.constant(offset)
        if offset == 0 and len(kept) == 1 and kept[0][0] == 1 and kept[0][2] == ONE:
            return kept[0][1]
        return self.node(_DOT, offset, tuple(kept))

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
        plain = dict.fromkeys([self._plain(scale, a, b) for scale, a, b in terms])
        plain.pop((-math.inf, ONE, ONE), None)
        for _, a, _ in plain:
            if a != ONE:
                return self.node(_MAX, undefined, tuple(plain))
        values = [undefined if math.isnan(scale) else scale for scale, _, _ in plain]
        return self.constant(np.max(values, initial=-math.inf))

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
                return self.constant(float(FUNCTIONS[op](np, *map(self.values.get, operands))))
        last = self.values.get(operands[-1])
        if op is Op.DIVIDE and last:
            return self.affine(operands[0], 1 / last)
        if op is Op.POWER and last is not None:
            if last == 0.5:
                return self.apply(Op.SQRT, operands[0])
            if last.is_integer() and abs(last) <= _MAX_UNROLLED_EXPONENT:
                return self.whole_power(operands[0], int(last))
        return self.node(op, 0.0, operands)

    def quotient(self, a: int, b: int) -> int:
        """``a / b`` even if b is constant, whose rounded reciprocal makes 49 / 49 less than 1."""
        return (
            self.apply(Op.DIVIDE, a, b) if a in self.values else self.node(Op.DIVIDE, 0.0, (a, b))
        )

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
        if op >= _CONSTANT:
            return node
        if op <= _MAX:
            terms = tuple([(scale, new.get(a, a), new.get(b, b)) for scale, a, b in args])
            if terms == args:
                return node
            return self.dot(terms, number) if op is _DOT else self.largest(terms, number)
        operands = tuple([new.get(a, a) for a in args])
        if operands == args:
            return node
        if op is Op.LESS:
            return self.less(operands[0], operands[1], bool(number))
        if op is Op.DIVIDE:
            return self.quotient(*operands)
        if op in PIECEWISE:
            return self.node(op, number, operands)
        return self.select(*operands) if op is Op.SELECT else self.apply(op, *operands)

    def substituted(self, roots: Sequence[int], new: dict[int, int]) -> list[int]:
        """The roots with some nodes replaced; ``new`` grows to remember the work."""
        for node in self.below(roots, new):
            new[node] = self.rebuilt(node, new)
        return [new[root] for root in roots]

    def flattened(self, roots: Sequence[int]) -> list[int]:
        """The roots with sums merged into their one user, and constant divisors made factors.

        That changes the rounding, so whatever lies below a step is left as it was written.
        """
        ops, args = self.op, self.args
        nodes = self.below(roots)
        new = {node: node for node in self.below(n for n in nodes if ops[n] in STEPS)}
        uses = Counter([operand for node in nodes for operand in self.operands(node)])
        uses.update(roots)
        sums = {node for node in nodes if ops[node] is _DOT and node not in new}
        summands = (a for n in sums for s, a, b in args[n] if b == ONE and math.isfinite(s))
        inner = {a for a in summands if a in sums and uses[a] == 1}
        for node in nodes:
            if node in new or node in inner:
                continue
            if ops[node] is Op.DIVIDE:
                new[node] = self.apply(Op.DIVIDE, *(new[a] for a in args[node]))
            elif node not in sums:
                new[node] = self.rebuilt(node, new)
            else:
                terms, offset, stack = [], 0.0, [(1.0, node)]
                while stack:
                    outer, part = stack.pop()
                    offset += outer * self.number[part] if self.number[part] else 0.0
                    for scale, a, b in args[part]:
                        if a in inner:
                            stack.append((outer * scale, a))
                        else:
                            terms.append((outer * scale, new[a], new.get(b, b)))
                new[node] = self.dot(terms, offset)
        return [new[root] for root in roots]
