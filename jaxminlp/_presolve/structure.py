"""What the graph reveals whatever the params: which rows are linear, and what each touches."""

import functools
import heapq
import math
from collections.abc import Iterable, Sequence
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._expr.derivatives import Differentiator
from jaxminlp._expr.graph import ONE, STEPS, Graph, Op, Term
from jaxminlp._expr.piecewise import written_out
from jaxminlp._expr.switches import Model, with_relaxed_switches
from jaxminlp._model.arrays import Array, is_traced, namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import precision
from jaxminlp._model.tracing import LIMITS, VALUES, once_per_trace
from jaxminlp._presolve.reading.arrays import ArrayNode
from jaxminlp._presolve.reading.model import ModelReader
from jaxminlp._presolve.semicontinuous import with_tests_of_switches


class Sides(NamedTuple):
    """The rows as residuals ``sign * (row - limit)``, each <= 0 or = 0.

    A range gives two, and a row with a switch one or two for each of its branches.
    """

    row: np.ndarray
    sign: np.ndarray  # 1 against the upper limit, -1 against the lower
    equality: np.ndarray

    def tolerances(self, flat: Flat) -> Any:
        """In the units of the residuals."""
        lower_unit, upper_unit = (unit[self.row] for unit in flat.row_units())
        units = namespace(flat).where(self.sign > 0, upper_unit, lower_unit)
        return flat.tolerance[self.row] * units


class Split(NamedTuple):
    """An expression as ``offset + linear · x + the rest``."""

    offset: float
    linear: dict[int, float]
    rest: list[Term]
    rest_columns: frozenset[int]

    @property
    def columns(self) -> frozenset[int]:
        return self.rest_columns.union(self.linear)

    def is_linear_in(self, column: int) -> bool:
        return column in self.linear and column not in self.rest_columns


