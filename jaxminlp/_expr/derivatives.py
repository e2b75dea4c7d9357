"""Sparse symbolic derivatives, in forward mode, so that an unselected NaN stays unselected."""

import math
from collections.abc import Sequence

from jaxminlp._expr.graph import ONE, Graph, Op, Term

_LEAST_BASE = 1e-30  # keeps the logarithm finite in the slope of 0 ** b
Gradient = dict[int, int]  # a node for each column with a derivative that is not zero


class Differentiator:
    """Gradients with respect to the given input nodes, remembered from call to call."""

    def __init__(self, graph: Graph, inputs: Sequence[int]) -> None:
        self._graph = graph
        self._known: dict[int, Gradient] = {node: {j: ONE} for j, node in enumerate(inputs)}
        self._known[ONE] = {}

    def gradients(self, roots: Sequence[int]) -> list[Gradient]:
        zero, known = self._graph.zero, self._known
        for node in self._graph.below(roots, known):
            known[node] = {j: slope for j, slope in self._gradient(node).items() if slope != zero}
        return [known[root] for root in roots]

    def _gradient(self, node: int) -> Gradient:
        g = self._graph
        op, args = g.op[node], g.args[node]
        if op is Op.DOT:
            return self._of_terms(args)
        if not any(self._known[operand] for operand in g.operands(node)):
            return {}
        if op is Op.SELECT:
            return self._choice(args[0], self._known[args[1]], self._known[args[2]])
        if op is Op.MAX:
            gradient = self._of_terms(args[:1])
            for term in args[1:]:
                wins = g.less(node, g.dot([term]), or_equal=True)
                gradient = self._choice(wins, self._of_terms([term]), gradient)
            return gradient
        partials = [(1.0, a, self._partial(node, k)) for k, a in enumerate(args) if self._known[a]]
        return self._chain(partials)

    def _of_terms(self, terms: Sequence[Term]) -> Gradient:
        return self._chain([*terms, *((scale, b, a) for scale, a, b in terms if b != ONE)])

    def _chain(self, parts: Sequence[Term]) -> Gradient:
        """The sum of ``scale * gradient(a) * factor`` over the parts."""
        by_column: dict[int, list[Term]] = {}
        known = self._known
        for scale, a, factor in parts:
            for j, slope in known[a].items():
                by_column.setdefault(j, []).append((scale, slope, factor))
        return {j: self._graph.dot(terms) for j, terms in by_column.items()}

    def _choice(self, condition: int, chosen: Gradient, other: Gradient) -> Gradient:
        g = self._graph
        return {
            j: g.select(condition, chosen.get(j, g.zero), other.get(j, g.zero))
            for j in chosen | other
        }

    def _partial(self, node: int, position: int) -> int:
        """The derivative of a node with respect to one of its operands."""
        g = self._graph
        a, b = g.args[node][0], g.args[node][-1]
        match g.op[node]:
            case Op.DIVIDE:
                inverse = g.apply(Op.SLOPE, b)
                return g.times(node, inverse, -1.0) if position else inverse
            case Op.SLOPE:
                return g.times(node, node, -1.0)
            case Op.SQRT:
                return g.affine(g.apply(Op.SLOPE, node), 0.5)
            case Op.EXP:
                return node
            case Op.LOG:
                return g.apply(Op.SLOPE, a)
            case Op.EXPM1:
                return g.apply(Op.EXP, a)
            case Op.LOG1P:
                return g.apply(Op.SLOPE, g.affine(a, 1.0, 1.0))
            case Op.LOGISTIC:
                return g.times(node, g.apply(Op.LOGISTIC, g.affine(a, -1.0)))
            case Op.POWER if position:
                return g.times(node, g.apply(Op.LOG, g.maximum([a, g.constant(_LEAST_BASE)])))
            case Op.POWER:
                return g.times(g.times(node, b), g.apply(Op.SLOPE, a))
            case Op.SIN:
                return g.apply(Op.COS, a)
            case Op.COS:
                return g.affine(g.apply(Op.SIN, a), -1.0)
            case Op.TANH:
                return g.dot([(-1.0, node, node)], 1.0)
            case Op.ATAN2:
                inverse = g.apply(Op.SLOPE, g.dot([(1.0, a, a), (1.0, b, b)]))
                return g.times(a, inverse, -1.0) if position else g.times(b, inverse)
            case Op.REMAINDER:
                return g.apply(Op.DIVIDE, g.add(node, a, -1.0), b) if position else ONE
            case Op.ERF:
                return g.affine(g.apply(Op.EXP, g.times(a, a, -1.0)), 2 / math.sqrt(math.pi))
        return g.zero


