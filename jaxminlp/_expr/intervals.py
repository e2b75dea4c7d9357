"""Bound propagation as a graph: intervals up through the rows, and their limits back down.

This is the HC4 revision of Benhamou et al. (1999), with sums split four ways so that no term is
ever subtracted from a total, which infinite bounds would spoil.
"""

import math
from collections.abc import Sequence

from jaxminlp._expr.graph import ONE, Graph, Op, Term

Interval = tuple[int, int]
_INCREASING = (Op.FLOOR, Op.SQRT, Op.EXP, Op.LOG, Op.TANH, Op.ERF, Op.EXPM1, Op.LOGISTIC)
_MAX_NONLINEAR_TERMS = 150  # a longer sum of products costs much and tightens little


def narrowed(
    graph: Graph, x: list[int], limits: Sequence[tuple[int, Interval]]
) -> tuple[list[int], list[int], int]:
    """One round of propagation from the inputs ``lower`` and ``upper``.

    Args:
        graph: the graph that holds the model, and gets the new nodes.
        x: the model's input nodes.
        limits: pairs of a node and the interval that it must lie in.

    Returns:
        New lower and upper bounds, and a node that is positive if some limit cannot be met.
    """
    limits = [(node, limit) for node, limit in limits if _is_worthwhile(graph, node)]
    bounds = zip(graph.inputs("lower", len(x)), graph.inputs("upper", len(x)), strict=True)
    pass_ = _Pass(graph, dict(zip(x, bounds, strict=True)))
    roots = [pass_.split(node) for node, _ in limits]
    pass_.forward(roots)
    misses = []
    for root, (_, (low, high)) in zip(roots, limits, strict=True):
        pass_.require(root, (low, high))
        least, most = pass_.range[root]
        misses += [graph.add(least, high, -1.0)] if high != pass_.top else []
        misses += [graph.add(low, most, -1.0)] if low != pass_.bottom else []
    pass_.backward()
    results = [pass_.required(node, within_range=True) for node in x]
    miss = graph.maximum(misses, undefined=-math.inf)
    return [low for low, _ in results], [high for _, high in results], miss


def _is_worthwhile(graph: Graph, root: int) -> bool:
    sums = (graph.args[node] for node in graph.below([root]) if graph.op[node] is Op.DOT)
    return sum(b != ONE for terms in sums for _, _, b in terms) <= _MAX_NONLINEAR_TERMS


