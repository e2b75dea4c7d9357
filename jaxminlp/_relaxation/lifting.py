"""Turn a model's graph into linear rows and defined columns.

Every point at which the model is defined has an image among the columns that meets all rows. An
infinite value on the way, such as log(0), is stood in for by a large enough one.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxminlp._expr.graph import Graph, Op, Term
from jaxminlp._relaxation import functions
from jaxminlp._relaxation.columns import Columns, Opaque, Row
from jaxminlp._relaxation.functions import Function, Kink, Log, Step
from jaxminlp._relaxation.ordered_sets import lifted_set
from jaxminlp._relaxation.polylines import Polyline
from jaxminlp._relaxation.polynomials import Algebra, Monomial, Polynomial, constant, single, total
from jaxminlp._relaxation.rounding import ROUNDING, VAST

_FUNCTIONS: dict[Op, Function] = {
    Op.EXP: functions.Exp(),
    Op.SIN: functions.Wave(is_sine=True),
    Op.COS: functions.Wave(is_sine=False),
    Op.TANH: functions.Tanh(),
    Op.ERF: functions.Erf(),
}
_RELU, _ABS = Kink(0.0), Kink(-1.0)
_MOST_INHERITED = 100  # terms that a shared sum takes over from others
_CLEAR = 1e-3  # rounding does not carry a value so far, across a whole number


class Lifter:
    """``columns`` holds one for each of the inputs ``x``. Nothing is known of other inputs."""

    def __init__(self, graph: Graph, x: Sequence[int], columns: Columns) -> None:
        self._graph, self._columns, self.algebra = graph, columns, Algebra(columns)
        self._known = {node: single(j) for j, node in enumerate(x)}
        self._guarded: set[int] = set()  # nodes whose NaN need not reach a root
        self._undefined: set[int] = set()  # those of them that may be NaN
        self._whole = {node for j, node in enumerate(x) if columns.is_integer[j]}  # never rounded
        self.switched: set[int] = set()  # inputs whose product with a switch is a user's variable
        self._remainders: dict[Monomial, Polynomial] = {}  # as a - size·times

    def polynomials(self, roots: Sequence[int]) -> list[Polynomial]:
        graph, nodes, exposed = self._graph, self._graph.below(roots, self._known), set(roots)
        for node in reversed(nodes):
            if node in exposed and not self._may_hide_nan(node):
                exposed.update(graph.operands(node))
        self._guarded = set(nodes) - exposed
        uses = Counter(operand for node in nodes for operand in set(graph.operands(node)))
        for node in nodes:
            if not self._undefined.isdisjoint(graph.operands(node)):
                self._undefined.add(node)
            if self._is_whole(node):
                self._whole.add(node)
            p = self._polynomial(node)
            if not all(map(math.isfinite, p.values())):
                p = self._opaque(node)
            elif uses[node] > 1 and len(p) > len(graph.args[node]) + _MOST_INHERITED:
                p = single(self.algebra.column(p))  # or n running totals would have n² terms
            self._known[node] = p
        return [self._known[root] for root in roots]

    def _is_whole(self, node: int) -> bool:
        op, number, args = self._graph.op[node], self._graph.number[node], self._graph.args[node]
        if op in (Op.CONSTANT, Op.LESS, Op.FLOOR):
            return number.is_integer() or math.isnan(number)
        if op in (Op.DOT, Op.MAX):
            numbers = [scale for scale, _, _ in args] + [number] * (op is Op.DOT)
            if not all(float(number).is_integer() for number in numbers):
                return False
        elif op not in (Op.SELECT, Op.REMAINDER):
            return False
        return self._whole.issuperset(self._graph.operands(node))

    def _may_hide_nan(self, node: int) -> bool:
        graph = self._graph
        if graph.op[node] is Op.POWER:
            return graph.args[node][1] not in graph.values
        is_nanmax = graph.op[node] is Op.MAX and not math.isnan(graph.number[node])
        return is_nanmax or graph.op[node] in (Op.SELECT, Op.LESS)

    def _polynomial(self, node: int) -> Polynomial:
        graph, algebra = self._graph, self.algebra
        op, number, args = graph.op[node], graph.number[node], graph.args[node]
        if op is Op.CONSTANT:
            return self._constant(node, number)
        if op is Op.INPUT:
            return self._opaque(node)
        if op is Op.DOT:
            return self._shortened(total([(term[0], self._product(term)) for term in args], number))
        if op is Op.MAX:
            if not math.isnan(number) and node in self._undefined:
                return self._opaque(node)
            result, *others = (total([(term[0], self._product(term))]) for term in args)
            for other in others:
                result = self._larger(result, other)
            return result
        a, b = self._known[args[0]], self._known[args[-1]]
        match op:
            case Op.DIVIDE:
                self._note_domain(node, b)
                return algebra.divided(a, b) if b else self._opaque(node)
            case Op.SQRT:
                return algebra.power(self._not_negative(node, a), 0.5)
            case Op.POWER:
                return self._power(node, a, b)
            case Op.LOG | Op.LOG1P:
                return self._log(node, total([(1.0, a)], float(op is Op.LOG1P)))
            case Op.EXPM1:
                return total([(1.0, self._image(functions.Exp(), a))], -1.0)
            case Op.LOGISTIC:
                return total([(0.5, self._image(functions.Tanh(), total([(0.5, a)])))], 0.5)
            case Op.ATAN2:
                return self._angle(node, a, b)
            case Op.LESS:
                return self._less(node)
            case Op.SELECT:
                return self._select(node)
            case Op.FLOOR:
                return a if args[0] in self._whole else self._floor(args[0])
            case Op.REMAINDER:
                return self._remainder(node, a, b)
            case Op.CURVE:
                curve = Polyline.of([graph.values.get(operand, math.nan) for operand in args])
                return self._image(curve, a) if curve else self._opaque(node)
            case Op.SOS:
                members = [algebra.column(self._known[member]) for member in args]
                return single(lifted_set(self._columns, members, int(number)))
        return self._image(_FUNCTIONS[op], a) if op in _FUNCTIONS else self._opaque(node)

    def _constant(self, node: int, number: float) -> Polynomial:
        if math.isfinite(number):
            return constant(number)
        self._undefined.add(node)
        if math.isnan(number):
            return {}
        stand_in = self._columns.add(Opaque(), VAST, math.inf, is_integer=False)
        return total([(math.copysign(1, number), single(stand_in))])

    def _shortened(self, p: Polynomial) -> Polynomial:
        """So that a - a % b, on which `//` rests, is seen to be a multiple of b."""
        for m in [m for m in p if m in self._remainders]:
            c = p.get(m, 0.0)
            p = min(p, total([(1.0, p), (-c, {m: 1.0}), (c, self._remainders[m])]), key=len)
        return p

    def _product(self, term: Term) -> Polynomial:
        _, a, b = term
        if not b:
            return self._known[a] if a else constant(1.0)
        if self._is_equality(a, b):
            either = total([(1.0, self._known[a]), (1.0, self._known[b])], -1.0)
            self._columns.narrow(self.algebra.column(either), 0, 1)
            return either
        p = self.algebra.times(self._known[a], self._known[b])
        return p if self.switched.isdisjoint((a, b)) else single(self.algebra.column(p))

    def _is_equality(self, a: int, b: int) -> bool:
        """``m <= k`` and ``k <= m``, of which one always holds. So the cases of m add up to 1."""
        graph = self._graph
        if not all(graph.op[k] is Op.LESS and graph.number[k] for k in (a, b)):
            return False
        sides = graph.args[a]
        is_exact = self._whole.issuperset(sides) and self._undefined.isdisjoint(sides)
        return is_exact and sides == graph.args[b][::-1]

    def _opaque(self, node: int, reach: float = math.inf) -> Polynomial:
        self._undefined.add(node)
        return single(self._columns.add(Opaque(), -reach, reach, is_integer=False))

    def _image(self, function: Function, p: Polynomial) -> Polynomial:
        return single(self._columns.image(function, self.algebra.column(p)))

    def _note_domain(self, node: int, operand: Polynomial) -> None:
        """Zero gives an infinity, and so perhaps NaN later."""
        if node in self._guarded:
            scale, monomial = self.algebra.term(operand)
            low, high = self.algebra.range_of({monomial: scale})
            self._undefined.update([node] * (low <= 0 <= high))

    def _not_negative(self, node: int, p: Polynomial) -> Polynomial:
        """Where a `where` hides a NaN, any value will do in its place."""
        if node not in self._guarded:
            return p
        scale, monomial = self.algebra.term(p)
        if self.algebra.range_of({monomial: scale})[0] >= 0:
            return p
        self._undefined.add(node)
        return self._image(_RELU, p)

    def _log(self, node: int, p: Polynomial) -> Polynomial:
        scale, monomial = self.algebra.term(self._not_negative(node, p))
        self._note_domain(node, p)
        if not scale:
            return self._opaque(node)
        if scale > 0 and all(self._columns.lower[j] > 0 for j, _ in monomial):
            logs = [(e, single(self._columns.image(Log(), j))) for j, e in monomial]
            return total(logs, math.log(scale))
        logarithm = self._image(Log(), {monomial: math.copysign(1, scale)})
        return total([(1.0, logarithm)], math.log(abs(scale)))

    def _power(self, node: int, a: Polynomial, b: Polynomial) -> Polynomial:
        if b.keys() <= {()}:
            exponent = b.get((), 0.0)
            self._note_domain(node, a)
            base = a if exponent.is_integer() else self._not_negative(node, a)
            return self.algebra.power(base, exponent)
        if self.algebra.range_of(a)[0] < 0 or node in self._undefined:
            return self._opaque(node)
        return self._image(functions.Exp(), self.algebra.times(b, self._log(node, a)))

    def _larger(self, a: Polynomial, b: Polynomial) -> Polynomial:
        algebra, columns = self.algebra, self._columns
        if not all(map(math.isfinite, (*a.values(), *b.values()))):
            return b if a == {(): -math.inf} else a if b == {(): -math.inf} else {(): math.nan}
        if not total([(1.0, a), (1.0, b)]):
            return self._image(_ABS, a)
        a, b = (b, a) if a.keys() <= {()} else (a, b)
        low, high = algebra.range_of(gap := total([(1.0, a), (-1.0, b)]))
        if low >= 0 or high <= 0:
            return a if low >= 0 else b
        larger = total([(1.0, b), (1.0, self._image(_RELU, gap))])
        if b.keys() <= {()}:
            return larger
        ends = map(max, algebra.range_of(a), algebra.range_of(b))
        columns.narrow(column := algebra.column(larger), *ends)
        columns.maxima[column] = algebra.linear(a)[0], algebra.linear(b)[0]
        return single(column)

    def _angle(self, node: int, a: Polynomial, b: Polynomial) -> Polynomial:
        algebra, arctan = self.algebra, functions.Arctan()
        if (least := algebra.range_of(b)[0]) > 0:
            return self._image(arctan, algebra.divided(a, b))
        if algebra.range_of(a)[0] > 0:
            return total([(-1.0, self._image(arctan, algebra.divided(b, a)))], math.pi / 2)
        if least == 0 and (rise := algebra.column(a)) != (run := algebra.column(b)):
            # As columns nothing cancels, so the quotient is 0 at the origin, as the angle is.
            return self._image(arctan, algebra.divided(single(rise), single(run)))
        return self._opaque(node, math.pi * (1 + ROUNDING))

    def _less(self, node: int) -> Polynomial:
        """With NaN it is 0, which only a further column can say."""
        graph, (a, b) = self._graph, self._graph.args[node]
        holds = constant(graph.number[node]) if a == b else self._ordered(a, b, graph.number[node])
        self._undefined.discard(node)
        if all(k not in self._undefined or math.isinf(graph.values.get(k, 0)) for k in (a, b)):
            return holds
        is_defined = self._columns.add(Opaque(), 0, 1, is_integer=True)
        return self.algebra.times(holds, single(is_defined))

    def _ordered(self, a: int, b: int, or_equal: float) -> Polynomial:
        graph, columns = self._graph, self._columns
        linear, offset = self.algebra.linear(total([(1.0, self._known[b]), (-1.0, self._known[a])]))
        is_exact = all(k in self._whole or graph.op[k] in (Op.CONSTANT, Op.INPUT) for k in (a, b))
        # A tiny constant may have been lost beside a whole one.
        lost = math.fsum((self._known[b].get((), 0), -self._known[a].get((), 0), -offset))
        is_exact &= not (lost and offset.is_integer())
        low, high = columns.range_of(linear, offset)
        if low > 0 or (low == 0 and is_exact and or_equal):
            return constant(1.0)
        if high < 0 or (high == 0 and is_exact and not or_equal):
            return {}
        if not (is_exact and linear and columns.is_whole(linear, 0.0)):
            return single(columns.image(Step(is_strict=False), columns.sum(linear, offset)))
        offset = math.floor(offset) + 1.0 if or_equal else float(math.ceil(offset))
        if linear[max(linear)] > 0:
            return self._is_positive(columns.sum(linear, offset))
        # A comparison and its opposite share a column.
        opposite = columns.sum({j: -c for j, c in linear.items()}, 1 - offset)
        return total([(-1.0, self._is_positive(opposite))], 1.0)

    def _is_positive(self, whole: int) -> Polynomial:
        columns = self._columns
        return single(whole if columns.is_binary(whole) else columns.image(Step(True), whole))

    def _select(self, node: int) -> Polynomial:
        algebra, columns, known = self.algebra, self._columns, self._known
        condition, *branches = self._graph.args[node]
        if known[condition].keys() <= {()} and condition not in self._undefined:
            if (taken := branches[not known[condition]]) not in self._undefined:
                self._undefined.discard(node)
            return known[taken]
        if known[branches[0]] == known[branches[1]]:
            return known[branches[0]]
        on = algebra.column(known[condition])
        if condition in self._undefined or not columns.is_binary(on):
            on = columns.add(Opaque((on,)), 0, 1, is_integer=True)
        parts, ranges = [], []
        for switch, branch in zip((on, columns.sum({on: -1.0}, 1.0)), branches, strict=True):
            if node not in self._guarded and math.isnan(self._graph.values.get(branch, 0)):
                columns.narrow(switch, 0, 0)
                columns.restricted.add(switch)
            scale, monomial = algebra.term(known[branch])
            # Where it counts the switch is 1, and dividing by it must not cancel it.
            others = tuple(factor for factor in monomial if factor[0] != switch)
            parts.append((scale, algebra.times({others: 1.0}, single(switch))))
            ranges.append(algebra.range_of({monomial: scale}))
        column = algebra.column(total(parts))
        if len(total(parts)) > 1:
            columns.narrow(column, min(low for low, _ in ranges), max(high for _, high in ranges))
        return single(column)

    def _floor(self, operand: int) -> Polynomial:
        graph, columns, p = self._graph, self._columns, self._known[operand]
        linear, offset = self.algebra.linear(p)
        if columns.is_whole(linear, 0.0) and _CLEAR < offset % 1 < 1 - _CLEAR:
            return total([(1.0, {m: c for m, c in p.items() if m})], offset // 1)
        u, most = columns.sum(linear, offset), 1.0
        if graph.op[operand] is Op.DIVIDE and self._whole.issuperset(graph.args[operand]):
            size = abs(graph.values.get(graph.args[operand][1], 0))
            most -= 1 / size if size > 0 else 0
        # Anything but a variable may be rounded to just below its least value.
        low = columns.lower[u]
        least = np.floor(low) if graph.op[operand] is Op.INPUT else low - 1
        whole = columns.add(Opaque((u,)), least, columns.upper[u], is_integer=True)
        columns.rows.append(Row({u: 1.0, whole: -1.0}, 0.0, most))
        return single(whole)

    def _remainder(self, node: int, a: Polynomial, b: Polynomial) -> Polynomial:
        if b.keys() != {()}:
            return self._opaque(node, max(map(abs, self.algebra.range_of(b))))
        columns, u, size = self._columns, self.algebra.column(a), abs(b[()])
        low, high = columns.lower[u] / size - 1, columns.upper[u] / size + 1
        times = columns.add(Opaque((u,)), low, high, is_integer=True)
        rest, most = columns.sum({u: 1.0, times: -size}), size - (node in self._whole)
        columns.narrow(rest, -most * (columns.lower[u] < 0), most * (columns.upper[u] > 0))
        if columns.lower[u] < 0 < columns.upper[u]:  # it has the sign of its operand
            columns.narrow(agreement := columns.product(u, rest), 0, math.inf)
            columns.restricted.add(agreement)
        self._remainders[((rest, 1.0),)] = total([(1.0, a), (-size, single(times))])
        return single(rest)
