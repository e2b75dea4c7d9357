"""What the graph reveals whatever the params: which rows are linear, and what each touches."""

import functools
import math
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._expr.derivatives import Differentiator
from jaxminlp._expr.domain import Domain
from jaxminlp._expr.graph import ONE, STEPS, Graph, Op, Term, Unsupported
from jaxminlp._expr.switches import with_relaxed_switches
from jaxminlp._expr.tracer import Reader
from jaxminlp._model.arrays import namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.tracing import LIMITS, VALUES, once_per_trace


class Sides(NamedTuple):
    """The rows as residuals ``sign * (row - limit)``, each <= 0 or = 0. A range gives two."""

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
    """A model as a graph over the inputs ``x`` (natural coordinates) and ``data``."""

    def __init__(self, flat: Flat) -> None:
        source = flat.trace.expressions
        self.graph = graph = Graph() if source is None else source.graph.copy()
        self.x = graph.inputs("x", flat.size)
        self.data = graph.inputs("data", sum(np.size(leaf) for leaf in flat.data))
        reader = _reader(graph, flat)
        if source is None:
            fun, rows, lower, upper = _read(reader, graph, flat, (*VALUES, *LIMITS))
        else:
            fun, rows = source.fun, source.rows
            lower, upper = (reader.constants(end).tolist() for end in flat.trace.limits(()))
        self.sides = _sides(graph, lower, upper)
        residuals = [
            graph.dot([(sign, rows[i], ONE), (-sign, (upper if sign > 0 else lower)[i], ONE)])
            for i, sign in zip(self.sides.row.tolist(), self.sides.sign.tolist(), strict=True)
        ]
        roots, layout = [graph.affine(fun, flat.trace.sign), *residuals], flat.layout
        is_binary = layout.discrete & layout.relaxable & ~layout.in_value_set & (source is None)
        is_binary &= (layout.lower == 0) & (layout.upper == 1)
        binaries = set(compress(self.x, is_binary))
        roots, switches = with_relaxed_switches(graph, roots, binaries, set(self.data), flat.dtype)
        self.is_switch = np.isin(self.x, list(switches))  # the user wrote no relaxation for it
        self.fun, *self.residuals = graph.flattened(roots)
        graph.finish_model()

    @functools.cached_property
    def size(self) -> int:
        """The model's own terms, without those that are derived from them."""
        return sum(len(self.graph.args[node]) for node in self._columns)

    def with_data(self, flat: Flat) -> tuple[Graph, list[int]]:
        """A graph, and in it the objective and the residuals with the params as constants."""
        graph, roots = self.graph, [self.fun, *self.residuals]
        if not self.data:
            return graph, roots
        graph = graph.copy(max_terms=math.inf)
        values = np.concatenate([np.ravel(leaf) for leaf in flat.data]).astype(float).tolist()
        constants = dict(zip(self.data, map(graph.constant, values), strict=True))
        return graph, graph.flattened(graph.substituted(roots, constants))

    @functools.cached_property
    def with_hidden_domain(self) -> list[int]:
        """The columns of terms such as ``0 * sqrt(x)``, which are zero where they are defined."""
        graph, columns = self.graph, self._columns
        zeros = [n for n in columns if graph.op[n] is Op.MAX and graph.args[n][-1][0] == 0]
        return sorted({j for node in zeros if len(graph.args[node]) == 1 for j in columns[node]})

    def columns_below(self, roots: list[int]) -> dict[int, frozenset[int]]:
        """The columns that each root, and each node below one, depends on."""
        found = {node: frozenset([j]) for j, node in enumerate(self.x)}
        for node in self.graph.below([ONE, *roots], found):
            found[node] = frozenset().union(*[found[a] for a in self.graph.operands(node)])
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
        return any(self.graph.op[node] in STEPS for node in self._columns)

    @functools.cached_property
    def without_gradient(self) -> np.ndarray:
        """Mask of the columns that reach the model only through comparisons or rounding."""
        roots = [self.fun, *self.residuals]
        mask = np.zeros(len(self.x), bool)
        if self.has_steps:
            for root in roots:
                mask[list(self._columns[root])] = True
            for gradient in Differentiator(self.graph, self.x).gradients(roots):
                mask[list(gradient)] = False
        return mask

    def _split(self, root: int) -> Split:
        graph, offset = self.graph, self.graph.values.get(root, 0.0)
        linear: dict[int, float] = {}
        rest: list[Term] = []
        pending = {} if root in graph.values else {root: 1.0}
        while pending:
            node = max(pending)
            weight = pending.pop(node)
            is_sum = graph.op[node] is Op.DOT
            offset += weight * graph.number[node] * is_sum
            for scale, a, b in graph.args[node] if is_sum else [(1.0, node, ONE)]:
                if b == ONE and graph.op[a] is Op.DOT:
                    pending[a] = pending.get(a, 0.0) + weight * scale
                elif b == ONE and graph.op[a] is Op.INPUT and graph.args[a][0] == "x":
                    linear[graph.args[a][1]] = linear.get(graph.args[a][1], 0.0) + weight * scale
                else:
                    rest.append((weight * scale, a, b))
        touched = frozenset().union(*(self._columns[a] for _, *pair in rest for a in pair))
        return Split(offset, {j: scale for j, scale in linear.items() if scale}, rest, touched)


