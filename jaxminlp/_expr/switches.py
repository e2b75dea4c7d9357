"""Write ``where(on, a, b)`` as ``on * a + (1 - on) * b``, which has a relaxation to guide a tree.

The two agree wherever ``on`` is 0 or 1.
"""

import math
from collections.abc import Collection, Sequence

from jaxminlp._expr.graph import STEPS, Graph, Op

_LARGEST = 1e30  # stands in for an infinite param, since zero times that must be zero


def with_relaxed_switches(
    graph: Graph, roots: Sequence[int], binaries: Collection[int], data: Collection[int]
) -> tuple[list[int], set[int]]:
    """The roots without the steps that depend on one binary alone; and those binaries.

    A binary that would still decide another step or choice is left as it was written.
    """
    if not binaries or not any(graph.op[node] in STEPS for node in graph.below(roots)):
        return list(roots), set()
    relaxed, switches = _relaxed(graph, roots, binaries, data)
    nodes = graph.below(relaxed)
    deciding = [node for node in nodes if graph.op[node] in STEPS]
    deciding += [graph.args[node][0] for node in nodes if graph.op[node] is Op.SELECT]
    if unfit := switches.intersection(graph.below(deciding)):
        return with_relaxed_switches(graph, roots, switches - unfit, data)
    return relaxed, switches


def _relaxed(
    graph: Graph, roots: Sequence[int], binaries: Collection[int], data: Collection[int]
) -> tuple[list[int], set[int]]:
    sole: dict[int, int | None] = {}  # the one binary that a node depends on, if nothing else
    new: dict[int, int] = {}
    switches, conditions = set(), set()

    def finite(a: int) -> int:
        if a not in data:
            return a
        return graph.maximum(
            [graph.minimum([a, graph.constant(_LARGEST)]), graph.constant(-_LARGEST)]
        )

    for node in graph.below(roots):
        operands = [a for a in graph.operands(node) if a not in graph.values]
        sources = {node} if node in binaries else {sole[a] for a in operands}
        sole[node] = binary = sources.pop() if len(sources) == 1 else None
        new[node] = graph.rebuilt(node, new)
        has_step = graph.op[node] in STEPS or any(new[a] != a for a in operands)
        if binary is not None and has_step:
            off, on = (_value_at(graph, node, binary, value) for value in (0, 1))
            # Other values could round differently, and then fall on the other side of a later step.
            if off + (on - off) == on and math.isfinite(on - off):
                new[node] = graph.affine(binary, on - off, off)
                switches.add(binary)
                conditions.update([new[node]] * ({off, on} == {0, 1}))
        elif graph.op[new[node]] is Op.SELECT:
            condition, chosen, other = graph.args[new[node]]
            if condition in conditions and not any(map(graph.may_be_undefined, (chosen, other))):
                otherwise = graph.affine(condition, -1.0, 1.0)
                terms = [(1.0, condition, finite(chosen)), (1.0, otherwise, finite(other))]
                new[node] = graph.dot(terms)
    return [new[root] for root in roots], switches


def _value_at(graph: Graph, node: int, binary: int, value: float) -> float:
    (folded,) = graph.substituted([node], {binary: graph.constant(value)})
    return graph.values.get(folded, math.nan)
