"""`SparseModel`: a graph as arrays, which NumPy evaluates a level at a time.

Each node has a *slot* in one vector, and so has each of its own first and second derivatives. So
every partial derivative is a constant times a slot, and `derivatives` needs only the chain rule.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._expr.graph import FUNCTIONS, ONE, Graph, Op
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.flat import Flat
from jaxminlp._nlp.sparse.arrays import ArrayOracle
from jaxminlp._nlp.sparse.rules import RULES, rounded_max
from jaxminlp._presolve.structure import structure_of

_STEEPEST = 1e20  # stands in for an infinite derivative
_GROUP_WORK, _TERM_WORK = 8.0, 0.008  # estimated microseconds
_Node = tuple[int, Op, float, Any]  # its name in the graph, and its op, number and args


class Partials(NamedTuple):
    """Derivatives of some ``nodes`` in one or two ``operands`` each: ``scales * factors``."""

    nodes: np.ndarray
    operands: np.ndarray  # (order, k)
    scales: np.ndarray
    factors: np.ndarray

    def only(self, which: np.ndarray) -> "Partials":
        return Partials(*(part[..., which] for part in self))

    @staticmethod
    def joined(parts: Sequence["Partials"], order: int) -> "Partials":
        none = np.zeros(0, int)
        empty = Partials(none, np.zeros((order, 0), int), np.zeros(0), none)
        return Partials(*(np.concatenate(each, -1) for each in zip(empty, *parts, strict=True)))


class _Sums:
    """The DOT nodes of one level."""

    def __init__(self, nodes: list[_Node], slots: np.ndarray, slot_of: np.ndarray) -> None:
        self._slots, self._offsets = slots, np.array([node[2] for node in nodes])
        terms = itertools.chain.from_iterable(term for node in nodes for term in node[3])
        self._scales, *pair = np.fromiter(terms, float).reshape(-1, 3).T.copy()
        self._a, self._b = a, b = slot_of[np.array(pair, int)]
        self._owners = np.repeat(np.arange(len(nodes)), [len(node[3]) for node in nodes])
        owners, one = slots[self._owners], np.full(len(a), slot_of[ONE])
        self.slopes = [
            Partials(owners, a[None], self._scales, b),
            Partials(owners, b[None], self._scales, a).only(b != one),
        ]
        self.bends = [Partials(owners, np.array([a, b]), self._scales, one).only(b != one)]

    def evaluate(self, v: np.ndarray, width: float) -> None:
        terms = self._scales * v[self._a] * v[self._b]
        v[self._slots] = np.bincount(self._owners, terms, len(self._slots)) + self._offsets

    def differentiate(self, v: np.ndarray) -> None:
        """Its derivatives are values of other nodes."""


class _Functions:
    """The nodes of one level that share an op. Their derivatives lie from the slot ``end`` on."""

    def __init__(
        self, nodes: list[_Node], slots: np.ndarray, slot_of: np.ndarray, end: int
    ) -> None:
        self._op, self._slots, count = nodes[0][1], slots, len(nodes)
        self._numbers = np.array([node[2] for node in nodes])
        self._operands = operands = slot_of[np.array([node[3] for node in nodes])].T
        arity, ones = len(operands), np.ones(count)
        outputs = len(RULES[self._op](ones, *operands * 0.0)) if self._op in RULES else 0
        self._places = end + np.arange(outputs * count).reshape(outputs, count)
        self.end = end + self._places.size
        places = self._places if outputs else np.full((arity, count), slot_of[-1])
        self.slopes = [Partials(slots, operands[[i]], ones, places[i]) for i in range(arity)]
        pairs = zip(*np.triu_indices(arity), places[arity:], strict=False)
        self.bends = [
            Partials(slots, operands[[i, j]], ones / (1 + (i == j)), own) for i, j, own in pairs
        ]

    def evaluate(self, v: np.ndarray, width: float) -> None:
        operands = v[self._operands]
        if self._op is Op.LESS:
            v[self._slots] = np.where(self._numbers, np.less_equal(*operands), np.less(*operands))
        elif self._op is Op.MAX:
            a, b = np.where(np.isnan(operands), self._numbers, operands)
            v[self._slots] = np.fmax(rounded_max(a, b, width), np.maximum(a, b))
        else:
            v[self._slots] = FUNCTIONS[self._op](np, *operands)

    def differentiate(self, v: np.ndarray) -> None:
        if self._op in RULES:
            found = RULES[self._op](v[self._slots], *v[self._operands])
            for places, part in zip(self._places, found, strict=True):
                v[places] = part


class _Arrays:
    """The array nodes. Their bends are all given to their first result, and hold their weights."""

    def __init__(self, oracle: ArrayOracle, slot_of: np.ndarray, end: int) -> None:
        self.oracle, (rows, columns), pairs = oracle, oracle.entries, oracle.pairs
        self.results, self.operands = slot_of[oracle.results], slot_of[oracle.operands]
        self.end = end + len(rows) + pairs.shape[1]
        self._first, self._second = slice(end, end + len(rows)), slice(end + len(rows), self.end)
        first, second = np.split(np.arange(end, self.end), [len(rows)])
        ones, halves = np.ones(len(rows)), 1 / (1 + (pairs[0] == pairs[1]))
        self.slopes = [Partials(self.results[rows], self.operands[None, columns], ones, first)]
        owners = np.full(len(halves), self.results[0])
        self.bends = [Partials(owners, self.operands[pairs], halves, second)]

    def evaluate(self, v: np.ndarray, width: float) -> None:
        v[self.results] = self.oracle.values(v[self.operands])

    def differentiate(self, v: np.ndarray) -> None:
        v[self._first] = self.oracle.jacobian(v[self.operands])

    def bend(self, v: np.ndarray, adjoints: np.ndarray, varies: np.ndarray) -> None:
        """Fill in the second derivatives, once the adjoints are known."""
        found = self.oracle.hessian(v[self.operands], adjoints[self.results], varies[self.operands])
        v[self._second] = np.nan_to_num(found).clip(-_STEEPEST, _STEEPEST)
        adjoints[self.results[0]] = 1


class SparseModel:
    """The ``roots`` of a graph over the inputs ``x``, which take the first slots, and ``arrays``.

    Attributes:
        slopes: the first derivatives, level by level.
        bends: the second; each stands for itself and for its transpose.
        is_sum: a mask of the slots whose slopes are constant unless they have bends.
        work: of one evaluation, in estimated microseconds.
    """

    def __init__(
        self,
        graph: Graph,
        x: Sequence[int],
        roots: Sequence[int],
        arrays: ArrayOracle | None = None,
    ) -> None:
        self.n, levels = len(x), _levels(graph, x, roots, arrays)
        tops = [ONE, *roots, *(arrays.operands if arrays else ())]
        constants = [node for node in graph.below(tops) if node in graph.values]
        groups = [group for level in levels for group in level]
        order = [*x, *constants, *(node[0] for group in groups for node in group)]
        # The last entry names a further slot, which holds zero.
        slot_of = np.full(max(order) + 2, len(order))
        slot_of[order] = np.arange(len(order))
        self.roots, self.node_count, end = slot_of[list(roots)], len(order), len(order) + 1
        self.is_sum = np.zeros(len(order), bool)
        self._groups: list[_Sums | _Functions | _Arrays] = []
        self.arrays: _Arrays | None = None
        self.slopes: list[Partials] = []
        for level in levels:
            for nodes in level:
                slots = slot_of[[node[0] for node in nodes]]
                if nodes[0][1] is Op.DOT:
                    self._groups.append(_Sums(nodes, slots, slot_of))
                    self.is_sum[slots] = True
                elif nodes[0][1] is Op.INPUT and arrays:
                    self.arrays = _Arrays(arrays, slot_of, end)
                    self._groups.append(self.arrays)
                    end = self.arrays.end
                else:
                    with np.errstate(all="ignore"):
                        self._groups.append(functions := _Functions(nodes, slots, slot_of, end))
                    end = functions.end
            own = [part for group in self._groups[-len(level) :] for part in group.slopes]
            self.slopes.append(Partials.joined(own, 1))
        self.bends = Partials.joined([part for g in self._groups for part in g.bends], 2)
        self._blank = np.zeros(end)
        self._blank[slot_of[constants]] = [graph.values[node] for node in constants]
        terms = sum(len(level.nodes) for level in self.slopes)
        self.work = _GROUP_WORK * (1 + len(groups)) + _TERM_WORK * (terms + end)
        self.work += arrays.work if arrays else 0

    @classmethod
    def of(cls, flat: Flat, clock: Clock, plain: bool = False) -> "SparseModel":
        """Of a problem's objective and residuals, at its params."""
        structure = structure_of(flat)
        graph, roots, arrays = structure.with_data_and_arrays(flat, plain)
        return cls(graph, structure.x, roots, ArrayOracle(arrays, flat, clock) if arrays else None)

    def evaluate(self, x: np.ndarray, width: float = 0.0) -> np.ndarray:
        """The slots, without the derivatives. Each kink is rounded off over ``width``."""
        v = self._blank.copy()
        v[: self.n] = x
        for group in self._groups:
            group.evaluate(v, width)
        return v

    def with_derivatives(self, v: np.ndarray) -> np.ndarray:
        """All the slots, and finite, so that a branch that is not taken counts for nothing."""
        v = v.copy()
        for group in self._groups:
            group.differentiate(v)
        v[v != v] = 0
        return v.clip(-_STEEPEST, _STEEPEST, out=v)