@once_per_trace
def structure_of(flat: Flat) -> Structure | None:
    """The model's structure, or None if it is no scalar graph; found once for each trace."""
    try:
        return Structure(flat)
    except Unsupported as error:
        flat.trace.fallback = f"{error} at {error.place}" if error.place else str(error)
        return None


def opaque_sides(flat: Flat) -> Sides:
    """The sides of a model whose functions cannot be read, though its limits mostly can."""
    graph = Graph()
    try:
        lower, upper = _read(_reader(graph, flat), graph, flat, LIMITS)
    except Unsupported:
        lower, upper = (graph.inputs(name, flat.row_count) for name in ("lower", "upper"))
    return _sides(graph, lower, upper)


def _reader(graph: Graph, flat: Flat) -> Reader:
    """One that knows the declared bounds, which no later call can widen."""
    layout = flat.layout
    lower, upper = (layout.to_natural(end).tolist() for end in (layout.lower, layout.upper))
    box = dict(zip(graph.inputs("x", flat.size), zip(lower, upper, strict=True), strict=True))
    domain = Domain(graph, box)
    graph.may_be_undefined = domain.may_be_undefined
    graph.not_negative = {node for node, (least, _) in box.items() if least >= 0}
    return Reader(graph, domain, flat.dtype)


def _read(reader: Reader, graph: Graph, flat: Flat, outputs: tuple[int, ...]) -> list[Any]:
    jaxpr, used = flat.trace.part(outputs)
    sizes = [np.size(leaf) for leaf in flat.data]
    parts = np.split(np.array(graph.inputs("data", sum(sizes)), int), np.cumsum(sizes, dtype=int))
    data = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, flat.data, strict=False)]
    constants = [reader.constants(value) for value in compress(flat.trace.constants, used)]
    inputs = [np.array(graph.inputs("x", flat.size)), *data]
    found = reader.read(jaxpr, [*constants, *compress(inputs, used[-len(inputs) :])])
    return [nodes.tolist() for nodes in found]


def _sides(graph: Graph, lower: list[int], upper: list[int]) -> Sides:
    sides = []
    for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if graph.values.get(high) != math.inf:
            sides.append((i, 1, low == high))
        if graph.values.get(low) != -math.inf and low != high:
            sides.append((i, -1, False))
    row, sign, equality = np.array(sides, int).reshape(-1, 3).T
    return Sides(row, sign.astype(float), equality.astype(bool))
