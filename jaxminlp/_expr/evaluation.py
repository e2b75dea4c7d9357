"""Evaluate a graph level by level, with NumPy on the host or with jax.numpy under a trace.

The nodes of one level and op are one vector operation, so the work that Python or XLA's compiler
does grows with the depth of the expressions, and not with their number of terms.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._expr.derivatives import Differentiator
from jaxminlp._expr.graph import FUNCTIONS, ONE, Graph, Op

_CONSTANTS = 0  # the place of their vector; those of the inputs and of each operation follow


@dataclass(frozen=True, eq=False)
class ModelGraph:
    """A model that was read straight into a graph, as functions of one vector."""

    graph: Graph
    x: list[int]
    fun: int  # in the user's sense
    rows: list[int]
    written: list[int]  # the objective and the rows, with each curve and set `written_out`

    @property
    def is_piecewise(self) -> bool:
        return self.written != [self.fun, *self.rows]

    def without_objective(self, rows: Sequence[int]) -> "ModelGraph":
        """With only the rows at some places, and the constant 1 to minimise."""
        written = [ONE, *(self.written[1 + i] for i in rows)]
        return ModelGraph(self.graph, self.x, ONE, [self.rows[i] for i in rows], written)

    # Two functions, so that no row's infinite derivative reaches the objective's gradient.
    @functools.cached_property
    def _functions(self) -> tuple["Function", "Function"]:
        fun, *rows = self.written
        return Function(self.graph, self.x, [fun]), Function(self.graph, self.x, rows)

    def objective_at(self, x: Any) -> Any:
        return self._functions[0](x).reshape(())

    def rows_at(self, x: Any) -> Any:
        return self._functions[1](x)

    def jacobian_at(self, x: np.ndarray) -> np.ndarray:
        """(1 + m, n), with the objective's gradient on top; NaN where a power has a cusp."""
        graph = self.graph.copy()
        gradients = Differentiator(graph, self.x).gradients(self.written)
        entries = [(i, j, node) for i, row in enumerate(gradients) for j, node in row.items()]
        rows, columns, nodes = np.array(entries, int).reshape(-1, 3).T
        jacobian = np.zeros((len(gradients), len(x)))
        jacobian[rows, columns] = Function(graph, self.x, nodes.tolist())(x)
        powers = [graph.args[n] for n, op in enumerate(self.graph.op) if op is Op.POWER]
        bases = [base for base, power in powers if not graph.values.get(power, 0) > 1]
        return jacobian if np.all(Function(graph, self.x, bases)(x)) else jacobian + np.nan


class _Operand(NamedTuple):
    vectors: list[int]  # the places of those to join
    indices: np.ndarray | slice  # in the joined vector