class Structure:
    """A model as a graph over the inputs ``x`` (natural coordinates), ``data`` and ``results``.

    The last are those of its ``arrays``, whose operands are nodes of the graph in turn.

    Attributes:
        fun: in the tight form of `switches`, as are the ``residuals``.
        plain: the objective and the residuals for what must hold within the rows' tolerances.
    """

    def __init__(self, flat: Flat) -> None:
        source = flat.trace.expressions
        self.graph = graph = Graph() if source is None else source.graph.copy()
        self.x = graph.inputs("x", flat.size)
        reader = ModelReader(graph, flat)
        if source is None:
            fun, rows, lower, upper = reader.read((*VALUES, *LIMITS))
        else:
            fun, rows = source.fun, source.rows
            lower, upper = (reader.scalars.constants(end).tolist() for end in flat.trace.limits(()))
        self.data, self._data_code = reader.data, reader.data_code
        self.results = [node for array in reader.arrays for node in array.results]
        flat.trace.fallback = reader.reason
        sides, layout = _sides(graph, lower, upper), flat.layout
        residuals = [
            graph.dot([(sign, rows[i], ONE), (-sign, (upper if sign > 0 else lower)[i], ONE)])
            for i, sign in zip(sides.row.tolist(), sides.sign.tolist(), strict=True)
        ]
        values = [graph.affine(fun, flat.trace.sign)]
        values += [node for array in reader.arrays for node in array.operands]
        values, residuals = (with_tests_of_switches(graph, a, flat) for a in (values, residuals))
        is_integer = layout.discrete & ~layout.in_value_set
        is_binary = is_integer & layout.relaxable & (layout.lower == 0) & (layout.upper == 1)
        masks = layout.discrete & (source is None), is_integer, is_binary
        discrete, integers, binaries = (set(compress(self.x, mask)) for mask in masks)
        declared = self.x, discrete, integers, reader.scalars.indices, self.data, reader.domain
        model = Model(values, residuals, sides.equality.tolist(), *declared)
        found = with_relaxed_switches(graph, model, binaries, flat.dtype)
        self.is_switch = np.isin(self.x, list(found.switches))  # the user wrote no relaxation
        own, signs, equality = np.array([s[:3] for s in found.sides], int).reshape(-1, 3).T
        self.sides = Sides(sides.row[own], sides.sign[own] * signs, equality.astype(bool))
        tight = [found.tight[0], *(side.tight for side in found.sides), *found.tight[1:]]
        plain = [found.plain[0], *(side.plain for side in found.sides), *found.plain[1:]]
        self.is_tightened = tight != plain
        self._whole: dict[int, int] = {}  # each root with its curves and sets as single nodes
        self._roots = self._written_out(graph.flattened([*tight, *found.complements])[: len(tight)])
        self._plain_roots = self._roots
        if self.is_tightened:
            self._plain_roots = self._written_out(graph.flattened(plain))
        self.plain = self._plain_roots[: 1 + len(own)]
        (self.fun, *self.residuals), self.arrays = _apart(self._roots, reader.arrays)
        self._indices = reader.scalars.indices
        graph.finish_model()

    def _written_out(self, roots: list[int]) -> list[int]:
        new = written_out(self.graph, roots)
        self._whole.update(pair for pair in zip(new, roots, strict=True) if pair[0] != pair[1])
        return new

    @property
    def is_piecewise(self) -> bool:
        return bool(self._whole)

    @functools.cached_property
    def size(self) -> int:
        """The model's own terms, without those that are derived from them."""
        return sum(len(self.graph.args[node]) for node in self._columns)

    def data_of(self, flat: Flat) -> Array:
        """The values of the inputs ``data``."""
        code, xp = self._data_code, namespace(flat.data)
        if not code.steps:
            leaves = dict(zip(code.params, flat.data, strict=True))
            parts = [xp.ravel(leaves[value]).astype(flat.dtype) for value in code.results]
            return xp.concatenate([np.zeros(0, flat.dtype), *parts])
        with precision(flat.dtype == np.float64):
            values = flat.trace.jitted(code)(np.zeros(0, flat.dtype), flat.data)
        return values if is_traced(values) else np.asarray(values)

    def with_data(self, flat: Flat, plain: bool = False) -> tuple[Graph, list[int]]:
        """A graph, and in it the objective and the residuals with the params as constants."""
        return self.with_data_and_arrays(flat, plain, whole=True)[:2]

    def with_data_and_arrays(
        self, flat: Flat, plain: bool = False, *, whole: bool = False
    ) -> tuple[Graph, list[int], list[ArrayNode]]:
        graph, roots = self.graph, self._plain_roots if plain else self._roots
        roots = [self._whole.get(root, root) for root in roots] if whole else roots
        if self.data:
            graph, values = graph.copy(), self.data_of(flat).tolist()
            constants = dict(zip(self.data, map(graph.constant, values), strict=True))
            roots = graph.flattened(graph.substituted(roots, constants))
        return graph, *_apart(roots, self.arrays)

    @functools.cached_property
    def with_hidden_domain(self) -> list[int]:
        """The columns of terms such as ``0 * sqrt(x)``, which are zero where they are defined."""
        graph, columns = self.graph, self._columns
        zeros = [n for n in columns if graph.op[n] is Op.MAX and graph.args[n][-1][0] == 0]
        return sorted({j for node in zeros if len(graph.args[node]) == 1 for j in columns[node]})

    def columns_below(self, roots: list[int]) -> dict[int, frozenset[int]]:
        """The columns that each root, and each node below one, depends on."""
        found = {node: frozenset([j]) for j, node in enumerate(self.x)}

        def columns_of(nodes: Sequence[int]) -> frozenset[int]:
            parts = {id(found[node]): found[node] for node in nodes if found[node]}
            return parts.popitem()[1] if len(parts) == 1 else frozenset().union(*parts.values())

        def visit(nodes: list[int]) -> None:
            for node in self.graph.below([ONE, *nodes], found):
                found[node] = columns_of(self.graph.operands(node))

        for array in self.arrays:
            visit(array.operands)
            found.update(dict.fromkeys(array.results, columns_of(array.operands)))
        visit(roots)
        return found

    def mask_of(self, nodes: Iterable[int]) -> np.ndarray:
        """Of the columns that some nodes depend on."""
        return np.isin(self.x, self.graph.below(self._with_operands(nodes)))

    def _with_operands(self, nodes: Iterable[int]) -> list[int]:
        below = set(self.graph.below(nodes))
        used = (array for array in self.arrays if not below.isdisjoint(array.results))
        return [*below, *(node for array in used for node in array.operands)]

    @functools.cached_property
    def after_arrays(self) -> set[int]:
        """The model's nodes that depend on the result of an array node."""
        found = set(self.results)
        for node in self.graph.below(self._roots) if found else ():
            if not found.isdisjoint(self.graph.operands(node)):
                found.add(node)
        return found

    @functools.cached_property
    def _columns(self) -> dict[int, frozenset[int]]:
        return self.columns_below([self.fun, *self.residuals])

    @functools.cached_property
    def objective(self) -> Split:
        return self._split(self.fun)

    @functools.cached_property
    def rows(self) -> list[Split]:
        return [self._split(node) for node in self.residuals]

    @functools.cached_property
    def has_steps(self) -> bool:
        is_in_array = any(array.code.has_steps for array in self.arrays)
        return is_in_array or any(self.graph.op[node] in STEPS for node in self._columns)

    @functools.cached_property
    def has_kinks(self) -> bool:
        return any(own and self.graph.op[node] is Op.MAX for node, own in self._columns.items())

    @functools.cached_property
    def without_gradient(self) -> np.ndarray:
        """Mask of the columns that reach the model only through comparisons or rounding."""
        if not self.has_steps:
            return np.zeros(len(self.x), bool)
        inputs = [*self.x, *self.results]
        differentiator = Differentiator(self.graph.copy(), inputs)

        def sloped(roots: Iterable[int]) -> set[int]:
            return {inputs[j] for row in differentiator.gradients(list(roots)) for j in row}

        found = sloped([self.fun, *self.residuals])
        for array in self.arrays:
            if not found.isdisjoint(array.results):
                found |= sloped(compress(array.operands, array.code.has_slope))
        return self.mask_of(self._roots) & ~np.isin(self.x, list(found))

    @functools.cached_property
    def has_unseen_relaxation(self) -> np.ndarray:
        """Mask of the columns whose fractions mean what the user never wrote down."""
        rough = (node for array in self.arrays if array.code.has_steps for node in array.operands)
        return self.is_switch | self.mask_of([*self._indices, *rough])

    @functools.cached_property
    def newton_terms(self) -> float:
        """About how many terms the second derivatives and their factorisation would take."""
        graph, columns, total = self.graph, self._columns, 0.0
        entries: dict[int, float] = {}  # of the Hessian of each node that has one
        for node in graph.below(self._roots):
            op, own = graph.op[node], graph.operands(node)
            is_flat = op in (Op.SELECT, *STEPS) or not own
            pairs = [t[1:] for t in graph.args[node]] if op is Op.DOT else [(node, node)]
            terms = sum(entries.get(a, 0) for a in own)
            terms += sum(len(columns[a]) * len(columns[b]) for a, b in pairs if b and not is_flat)
            if terms:
                entries[node] = min(terms, len(columns[node]) ** 2)
            total += terms
        return total + max(entries.values(), default=0) ** 1.5 / 6

    def _split(self, root: int) -> Split:
        graph, offset = self.graph, self.graph.values.get(root, 0.0)
        linear: dict[int, float] = {}
        rest: list[Term] = []
        pending = {} if root in graph.values else {root: 1.0}
        queue = [-node for node in pending]
        while queue:
            weight = pending.pop(node := -heapq.heappop(queue))
            is_sum = graph.op[node] is Op.DOT
            offset += weight * graph.number[node] * is_sum
            for scale, a, b in graph.args[node] if is_sum else [(1.0, node, ONE)]:
                if b == ONE and graph.op[a] is Op.DOT:
                    if a not in pending:
                        heapq.heappush(queue, -a)
                    pending[a] = pending.get(a, 0.0) + weight * scale
                elif b == ONE and graph.op[a] is Op.INPUT and graph.args[a][0] == "x":
                    linear[graph.args[a][1]] = linear.get(graph.args[a][1], 0.0) + weight * scale
                else:
                    rest.append((weight * scale, a, b))
        touched = frozenset().union(*(self._columns[a] for _, *pair in rest for a in pair))
        return Split(offset, {j: scale for j, scale in linear.items() if scale}, rest, touched)


@once_per_trace
def structure_of(flat: Flat) -> Structure:
    """The model's structure, found once for each trace."""
    return Structure(flat)


def _apart(roots: list[int], arrays: list[ArrayNode]) -> tuple[list[int], list[ArrayNode]]:
    """The first roots; and the array nodes over the others, which are their operands."""
    first = len(roots) - sum(len(array.operands) for array in arrays)
    operands = iter(roots[first:])
    return roots[:first], [
        a._replace(operands=[*islice(operands, len(a.operands))]) for a in arrays
    ]


def _sides(graph: Graph, lower: list[int], upper: list[int]) -> Sides:
    sides = []
    for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if graph.values.get(high) != math.inf:
            sides.append((i, 1, low == high))
        if graph.values.get(low) != -math.inf and low != high:
            sides.append((i, -1, False))
    row, sign, equality = np.array(sides, int).reshape(-1, 3).T
    return Sides(row, sign.astype(float), equality.astype(bool))