def _levels(
    graph: Graph, x: Sequence[int], roots: Sequence[int], arrays: ArrayOracle | None
) -> list[list[list[_Node]]]:
    """The nodes that need computing, by level and then by op."""
    depth: dict[int, int] = defaultdict(int)
    found: dict[int, dict[Op, list[_Node]]] = defaultdict(lambda: defaultdict(list))
    first = graph.below(arrays.operands, set(x)) if arrays else []
    first += arrays.results if arrays else []
    for node in _binary(graph, [*first, *graph.below(roots, {*x, *first})]):
        name, op, _, args = node
        if op is Op.INPUT:  # all the results come together, after all their operands
            depth[name] = depth[first[-1]] = depth[first[-1]] or 1 + max(found, default=0)
            found[depth[name]][op].append(node)
            continue
        operands = [a for term in args for a in term[1:]] if op is Op.DOT else args
        depth[name] = 1 + max(map(depth.__getitem__, operands))
        found[depth[name]][op].append(node)
    return [list(found[level].values()) for level in sorted(found)]


def _binary(graph: Graph, nodes: Sequence[int]) -> Iterator[_Node]:
    """With each MAX as a tree of new nodes, in which it takes two operands and no terms."""
    names = itertools.count(len(graph.op))
    for node in nodes:
        op, number, args = graph.op[node], graph.number[node], graph.args[node]
        if op is Op.MAX:
            queue = [next(names) for _ in args]
            yield from ((name, Op.DOT, 0.0, (t,)) for name, t in zip(queue, args, strict=True))
            for _ in args[1:]:
                queue.append(next(names))
                yield queue[-1], op, number, (queue.pop(0), queue.pop(0))
            yield node, Op.DOT, 0.0, ((1.0, queue[0], ONE),)
        elif op is not Op.CONSTANT:
            yield node, op, number, args