def slope_norms(graph: Graph, x: list[int], roots: list[int]) -> list[int]:
    """For each root, its largest change for a move of one column by that column's ``reach``."""
    reach = graph.inputs("reach", len(x))

    def changes(j: int, slope: int) -> list[Term]:
        if slope in graph.values:
            return [(abs(graph.values[slope]), reach[j], ONE)]
        return [(1.0, slope, reach[j]), (-1.0, slope, reach[j])]

    return [
        graph.largest([(0.0, ONE, ONE), *(t for item in row.items() for t in changes(*item))], 0.0)
        for row in Differentiator(graph, x).gradients(roots)
    ]


def smoothed(graph: Graph, x: list[int], roots: Sequence[int], share: int) -> list[int]:
    """The roots with the kink of each max, min and abs rounded off, over a share of its scale.

    This is the function of Chen and Harker (1993). Newton's method stalls at a true kink, so
    the interior-point method shrinks the share along with its barrier. The function lies above
    the max. For a negative share it lies below, so that the bounds of a convex model hold.
    """
    g, nodes = graph, graph.below(roots)
    # A max of params alone has no kink, and its rounded form would lose the p of min(p, 1e30).
    varying, with_data = set(x), {node for node in nodes if g.op[node] is Op.INPUT} - set(x)
    for node in nodes:
        for group in (varying, with_data):
            if not group.isdisjoint(g.operands(node)):
                group.add(node)
    kinks = [n for n in nodes if n in varying and g.op[n] is Op.MAX and len(g.args[n]) == 2]
    kinks = [n for n in kinks if all(math.isfinite(scale) for scale, _, _ in g.args[n])]
    gaps = [g.add(g.dot(g.args[n][:1]), g.dot(g.args[n][1:]), -1.0) for n in kinks]
    # A scale must not depend on the point, or it would have derivatives of its own.
    at_reach = dict(zip(x, g.inputs("reach", len(x)), strict=True))
    scales = dict(zip(kinks, g.substituted(slope_norms(g, x, gaps), at_reach), strict=True))
    new: dict[int, int] = {}
    for node in nodes:
        new[node] = g.rebuilt(node, new)
        if node in scales:
            a, b = (g.dot([(s, new.get(p, p), new.get(q, q))]) for s, p, q in g.args[node])
            moves = g.times(
                g.less(g.zero, scales[node]), g.less(scales[node], g.constant(math.inf))
            )
            unit, width = g.select(moves, scales[node], ONE), g.times(moves, share)
            gap = g.times(g.add(a, b, -1.0), g.apply(Op.DIVIDE, ONE, unit))
            distance = g.apply(Op.SQRT, g.dot([(1.0, gap, gap), (1.0, width, width)]))
            distance = g.add(distance, g.minimum([width, g.zero]))
            smooth = g.dot([(0.5, a, ONE), (0.5, b, ONE), (0.5, unit, distance)])
            is_finite = g.less(distance, g.constant(math.inf)) if node in with_data else ONE
            new[node] = g.select(is_finite, smooth, new[node])  # a param may be an infinite cap
    return [new[root] for root in roots]