class _Pass:
    def __init__(self, graph: Graph, inputs: dict[int, Interval]) -> None:
        self.g = graph
        self.bottom, self.top = graph.constant(-math.inf), graph.constant(math.inf)
        self.range: dict[int, Interval] = dict(inputs)
        self._varying = set(inputs)
        self._order: list[int] = []
        self._demands: dict[int, list[Interval]] = {}
        self._split: dict[int, int] = {}

    def split(self, root: int) -> int:
        """The root with every DOT either one product or at most four linear terms."""
        g, new = self.g, self._split
        for node in g.below([root], new):
            if g.op[node] is not Op.DOT:
                new[node] = g.rebuilt(node, new)
                continue
            terms = [
                (scale, new[a] if b == ONE else g.node(Op.DOT, 0.0, ((1.0, new[a], new[b]),)), ONE)
                for scale, a, b in g.args[node]
            ]
            while len(terms) > 4:
                terms = [*terms[4:], (1.0, g.node(Op.DOT, 0.0, tuple(terms[:4])), ONE)]
            new[node] = g.node(Op.DOT, g.number[node], tuple(terms))
        return new[root]

    def forward(self, roots: list[int]) -> None:
        for node in self.g.below(roots, self.range):
            if any(operand in self._varying for operand in self.g.operands(node)):
                self._varying.add(node)
                self._order.append(node)
                self.range[node] = self._range_of(node)
            else:
                self.range[node] = (node, node)
        self.range[ONE] = (ONE, ONE)

    def _sum(self, parts: Sequence[tuple[float, Interval]], offset: float) -> Interval:
        ends = []
        for side, unlimited in enumerate((self.bottom, self.top)):
            terms = [(scale, ends_of[side ^ (scale < 0)], ONE) for scale, ends_of in parts]
            is_open = any(node in (self.bottom, self.top) for _, node, _ in terms)
            ends.append(unlimited if is_open else self.g.dot(terms, offset))
        return ends[0], ends[1]

    def _product(self, a: Interval, b: Interval) -> Interval:
        corners = [(i, j) for i in a for j in b]
        # Zero times an infinite bound is zero, since the bound is never reached.
        least = self.g.largest([(-1.0, *corner) for corner in corners], undefined=0.0)
        return self.g.affine(least, -1.0), self.g.largest([(1.0, *c) for c in corners], 0.0)

    def _magnitude(self, a: Interval) -> Interval:
        low, high = a
        least = self.g.largest([(1.0, low, ONE), (-1.0, high, ONE), (0.0, ONE, ONE)], 0.0)
        return least, self.g.largest([(-1.0, low, ONE), (1.0, high, ONE)], math.inf)

    def _inverse(self, a: Interval) -> Interval:
        """The range of 1 / a, taking a zero at either end as approached from inside."""
        g, (low, high) = self.g, a
        bounded_below = g.add(g.less(g.zero, low, True), g.less(high, g.zero))
        bounded_above = g.add(g.less(g.zero, low), g.less(high, g.zero))
        return (
            g.select(bounded_below, g.apply(Op.DIVIDE, ONE, high), self.bottom),
            g.select(bounded_above, g.apply(Op.DIVIDE, ONE, low), self.top),
        )

    def _not_negative(self, a: Interval) -> Interval:
        low, high = (self.g.maximum([end, self.g.zero], -math.inf) for end in a)
        return low, high

    def _eased(self, a: Interval) -> Interval:
        """Wider by more than rounding, which may put the user's function across a step from us."""
        g = self.g
        low, high = (
            g.dot([(1.0, end, ONE), (way, self._magnitude((end, end))[1], ONE)], way)
            for end, way in zip(a, (-1e-9, 1e-9), strict=True)
        )
        return low, high

    def _power(self, a: Interval, exponent: float) -> Interval:
        g = self.g
        low, high = (g.apply(Op.POWER, end, g.constant(exponent)) for end in self._not_negative(a))
        return (low, high) if exponent > 0 else (high, low)

    def _term_range(self, term: Term) -> Interval:
        scale, a, b = term
        factors = self.range[a] if a != ONE else (ONE, ONE)
        if a == ONE:
            return self.g.constant(scale), self.g.constant(scale)
        return self._sum([(scale, self._product(factors, self.range[b]) if b else factors)], 0.0)

    def _range_of(self, node: int) -> Interval:
        g = self.g
        op, args = g.op[node], g.args[node]
        if op is Op.DOT and args[0][2] == ONE:
            return self._sum([(scale, self.range[a]) for scale, a, _ in args], g.number[node])
        if op is Op.DOT:
            _, a, b = args[0]
            if a != b:
                return self._product(self.range[a], self.range[b])
            least, most = self._magnitude(self.range[a])
            return g.times(least, least), g.times(most, most)
        if op is Op.MAX:
            lows, highs = zip(*map(self._term_range, args), strict=True)
            return g.maximum(lows, -math.inf), g.maximum(highs, math.inf)
        return self._range_of_function(node, [self.range[a] for a in args])

    def _range_of_function(self, node: int, ranges: list[Interval]) -> Interval:
        g, op, a, b = self.g, self.g.op[node], ranges[0], ranges[-1]
        if op is Op.FLOOR:
            a = self._eased(a)
        if op is Op.LOG1P:
            low, high = (g.maximum([end, g.constant(-1.0)], -math.inf) for end in a)
            return g.apply(op, low), g.apply(op, high)
        if op in _INCREASING:
            low, high = self._not_negative(a) if op in (Op.SQRT, Op.LOG) else a
            return g.apply(op, low), g.apply(op, high)
        if op is Op.DIVIDE:
            return self._product(a, self._inverse(b))
        if op is Op.POWER and not g.values.get(b[0], 0.0).is_integer() and b[0] == b[1]:
            return self._power(a, g.values[b[0]])
        if op is Op.LESS:
            # Written so that an end that is NaN decides nothing.
            fails = g.less(self._eased(b)[1], a[0])
            return g.zero, g.affine(fails, -1.0, 1.0)
        if op is Op.SELECT:
            low = g.minimum([ranges[1][0], b[0]], -math.inf)
            high = g.maximum([ranges[1][1], b[1]], math.inf)
            can_hold = self._magnitude(a)[1]
            return g.select(can_hold, low, b[0]), g.select(can_hold, high, b[1])
        if op in (Op.SIN, Op.COS):
            return g.constant(-1.0), ONE
        return self.bottom, self.top

    def require(self, node: int, interval: Interval) -> None:
        if node in self._varying:
            self._demands.setdefault(node, []).append(interval)

    def required(self, node: int, within_range: bool = False) -> Interval:
        """The intersection of the demands on a node; an end that is NaN demands nothing."""
        demands = self._demands.get(node, []) + [self.range[node]] * within_range
        if len(demands) == 1:
            return demands[0]
        lows, highs = zip(*demands, strict=True)
        return self.g.maximum(lows, -math.inf), self.g.minimum(highs, math.inf)

    def backward(self) -> None:
        for node in reversed(self._order):
            if node in self._demands:
                self._pass_down(node)

    def _quotient(self, product: Interval, factor: Interval) -> Interval:
        """Where the other factor lies; anywhere, if a zero factor would do."""
        g = self.g
        clear = [g.less(g.zero, ends[0]) for ends in (product, factor)]
        clear += [g.less(ends[1], g.zero) for ends in (product, factor)]
        usable = g.total(clear)
        low, high = self._product(product, self._inverse(factor))
        return g.select(usable, low, self.bottom), g.select(usable, high, self.top)

    def _pass_down(self, node: int) -> None:
        g = self.g
        op, args = g.op[node], g.args[node]
        if op is Op.DOT and args[0][2] == ONE:
            wanted = self.required(node)
            for k, (scale, a, _) in enumerate(args):
                others = [(-s / scale, self.range[b]) for s, b, _ in (*args[:k], *args[k + 1 :])]
                self.require(a, self._sum([(1 / scale, wanted), *others], -g.number[node] / scale))
            return
        wanted = low, high = self.required(node, within_range=True)
        if op is Op.DOT and args[0][1] == args[0][2]:
            self._pass_through_square(args[0][1], wanted)
        elif op is Op.DOT:
            _, a, b = args[0]
            self.require(a, self._quotient(wanted, self.range[b]))
            self.require(b, self._quotient(wanted, self.range[a]))
        elif op is Op.MAX:
            for scale, a, b in args:
                if b == ONE and a != ONE:
                    self.require(a, self._sum([(1 / scale, (self.bottom, high))], 0.0))
        elif op is Op.DIVIDE:
            numerator, denominator = args
            least, most = self._product(wanted, self.range[denominator])
            # A zero denominator gives an infinite quotient, which an open limit allows.
            is_finite = g.less(g.zero, self._magnitude(self.range[denominator])[0])
            ends = g.select(is_finite, least, self.bottom), g.select(is_finite, most, self.top)
            self.require(numerator, ends)
            self.require(denominator, self._quotient(self.range[numerator], wanted))
        elif op is Op.EXP:
            least, most = self._not_negative(wanted)
            self.require(args[0], (g.apply(Op.LOG, least), g.apply(Op.LOG, most)))
        elif op is Op.LOG:
            self.require(args[0], (g.apply(Op.EXP, low), g.apply(Op.EXP, high)))
        elif op is Op.SQRT:
            self.require(args[0], self._power(wanted, 2.0))
        elif op is Op.POWER and not g.values.get(args[1], 0.0).is_integer():
            self.require(args[0], self._power(wanted, 1 / g.values[args[1]]))

    def _pass_through_square(self, a: int, wanted: Interval) -> None:
        g = self.g
        inner, outer = self._power(wanted, 0.5)
        low, high = self.range[a]
        # The margin keeps rounding from ruling out a root that lies exactly on a bound.
        hole = g.affine(inner, 1 - 1e-6)
        only_positive, only_negative = g.less(g.affine(hole, -1.0), low), g.less(high, hole)
        self.require(
            a,
            (
                g.select(only_positive, inner, g.affine(outer, -1.0)),
                g.select(only_negative, g.affine(inner, -1.0), outer),
            ),
        )
