"""Evaluate a graph in vectorised groups, so that the traced program grows with depth only."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._ampl.graph import Graph, Node
from jaxminlp._ampl.operators import apply

_LARGEST_WHOLE_EXPONENT = 64


class _Kind(NamedTuple):
    """What the nodes of one group have in common."""

    depth: int
    operator: str
    constant: tuple[bool, ...] = ()  # for each operand
    exponent: int = 0  # of a whole power, which is smooth at zero and defined below it


class Tape:
    """A function from the (n,) columns to one value for each of the sums in ``outputs``.

    Sums are sparse, never a matrix product, in which one NaN would reach every row.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Node]) -> None:
        self._outputs = outputs
        members = defaultdict(list)
        for index in _needed(graph, outputs):
            members[_kind(graph.nodes[index], graph.depths[index])].append(index)
        self._groups = [(kind, [graph.nodes[i] for i in members[kind]]) for kind in sorted(members)]
        # Where each node's value is found. Group 0 is the vector of columns.
        self._group = np.zeros(len(graph.nodes), int)
        self._position = np.arange(len(graph.nodes))
        for number, kind in enumerate(sorted(members), start=1):
            self._group[members[kind]] = number
            self._position[members[kind]] = np.arange(len(members[kind]))

    def __call__(self, x: jax.Array) -> Any:
        values = [jnp.asarray(x)]
        for kind, nodes in self._groups:
            if kind.operator == "sum":
                values.append(self._sums(values, nodes))
            else:
                values.append(self._elementwise(values, kind, nodes))
        return self._sums(values, self._outputs)

    def _elementwise(self, values: list[jax.Array], kind: _Kind, nodes: list[Node]) -> jax.Array:
        columns = zip(*(node.operands for node in nodes), strict=True)
        operands = [
            _constants(column, values) if constant else self._gather(values, column)
            for column, constant in zip(columns, kind.constant, strict=True)
        ]
        if kind.exponent:
            return operands[0] ** kind.exponent
        return apply(jnp, kind.operator, *operands)

    def _sums(self, values: list[jax.Array], sums: Sequence[Node]) -> Any:
        offsets = _constants([node.offset for node in sums], values)
        weights = _constants([weight for node in sums for weight in node.weights], values)
        lengths = np.array([len(node.operands) for node in sums], int)
        if not weights.size:
            return offsets
        terms = self._gather(values, [operand for node in sums for operand in node.operands])
        if np.any(weights != 1):
            terms = weights * terms
        if np.all(lengths == 1):
            totals = terms
        elif len(sums) == 1:
            totals = jnp.sum(terms, keepdims=True)
        else:
            owners = np.repeat(np.arange(len(sums), dtype=np.int32), lengths)
            totals = jax.ops.segment_sum(
                terms, owners, len(sums), indices_are_sorted=True, mode="promise_in_bounds"
            )
        return totals + offsets if offsets.any() else totals

    def _gather(self, values: list[jax.Array], nodes: Sequence[Any]) -> jax.Array:
        """The values of some nodes, taken from only the groups that hold them."""
        groups, which = np.unique(self._group[list(nodes)], return_inverse=True)
        pieces = [values[group] for group in groups]
        starts = np.cumsum([0, *(len(piece) for piece in pieces)])
        indices = (starts[which] + self._position[list(nodes)]).astype(np.int32)
        pool = pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)
        if np.all(np.diff(indices) == 1):
            return jax.lax.slice_in_dim(pool, int(indices[0]), int(indices[-1]) + 1)
        # Indexing with [] would add operations that wrap negative indices.
        numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
        return jax.lax.gather(pool, indices[:, None], numbers, (1,), mode="promise_in_bounds")


def _constants(numbers: Sequence[float], values: list[jax.Array]) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.array(numbers, np.float64).astype(values[0].dtype)


def _needed(graph: Graph, outputs: Sequence[Node]) -> list[int]:
    """The nodes, columns aside, that the outputs depend on."""
    found: set[int] = set()
    pending = list(outputs)
    while pending:
        for operand in pending.pop().operands:
            if isinstance(operand, int) and operand >= graph.columns and operand not in found:
                found.add(operand)
                pending.append(graph.nodes[operand])
    return sorted(found)


def _kind(node: Node, depth: int) -> _Kind:
    if node.operator == "sum":
        return _Kind(depth, "sum")
    constant = tuple(isinstance(operand, float) for operand in node.operands)
    last = node.operands[-1]
    whole = isinstance(last, float) and last.is_integer() and abs(last) <= _LARGEST_WHOLE_EXPONENT
    return _Kind(
        depth, node.operator, constant, int(last) if whole and node.operator == "power" else 0
    )
