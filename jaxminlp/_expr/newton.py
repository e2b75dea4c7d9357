"""The Newton step of the interior-point method as a graph: derivatives, then a sparse LDLᵀ."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxminlp._expr.derivatives import Differentiator, smoothed
from jaxminlp._expr.graph import ONE, Graph, Op, Term, Unsupported

_MAX_PRODUCTS = 700_000  # of one factorisation; more take many seconds to write down
_SHORT_ROW = 3  # columns; so few add at most three entries to the factor
_FOLDED_TERMS = 4  # a longer sum of updates seldom simplifies
Matrix = dict[tuple[int, int], int]  # the entries with row >= column


class NewtonNodes(NamedTuple):
    fun: int
    residuals: list[int]
    gradient: list[int]  # of the Lagrangian
    step: list[int]  # the columns, then the multipliers
    negative_pivots: int


def newton_step(graph: Graph, x: list[int], fun: int, residuals: list[int]) -> NewtonNodes:
    """Solve the system that `oracle.KktSystem` describes, from inputs of the same names."""
    n, m = len(x), len(residuals)
    fun, *residuals = smoothed(graph, x, [fun, *residuals], graph.inputs("smoothing", 1)[0])
    differentiator = Differentiator(graph, x)
    slopes = differentiator.gradients([fun, *residuals])
    weights = graph.inputs("weight", 1) + graph.inputs("multipliers", m)
    by_column: list[list[Term]] = [[] for _ in x]
    for weight, row in zip(weights, slopes, strict=True):
        for j, slope in row.items():
            by_column[j].append((1.0, weight, slope))
    gradient = [graph.dot(terms) for terms in by_column]

    matrix: Matrix = {}
    for j, row in enumerate(differentiator.gradients(gradient)):
        matrix.update({(j, k): entry for k, entry in row.items() if k <= j})
    is_curved = {j for pair in matrix for j in pair}
    for j, diagonal in enumerate(graph.inputs("primal_diagonal", n)):
        matrix[j, j] = graph.add(matrix.get((j, j), graph.zero), diagonal)
    for i, diagonal in enumerate(graph.inputs("dual_diagonal", m)):
        matrix.update({(n + i, j): slope for j, slope in slopes[i + 1].items()})
        matrix[n + i, n + i] = graph.affine(diagonal, -1.0)
    sides = graph.inputs("primal_side", n) + graph.inputs("dual_side", m)
    right = [graph.add(a, b, -1.0) for a, b in zip(sides, gradient + residuals, strict=True)]
    step, pivots = _solve(graph, matrix, right, [bool(is_curved)] * n)
    negative = graph.total(graph.less(pivot, graph.zero) for pivot in pivots)
    return NewtonNodes(fun, residuals, gradient, step, negative)


def _elimination_order(matrix: Matrix, size: int, columns: int) -> list[int]:
    """Minimum degree, with the short rows first.

    The system is quasi-definite, so any order has a factorisation (Vanderbei, 1995). Rows that go
    first give their columns safe pivots even where the Hessian is singular.
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for i, j in matrix:
        if i != j:
            neighbours[i].add(j)
            neighbours[j].add(i)

    def cost(i: int) -> int:
        degree, is_column = len(neighbours[i]), i < columns
        return 2 * degree + is_column if is_column or degree > _SHORT_ROW else 0

    queue = [(cost(i), i) for i in range(size)]
    heapq.heapify(queue)
    order: dict[int, None] = {}
    products = 0
    while queue:
        recorded, i = heapq.heappop(queue)
        if i in order or recorded != cost(i):
            continue
        order[i] = None
        products += len(neighbours[i]) * (len(neighbours[i]) + 1) // 2
        if products > _MAX_PRODUCTS:
            raise Unsupported("the factorisation is too dense")
        for j in neighbours[i]:
            neighbours[j] |= neighbours[i]
            neighbours[j] -= {i, j}
            heapq.heappush(queue, (cost(j), j))
    return list(order)


def _solve(
    graph: Graph, matrix: Matrix, right: Sequence[int], may_be_concave: Sequence[bool]
) -> tuple[list[int], list[int]]:
    """The solution and the pivots. The right side rides along as a last row of the matrix."""
    size, columns = len(right), len(may_be_concave)
    order = _elimination_order(matrix, size, columns)
    rank = {i: k for k, i in enumerate(order)}
    pending: list[dict[int, list[Term]]] = [{size: [(1.0, right[i], ONE)]} for i in order]
    for (i, j), entry in matrix.items():
        low, high = sorted((rank[i], rank[j]))
        pending[low][high] = [(1.0, entry, ONE)]

    def summed(terms: list[Term]) -> int:
        is_short = len(terms) <= _FOLDED_TERMS
        return graph.dot(terms) if is_short else graph.node(Op.DOT, 0.0, tuple(terms))

    mirror = graph.inputs("mirror", 1)[0]
    pivots, factors = [], []
    for k in range(size):
        column = {i: summed(terms) for i, terms in sorted(pending[k].items())}
        pivots.append(column.pop(k))
        if order[k] < columns and may_be_concave[order[k]]:
            pivots[k] = graph.node(
                Op.MAX, math.nan, ((1.0, pivots[k], ONE), (1.0, pivots[k], mirror))
            )
        factors.append({i: graph.apply(Op.DIVIDE, a, pivots[k]) for i, a in column.items()})
        below = list(factors[k].items())
        for position, (j, entry) in enumerate(list(column.items())[:-1]):
            for i, factor in below[position:]:
                pending[j].setdefault(i, []).append((-1.0, entry, factor))
    solution = {size: graph.constant(-1.0)}
    for k in reversed(range(size)):
        solution[k] = graph.dot((-1.0, factor, solution[i]) for i, factor in factors[k].items())
    return [solution[rank[i]] for i in range(size)], pivots
