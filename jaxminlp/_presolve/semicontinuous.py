"""Read ``x > 0`` and the like, for a semi-continuous ``x``, as a test of its switch alone."""

import numpy as np

from jaxminlp._expr.graph import Graph, Op
from jaxminlp._model.flat import Flat


def with_tests_of_switches(graph: Graph, roots: list[int], flat: Flat) -> list[int]:
    """A comparison that comes out the same over a whole range does not need the real column."""
    layout, x = flat.layout, graph.inputs("x", flat.size)
    ranges = {x[j]: j for j in layout.switches.columns.tolist()}
    new: dict[int, int] = {}
    for node in graph.below(roots) if ranges else ():
        varying = [a for a in graph.operands(node) if a not in graph.values]
        if graph.op[node] is not Op.LESS or len(varying) != 1:
            continue
        if (real := _real_factor(graph, varying[0], ranges)) is None:
            continue
        # The largest float stands in for an open end, since zero times that is zero.
        largest, j = float(np.finfo(flat.dtype).max), ranges[real]
        ends = np.clip([layout.lower[j], layout.upper[j]], -largest, largest).astype(flat.dtype)
        tests = [graph.substituted([node], {real: graph.constant(end)})[0] for end in ends.tolist()]
        (switch,) = (a for a in graph.below(varying) if graph.op[a] is Op.INPUT and a != real)
        low, high = (
            [graph.substituted([test], {switch: graph.constant(on)})[0] for on in (0, 1)]
            for test in tests
        )
        if low == high:
            new[node] = graph.select(graph.less(graph.constant(0.5), switch), low[1], low[0])
    return graph.substituted(roots, new) if new else roots


def _real_factor(graph: Graph, node: int, ranges: dict[int, int]) -> int | None:
    """The real column, if a node is a semi-continuous value, its negative or its size."""
    if graph.op[node] not in (Op.DOT, Op.MAX) or abs(graph.number[node]) > 0:
        return None
    products = {(abs(scale), a, b) for scale, a, b in graph.args[node]}
    (scale, *factors), *others = products
    return None if others or scale != 1 else next((a for a in factors if a in ranges), None)