class Function:
    """From a vector of inputs to one of outputs; it computes with the module of its argument."""

    def __init__(self, graph: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        nodes, frozen = graph.below(outputs), []
        if any(graph.op[node] in (Op.SELECT, Op.LESS, Op.FLOOR) for node in nodes):
            graph = graph.copy()
            frozen = graph.inputs("frozen", len(inputs))
            outputs = _guarded(graph, dict(zip(inputs, frozen, strict=True)), outputs)
            nodes = graph.below(outputs)
        constants = sorted({ONE, *filter(graph.values.__contains__, nodes)})
        self._constants = np.array([graph.values[node] for node in constants])
        self._has_frozen = bool(frozen)
        self._sizes: list[int] = []
        self._places: dict[Hashable, tuple[int, int]] = {}  # a vector, and an index in it
        self._operations: list[tuple[Callable[..., Any], list[_Operand]]] = []
        for vector in (constants, inputs, frozen):
            self._hold(vector)
        for group in _groups(graph, nodes):
            self._compute(graph, group)
        self._outputs = self._operand(outputs)

    def __call__(self, x: Any) -> Any:
        xp: Any = np
        frozen = x
        if not isinstance(x, np.ndarray):
            import jax

            xp, frozen = jax.numpy, jax.lax.stop_gradient(x) if self._has_frozen else x
        with np.errstate(all="ignore"):
            vectors = [self._constants.astype(x.dtype), x, frozen]
            for function, operands in self._operations:
                vectors.append(function(xp, *[_take(xp, vectors, part) for part in operands]))
            return _take(xp, vectors, self._outputs)

    def _hold(self, keys: Sequence[Hashable]) -> None:
        self._places.update({key: (len(self._sizes), i) for i, key in enumerate(keys)})
        self._sizes.append(len(keys))

    def _operand(self, keys: Sequence[Hashable]) -> _Operand:
        if not keys:
            return _Operand([_CONSTANTS], slice(0))
        holders, indices = np.array([self._places[key] for key in keys]).T
        vectors, which = np.unique(holders, return_inverse=True)
        indices += np.cumsum([0, *(self._sizes[vector] for vector in vectors)])[which]
        if np.all(np.diff(indices) == 1):
            return _Operand(vectors.tolist(), slice(int(indices[0]), int(indices[-1]) + 1))
        return _Operand(vectors.tolist(), indices.astype(np.int32))

    def _add(self, keys: Sequence[Hashable], function: Callable[..., Any], *operands: Any) -> None:
        self._operations.append((function, [self._operand(operand) for operand in operands]))
        self._hold(keys)

    def _compute(self, graph: Graph, nodes: list[int]) -> None:
        op, number = graph.op[nodes[0]], graph.number[nodes[0]]
        args = [graph.args[node] for node in nodes]
        if op > Op.MAX:
            function = functools.partial(_less, bool(number)) if op is Op.LESS else FUNCTIONS[op]
            if op is Op.DIVIDE and args[0][1] in graph.values:
                function = _divided_by_constants
            self._add(nodes, function, *zip(*args, strict=True))
            return
        factors = [a if b == ONE else (a, b) for terms in args for _, a, b in terms]
        pairs: list[Any] = [pair for pair in dict.fromkeys(factors) if pair not in self._places]
        if pairs:
            self._add(pairs, lambda xp, a, b: a * b, *zip(*pairs, strict=True))
        scales = np.array([scale for terms in args for scale, _, _ in terms])
        if op is Op.MAX:
            function = functools.partial(_largest, scales.reshape(len(nodes), -1), number)
        else:
            owners = np.repeat(np.arange(len(nodes), dtype=np.int32), list(map(len, args)))
            offsets = np.array([graph.number[node] for node in nodes])
            function = functools.partial(_sums, scales, owners, offsets)
        self._add(nodes, function, factors)


def _groups(graph: Graph, nodes: list[int]) -> list[list[int]]:
    """The nodes that one vector operation can compute, in an order fit for evaluation."""
    level: dict[int, int] = defaultdict(int)
    groups: dict[Any, list[int]] = defaultdict(list)
    for node in nodes:
        op, args = graph.op[node], graph.args[node]
        if op < Op.CONSTANT:
            level[node] = 1 + max([level[a] for a in graph.operands(node)])
            # A constant operand stays apart, so that JAX takes no derivative in it.
            form = len(args) if op <= Op.MAX else [a in graph.values for a in args]
            kind = "" if op is Op.DOT else repr((graph.number[node], form))
            groups[level[node], op, kind].append(node)
    return [groups[key] for key in sorted(groups)]


def _take(xp: Any, vectors: list[Any], operand: _Operand) -> Any:
    parts = [vectors[place] for place in operand.vectors]
    joined = parts[0] if len(parts) == 1 else xp.concatenate(parts)
    if isinstance(joined, np.ndarray) or isinstance(operand.indices, slice):
        return joined[operand.indices]
    return joined.at[operand.indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sums(scales: np.ndarray, owners: np.ndarray, offsets: np.ndarray, xp: Any, a: Any) -> Any:
    """Sparse sums, and never a matrix product, in which one NaN would reach every row."""
    terms, offsets = a * scales.astype(a.dtype), offsets.astype(a.dtype)
    if len(owners) == len(offsets):
        return terms + offsets
    if len(offsets) == 1 and xp is not np:
        return terms.sum() + offsets
    if xp is np:
        return np.bincount(owners, terms).astype(a.dtype) + offsets
    totals = xp.zeros_like(offsets).at[owners]
    return totals.add(terms, mode="promise_in_bounds", wrap_negative_indices=False) + offsets


def _largest(scales: np.ndarray, undefined: float, xp: Any, a: Any) -> Any:
    terms = a.reshape(scales.shape) * scales.astype(a.dtype)
    if not np.isnan(undefined):
        terms = xp.where(xp.isnan(terms), undefined, terms)
    return functools.reduce(xp.maximum, [terms[:, k] for k in range(scales.shape[1])])


def _less(or_equal: bool, xp: Any, a: Any, b: Any) -> Any:
    return xp.where(a <= b if or_equal else a < b, a.dtype.type(1), a.dtype.type(0))


def _divided_by_constants(xp: Any, a: Any, b: Any) -> Any:
    """XLA would multiply by the rounded reciprocal of a divisor that it can see is constant."""
    return a / xp.where(a == a, b, a)


def _guarded(graph: Graph, frozen: dict[int, int], roots: Sequence[int]) -> list[int]:
    """The roots again, so that a value that is not used cannot make a gradient NaN.

    A `where` hides the NaN of a branch not taken, but in reverse mode that branch still sends back
    zero times its slope. A second `where` on each way out of the branch stops that. Steps and
    conditions have no slope at all, and are computed from the ``frozen`` copies of the inputs.
    """
    nodes = graph.below(roots)
    uses = defaultdict(set, {root: {ONE} for root in roots})
    is_used = dict.fromkeys(frozen, ONE)  # for each node, one that is zero where it is not used
    for node in reversed(nodes):
        op, args = graph.op[node], graph.args[node]
        if node not in uses or op in (Op.LESS, Op.FLOOR) or op >= Op.CONSTANT:
            continue
        used = is_used[node] = ONE if ONE in uses[node] else graph.total(sorted(uses[node]))
        if op is Op.SELECT:
            (condition,) = graph.substituted(args[:1], frozen)
            uses[args[1]].add(graph.select(condition, used, graph.zero))
            uses[args[2]].add(graph.select(condition, graph.zero, used))
        else:
            for operand in graph.operands(node):
                uses[operand].add(used)
    new: dict[int, int] = {}
    for node in filter(uses.__contains__, nodes):
        op, args, used = graph.op[node], graph.args[node], is_used.get(node, ONE)
        if op in (Op.LESS, Op.FLOOR):
            (new[node],) = graph.substituted([node], frozen)
        elif op is Op.SELECT:
            new[node] = graph.select(frozen[args[0]], new[args[1]], new[args[2]])
        else:
            operands = {
                a: new[a] if is_used.get(a, used) == used else graph.select(used, new[a], ONE)
                for a in graph.operands(node)
            }
            new[node] = graph.rebuilt(node, operands)
    return [new[root] for root in roots]
