"""One branch of a `where`, rewritten so that it need not be chosen: it can be multiplied, or added.

Each form equals the branch where its condition is 1, and is finite where that is 0.
"""

import math

from jaxminlp._expr.domain import Bounds, Domain
from jaxminlp._expr.graph import ONE, Graph, Op, Term
from jaxminlp._expr.implications import Implications, Sums
from jaxminlp._expr.logic import Condition, Params

_LARGEST_M = 1e6  # beyond this a big-M guides no solver, and its rounding nears the tolerance
_ROOM = 1.0  # that a row without a big-M has where it is off
_SAFE_OPERAND = {Op.DIVIDE: 1, Op.REMAINDER: 1}  # which one can leave the domain, if not the first
_FRAGILE = (Op.SQRT, Op.LOG, Op.LOG1P, Op.POWER, Op.DIVIDE, Op.REMAINDER)


class Branch:
    """With ``implications``, the forms hold only at the points that meet the other rows.

    Attributes:
        is_defined: whether it could be kept in its domain where it is off. Else no form holds.
    """

    def __init__(
        self,
        graph: Graph,
        declared: Domain,
        params: Params,
        sums: Sums,
        implications: Implications | None,
        condition: Condition,
        node: int,
    ) -> None:
        self._graph, self._params, self._sums, self._condition = graph, params, sums, condition
        self._declared = declared
        self._knows_rows, literal = implications is not None, condition.opposite.literal
        box = implications.box_where(literal) if implications else {}
        self._off = declared.within(box, {condition.on: (0.0, 0.0), condition.off: (1.0, 1.0)})
        guarded = self._guarded(params.finite(node))
        self.is_defined, self._value = guarded is not None, node if guarded is None else guarded

    def _guarded(self, root: int) -> int | None:
        graph, new = self._graph, dict[int, int]()
        for node in graph.below([root]) if self._off.may_be_undefined(root) else ():
            new[node] = own = graph.rebuilt(node, new)
            if graph.op[own] >= Op.DIVIDE and graph.operands(own) and self._off.of(own) is None:
                operands, k = list(graph.args[own]), _SAFE_OPERAND.get(graph.op[own], 0)
                if graph.op[own] in (Op.LESS, Op.SELECT) or None in map(self._off.of, operands):
                    return None
                operands[k] = self._safe(graph.op[own], operands[k])
                new[node] = graph.apply(graph.op[own], *operands)
        root = new.get(root, root)
        return None if self._off.may_be_undefined(root) else root

    def _safe(self, op: Op, operand: int) -> int:
        """An operand that is 1 or more in size where it is off. A shift keeps convexity."""
        graph, (on, off, _), (low, high) = self._graph, self._condition, self._range(operand)
        if op in _SAFE_OPERAND and -_LARGEST_M < low < high <= 0:
            return graph.add(operand, off, -1 - high)
        if op in _FRAGILE and abs(low) < _LARGEST_M:
            return graph.add(operand, off, 1 - low)
        return graph.dot([(1.0, on, operand), (1.0, off, ONE)])

    def _range(self, node: int) -> Bounds:
        return self._off.of(node) or (-math.inf, math.inf)

    def masked(self) -> int:
        """The branch times its condition; with no product for a term that is settled when off."""
        graph, on = self._graph, self._condition.on
        terms, others = self._settled() if self._knows_rows else ([], [])
        if not terms:
            return graph.times(on, self._value)
        return graph.dot(
            [*terms, (1.0, on, self._constant_part(1.0)), (1.0, on, graph.dot(others))]
        )

    @property
    def is_settled(self) -> bool:
        """Whether it has one value where it is off, so that `masked` needs no product."""
        return not self._settled()[1]

    def _settled(self) -> tuple[list[Term], list[Term]]:
        """Terms that are zero when off, in place of those that have one value then; the others.

        Neither has those without a variable.
        """
        off, settled, others = self._condition.off, [], []
        for term in self._sums.of(self._value).terms:
            _, a, b = term
            low, high = self._off.of_term(term) or (-math.inf, math.inf)
            if a in self._params and b in self._params:
                continue
            if low == high and abs(low) <= _LARGEST_M:
                settled += [term, (-low, off, ONE)]
            else:
                others.append(term)
        return settled, others

    def big_m(self, sign: float, is_inequality: bool = True) -> int:
        """``sign`` times the branch, less the most that this can be where it is off.

        A term without such a bound is multiplied by the condition instead. That leaves the row room
        in proportion to ``off / on``, as in Scholtes (2001), so that a fraction still relaxes it.
        """
        graph, (on, off, _), (settled, others) = self._graph, self._condition, self._settled()
        terms = [(sign * s, a, b) for s, a, b in settled]
        terms.append((1.0, self._constant_part(sign, is_inequality), on))
        unbounded = []
        for scale, a, b in others:
            if (most := self._most(term := (sign * scale, a, b))) is None:
                unbounded.append(term)
            else:
                terms += [term, (-1.0, most, off)]
        if unbounded:
            terms += [(1.0, on, graph.dot(unbounded)), (-_ROOM, off, ONE)]
        return graph.dot(terms)

    def _constant_part(self, sign: float, may_rise: bool = False) -> int:
        """In an inequality it need be no lower than makes the row hold, as an infinite cap is."""
        graph, (terms, offset) = self._graph, self._sums.of(self._value)
        terms = [(sign * scale, a, b) for scale, a, b in terms]
        own = [term for term in terms if term[1] in self._params and term[2] in self._params]
        part = graph.dot(own, sign * offset)
        if not (own and may_rise):
            return part
        others = self._declared.of(graph.dot(term for term in terms if term not in own))
        if others is None or abs(others[1]) > _LARGEST_M:
            return part
        return graph.maximum([part, graph.constant(-others[1] - _ROOM)])

    def _most(self, term: Term) -> int | None:
        graph, (scale, a, b) = self._graph, term
        if abs(most := (self._off.of_term(term) or (0, math.inf))[1]) <= _LARGEST_M:
            return graph.constant(most)
        for param, other in ((a, b), (b, a)):
            ends = [scale * end for end in self._range(other)]
            if param != ONE and param in self._params and max(map(abs, ends)) <= _LARGEST_M:
                return graph.largest((end, param, ONE) for end in ends)
        return None
