"""Bound propagation as a graph: intervals up through the rows, and their limits back down.

This is the HC4 revision of Benhamou et al. (1999), with sums split four ways so that no term is
ever subtracted from a total, which infinite bounds would spoil.

The intervals hold the values that floating point gives, in any order of summation. Each summand
is widened by a share of its own magnitude, so a sum is widened by that share of all its terms,
however much they cancel. No lower end is +inf, no upper end is -inf, and neither is NaN.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from jaxminlp._expr.graph import ONE, Graph, Op, Term

Interval = tuple[int, int]
_INCREASING = (Op.FLOOR, Op.SQRT, Op.EXP, Op.LOG, Op.TANH, Op.ERF, Op.EXPM1, Op.LOGISTIC)
_MAX_NONLINEAR_TERMS = 150  # a longer sum of products costs much and tightens little
_SUM_TERMS = 4  # the backward pass costs the square of this
# Room for 2,048 roundings in a row. Float32 can spare only 32, and so is good for no proof.
_WIDENING = {np.dtype(np.float64): 2.0**-42, np.dtype(np.float32): 2.0**-19}


def narrowed(
    graph: Graph,
    x: list[int],
    limits: Sequence[tuple[int, Interval]],
    dtype: DTypeLike = np.float64,
    unknown: Sequence[int] = (),
) -> tuple[list[int], list[int], int]:
    """One round of propagation from the inputs ``lower`` and ``upper``, rounded outward.

    Args:
        graph: the graph that holds the model, and gets the new nodes.
        x: the model's input nodes.
        limits: pairs of a node and the interval that it must lie in.
        dtype: the precision that the new nodes will be computed in.
        unknown: further inputs, which may take any value.

    Returns:
        New lower and upper bounds, and a node that is positive if some limit cannot be met.
    """
    limits = [(node, limit) for node, limit in limits if _is_worthwhile(graph, node)]
    bounds = zip(graph.inputs("lower", len(x)), graph.inputs("upper", len(x)), strict=True)
    pass_ = _Pass(graph, dict(zip(x, bounds, strict=True)), np.dtype(dtype))
    pass_.leave_unbounded(unknown)
    roots = [pass_.split(node) for node, _ in limits]
    pass_.forward(roots)
    misses = []
    for root, (_, (low, high)) in zip(roots, limits, strict=True):
        pass_.require(root, (low, high))
        least, most = pass_.summand(root)
        misses += [graph.add(least, high, -1.0)] if high != pass_.top else []
        misses += [graph.add(low, most, -1.0)] if low != pass_.bottom else []
    pass_.backward()
    results = [pass_.tightened(node) for node in x]
    miss = graph.maximum(misses, undefined=-math.inf)
    return [low for low, _ in results], [high for _, high in results], miss


def _is_worthwhile(graph: Graph, root: int) -> bool:
    sums = (graph.args[node] for node in graph.below([root]) if graph.op[node] is Op.DOT)
    return sum(b != ONE for terms in sums for _, _, b in terms) <= _MAX_NONLINEAR_TERMS


class _Pass:
    def __init__(self, graph: Graph, inputs: dict[int, Interval], dtype: np.dtype) -> None:
        self.g = graph
        self.bottom, self.top = graph.constant(-math.inf), graph.constant(math.inf)
        self._share = _WIDENING[dtype]
        # No product of two numbers between these overflows, or underflows to zero.
        self._huge = math.sqrt(np.finfo(dtype).max) / 4
        self._tiny = graph.constant(1 / self._huge)
        self._range: dict[int, Interval] = {ONE: (ONE, ONE), **inputs}
        self._varying, self._columns = set(inputs), set(inputs)
        self._summands: dict[int, Interval] = {}
        self._unsigned = graph.not_negative.copy()  # never negative, so cheaper to bound
        self._zero_is_positive = set(inputs)  # never -0.0, whose inverse is -inf
        self._order: list[int] = []
        self._demands: dict[int, list[Interval]] = {}
        self._split: dict[int, int] = {}

    def leave_unbounded(self, inputs: Sequence[int]) -> None:
        self._varying.update(inputs)
        self._range.update(dict.fromkeys(inputs, (self.bottom, self.top)))

    def split(self, root: int) -> int:
        """The root with every DOT either one product or a short linear sum."""
        g, new = self.g, self._split
        for node in g.below([root], new):
            if g.op[node] is not Op.DOT:
                new[node] = g.rebuilt(node, new)
                continue
            terms = [
                (scale, new[a] if b == ONE else g.node(Op.DOT, 0.0, ((1.0, new[a], new[b]),)), ONE)
                for scale, a, b in g.args[node]
            ]
            done = 0
            while len(terms) - done > _SUM_TERMS:
                subtotal = g.node(Op.DOT, 0.0, tuple(terms[done : done + _SUM_TERMS]))
                terms.append((1.0, subtotal, ONE))
                done += _SUM_TERMS
            new[node] = g.node(Op.DOT, g.number[node], tuple(terms[done:]))
        return new[root]

    def forward(self, roots: list[int]) -> None:
        g = self.g
        for node in g.below(roots, self._range):
            if self._varying.isdisjoint(g.operands(node)):
                # A NaN has no value to enclose, so any interval will do.
                is_nan = math.isnan(g.values.get(node, 0.0))
                self._range[node] = (g.zero, g.zero) if is_nan else (node, node)
                continue
            self._varying.add(node)
            self._order.append(node)
            if self._is_unsigned(node):
                self._unsigned.add(node)
            self._range[node] = self._summands[node] = self._rounded_range(node)
            if self._keeps_zero_positive(node):
                self._zero_is_positive.add(node)

    def summand(self, node: int) -> Interval:
        """A node's range, with room for the rounding of any sum that it enters."""
        if node not in self._summands:
            widened = self._widened_unsigned if node in self._unsigned else self._widened
            self._summands[node] = widened(self._range[node])
        return self._summands[node]

    def _operand(self, node: int) -> Interval:
        """A node's range for a function of it. That of 1 - x stays exact, for its sign at x = 1."""
        g, terms = self.g, self.g.args[node]
        is_rounded_once = self._is_sum(node) and len(terms) + bool(g.number[node]) <= 2
        if is_rounded_once and all(abs(s) == 1 and self._is_column(a) for s, a, _ in terms):
            return self._sum([(s, self._range[a]) for s, a, _ in terms], g.number[node], exact=True)
        return self._range[node]

    def _is_column(self, node: int) -> bool:
        return node in self._columns

    def _is_sum(self, node: int) -> bool:
        return self.g.op[node] is Op.DOT and self.g.args[node][0][2] == ONE

    def _is_unsigned(self, node: int) -> bool:
        op, args, known = self.g.op[node], self.g.args[node], self._unsigned
        if self._is_sum(node):
            return self.g.number[node] >= 0 and all(s > 0 and a in known for s, a, _ in args)
        if op is Op.DOT:
            return args[0][1] == args[0][2] or known.issuperset(args[0][1:])
        return op in (Op.EXP, Op.SQRT)

    def _keeps_zero_positive(self, node: int) -> bool:
        op, args, known = self.g.op[node], self.g.args[node], self._zero_is_positive
        if self._is_sum(node):
            return self.g.number[node] != 0 or any(s > 0 and a in known for s, a, _ in args)
        if op is Op.DOT:
            return args[0][1] == args[0][2]
        return op is Op.EXP or (op in (Op.SQRT, Op.POWER) and args[0] in known)

    def _widened_unsigned(self, a: Interval) -> Interval:
        return self.g.affine(a[0], 1 - self._share), self.g.affine(a[1], 1 + self._share)

    def _widened(self, a: Interval) -> Interval:
        """An end that is NaN becomes infinite, and one that is infinite the wrong way finite."""
        g, more, less = self.g, 1 + self._share, 1 - self._share
        limit = (-self._huge, ONE, ONE)
        low = g.largest([(-more, a[0], ONE), (-less, a[0], ONE), limit], math.inf)
        high = g.largest([(more, a[1], ONE), (less, a[1], ONE), limit], math.inf)
        return g.affine(low, -1.0), high

    def _sum(
        self, parts: Sequence[tuple[float, Interval]], offset: float, exact: bool = False
    ) -> Interval:
        lows, highs, margin = [], [], 0.0 if exact else self._share * abs(offset)
        for scale, (low, high) in parts:
            lows.append((scale, high if scale < 0 else low, ONE))
            highs.append((scale, low if scale < 0 else high, ONE))
        least = self._end(lows, offset - margin, self.bottom)
        return least, self._end(highs, offset + margin, self.top)

    def _end(self, terms: list[Term], offset: float, unlimited: int) -> int:
        for scale, node, _ in terms:
            if node == self.top or node == self.bottom or not math.isfinite(scale):
                return unlimited
        return self.g.dot(terms, offset) if math.isfinite(offset) else unlimited

    def _product(self, a: Interval, b: Interval, undefined: float = 0.0) -> Interval:
        """Zero times an infinite end reaches as far as ``undefined``, both ways."""
        corners = [(i, j) for i in a for j in b]
        least = self.g.largest([(-1.0, *corner) for corner in corners], undefined)
        return self.g.affine(least, -1.0), self.g.largest([(1.0, *c) for c in corners], undefined)

    def _magnitude(self, a: Interval) -> Interval:
        low, high = a
        least = self.g.largest([(1.0, low, ONE), (-1.0, high, ONE), (0.0, ONE, ONE)], 0.0)
        return least, self.g.largest([(-1.0, low, ONE), (1.0, high, ONE)], math.inf)

    def _inverse(self, a: Interval, zero_is_positive: bool) -> Interval:
        """The range of 1 / a."""
        g, (low, high) = self.g, a
        bounded_below = g.add(g.less(g.zero, low, zero_is_positive), g.less(high, g.zero))
        bounded_above = g.add(g.less(g.zero, low), g.less(high, g.zero))
        return (
            g.select(bounded_below, g.apply(Op.DIVIDE, ONE, high), self.bottom),
            g.select(bounded_above, g.apply(Op.DIVIDE, ONE, low), self.top),
        )

    def _not_negative(self, a: Interval) -> Interval:
        low, high = (self.g.maximum([end, self.g.zero], -math.inf) for end in a)
        return low, high

    def _past_underflow(self, a: Interval) -> Interval:
        """For a value that cannot be negative, and is zero also where it is merely very small."""
        return self.g.maximum([a[0], self.g.zero], -math.inf), self.g.maximum([a[1], self._tiny])

    def _power(self, a: Interval, exponent: float) -> Interval:
        g = self.g
        low, high = (g.apply(Op.POWER, end, g.constant(exponent)) for end in self._not_negative(a))
        return (low, high) if exponent > 0 else (high, low)

    def _term_range(self, term: Term) -> Interval:
        scale, a, b = term
        if a == ONE or scale == 0:
            return self.g.constant(scale), self.g.constant(scale)
        factors = self._product(self._operand(a), self._operand(b)) if b else self._operand(a)
        return self._sum([(scale, factors)], 0.0)

    def _rounded_range(self, node: int) -> Interval:
        g = self.g
        op, args = g.op[node], g.args[node]
        if self._is_sum(node):
            return self._sum([(scale, self.summand(a)) for scale, a, _ in args], g.number[node])
        if op is not Op.DOT or node not in self._unsigned:
            return self._widened(self._range_of(node))
        _, a, b = args[0]
        left, right = self._operand(a), self._operand(b)
        if a not in self._unsigned:  # a square
            left = right = self._magnitude(left)
        least = g.largest([(self._share - 1, left[0], right[0]), (-self._huge, ONE, ONE)], 0.0)
        return g.affine(least, -1.0), g.largest([(1 + self._share, left[1], right[1])], 0.0)

    def _range_of(self, node: int) -> Interval:
        g = self.g
        op, args = g.op[node], g.args[node]
        if op is Op.DOT:
            return self._product(self._operand(args[0][1]), self._operand(args[0][2]))
        if op is Op.MAX:
            lows, highs = zip(*map(self._term_range, args), strict=True)
            return g.maximum(lows, -math.inf), g.maximum(highs, math.inf)
        return self._range_of_function(node, [self._operand(a) for a in args])

    def _range_of_function(self, node: int, ranges: list[Interval]) -> Interval:
        g, op, a, b = self.g, self.g.op[node], ranges[0], ranges[-1]
        if op is Op.LOG1P:
            low, high = (g.maximum([end, g.constant(-1.0)], -math.inf) for end in a)
            return g.apply(op, low), g.apply(op, high)
        if op in _INCREASING:
            # XLA takes log(exp(x)) for x, even where the exponential underflows.
            domains = {Op.SQRT: self._not_negative, Op.LOG: self._past_underflow}
            low, high = domains[op](a) if op in domains else a
            return g.apply(op, low), g.apply(op, high)
        if op is Op.DIVIDE:
            return self._product(a, self._inverse(b, g.args[node][1] in self._zero_is_positive))
        if op is Op.POWER and (exponent := self._fractional_exponent(node)):
            return self._power(a, exponent)
        if op is Op.LESS:
            return g.zero, g.affine(g.less(b[1], a[0]), -1.0, 1.0)
        if op is Op.SELECT:
            low = g.minimum([ranges[1][0], b[0]], -math.inf)
            high = g.maximum([ranges[1][1], b[1]], math.inf)
            can_hold = self._magnitude(a)[1]
            return g.select(can_hold, low, b[0]), g.select(can_hold, high, b[1])
        if op is Op.REMAINDER:
            most = self._magnitude(b)[1]
            low = g.select(g.less(a[0], g.zero), g.affine(most, -1.0), g.zero)
            return low, g.select(g.less(g.zero, a[1]), most, g.zero)
        reach = {Op.SIN: 1.0, Op.COS: 1.0, Op.ATAN2: math.pi}.get(op, math.inf)
        return g.constant(-reach), g.constant(reach)

    def _fractional_exponent(self, power: int) -> float | None:
        exponent = self.g.values.get(self.g.args[power][1], 0.0)
        return exponent if math.isfinite(exponent) and not exponent.is_integer() else None

    def require(self, node: int, interval: Interval) -> None:
        if node in self._varying:
            self._demands.setdefault(node, []).append(interval)

    def _common(self, intervals: list[Interval]) -> Interval:
        """Their intersection; an end that is NaN demands nothing."""
        if len(intervals) == 1:
            return intervals[0]
        lows, highs = zip(*intervals, strict=True)
        return self.g.maximum(lows, -math.inf), self.g.minimum(highs, math.inf)

    def tightened(self, column: int) -> Interval:
        if column not in self._demands:
            return self._range[column]
        demands = self._demands[column]
        if column in self._unsigned:
            demands = list(map(self._widened_unsigned, demands))
        else:
            demands = [self._widened(self._common(demands))]
        return self._common([*demands, self._range[column]])

    def backward(self) -> None:
        for node in reversed(self._order):
            if node in self._demands:
                self._pass_down(node)

    def _quotient(
        self, product: Interval, factor: Interval, zero_is_positive: bool = True
    ) -> Interval:
        """Where the other factor lies; anywhere, if a zero factor would do."""
        g = self.g
        clear = [g.less(self._tiny, ends[0]) for ends in (product, factor)]
        clear += [g.less(ends[1], g.affine(self._tiny, -1.0)) for ends in (product, factor)]
        usable = g.total(clear)
        low, high = self._product(product, self._inverse(factor, zero_is_positive))
        return g.select(usable, low, self.bottom), g.select(usable, high, self.top)

    def _unsigned_quotient(self, product: Interval, factor: Interval) -> Interval:
        g = self.g
        most = g.select(g.less(self._tiny, factor[0]), g.quotient(product[1], factor[0]), self.top)
        return g.quotient(product[0], factor[1]), most

    def _pass_down(self, node: int) -> None:
        """Relative errors are passed down as they are, and made up for at the columns."""
        g = self.g
        op, args = g.op[node], g.args[node]
        if self._is_sum(node):
            wanted = self._common(self._demands[node])
            parts = [(scale, self.summand(a)) for scale, a, _ in args]
            for k, (scale, a, _) in enumerate(args):
                if a in self._varying and math.isfinite(scale):
                    others = [(-s / scale, ends) for s, ends in parts[:k] + parts[k + 1 :]]
                    offset = -g.number[node] / scale
                    self.require(a, self._sum([(1 / scale, wanted), *others], offset))
            return
        wanted = self._common([*self._demands[node], self._range[node]])
        if op is Op.DOT and args[0][1] == args[0][2]:
            self._pass_through_square(args[0][1], wanted)
        elif op is Op.DOT:
            _, a, b = args[0]
            quotient = self._unsigned_quotient if node in self._unsigned else self._quotient
            self.require(a, quotient(wanted, self._operand(b)))
            self.require(b, quotient(wanted, self._operand(a)))
        elif op is Op.MAX:
            for scale, a, b in args:
                if b == ONE and scale != 0 and math.isfinite(scale):
                    self.require(a, self._sum([(1 / scale, (self.bottom, wanted[1]))], 0.0))
        elif op is Op.DIVIDE:
            numerator, denominator = map(self._operand, args)
            least, most = self._product(wanted, denominator, math.inf)  # anything / inf is zero
            # A zero denominator gives an infinite quotient, which an open limit allows.
            is_finite = g.less(g.zero, self._magnitude(denominator)[0])
            ends = g.select(is_finite, least, self.bottom), g.select(is_finite, most, self.top)
            self.require(args[0], ends)
            # A quotient of zero does not show the sign of an infinite denominator.
            has_sign = self._is_column(args[1]) or self._unsigned.issuperset(args)
            self.require(args[1], self._quotient(numerator, wanted, has_sign))
        elif op is Op.EXP:
            low, high = self._past_underflow(self._widened(wanted))
            self.require(args[0], (g.apply(Op.LOG, low), g.apply(Op.LOG, high)))
        elif op is Op.LOG:
            low, high = (g.apply(Op.EXP, end) for end in self._widened(wanted))
            self.require(args[0], self._past_underflow((low, high)))
        elif op is Op.SQRT:
            self.require(args[0], self._power(wanted, 2.0))
        elif op is Op.POWER and (exponent := self._fractional_exponent(node)):
            widened = self._past_underflow(self._widened(wanted))
            self.require(args[0], self._power(widened, 1 / exponent))

    def _pass_through_square(self, a: int, wanted: Interval) -> None:
        g = self.g
        inner, outer = (g.apply(Op.SQRT, end) for end in self._past_underflow(wanted))
        low, high = self._operand(a)
        # The margin keeps rounding from ruling out a root that lies exactly on a bound.
        hole = g.affine(inner, 1 - math.sqrt(self._share))
        only_positive, only_negative = g.less(g.affine(hole, -1.0), low), g.less(high, hole)
        least = g.select(only_positive, inner, g.affine(outer, -1.0))
        self.require(a, (least, g.select(only_negative, g.affine(inner, -1.0), outer)))
