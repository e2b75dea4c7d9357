"""Write ``where(on, a, b)`` as ``on * a + (1 - on) * b``, which has a relaxation to guide a tree.

The two agree wherever ``on`` is 0 or 1.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from jaxminlp._expr.graph import ONE, STEPS, Graph, Op

_LARGEST = 1e30  # stands in for an infinite or NaN param, since zero times that must be zero


def with_relaxed_switches(
    graph: Graph,
    roots: Sequence[int],
    binaries: Collection[int],
    data: Collection[int],
    dtype: np.dtype,
) -> tuple[list[int], set[int]]:
    """The roots without the steps that depend on one binary alone; and those binaries.

    A binary that would still decide another step or choice is left as it was written, and so is
    one whose relaxation would lose half the digits of a sum.
    """
    if not binaries or not any(graph.op[node] in STEPS for node in graph.below(roots)):
        return list(roots), set()
    relaxed, switches = _relaxed(graph, roots, binaries, data)
    nodes = graph.below(relaxed)
    deciding = [node for node in nodes if graph.op[node] in STEPS]
    deciding += [graph.args[node][0] for node in nodes if graph.op[node] is Op.SELECT]
    unfit = switches.intersection(graph.below(deciding))
    if unfit := unfit or _cancelling(graph, relaxed, switches, np.finfo(dtype).eps ** -0.5):
        return with_relaxed_switches(graph, roots, switches - unfit, data, dtype)
    return relaxed, switches


def _cancelling(graph: Graph, roots: Sequence[int], switches: set[int], most: float) -> set[int]:
    """Those in a sum such as ``x + 1e20 - 1e20 * on``, which has lost its ``x``."""
    found: set[int] = set()
    for node in graph.below(graph.flattened(roots)) if switches else ():
        if graph.op[node] is Op.DOT:
            own = {a: scale for scale, a, b in graph.args[node] if b == ONE and a in switches}
            sizes = [graph.number[node], *own.values()]
            if min(sizes) < -most and max(sizes) > most:
                found.update(a for a, scale in own.items() if abs(scale) > most)
    return found


def _relaxed(
    graph: Graph, roots: Sequence[int], binaries: Collection[int], data: Collection[int]
) -> tuple[list[int], set[int]]:
    sole: dict[int, int | None] = {}  # the one binary that a node depends on, if nothing else
    new: dict[int, int] = {}
    guarded: dict[int, int] = {}
    switches, conditions, of_data = set(), set(), set(data)

    def finite(branch: int) -> int:
        """With each largest part that depends on params alone kept within `_LARGEST`."""
        varying = [node for node in graph.below([branch], guarded) if node not in of_data]
        parts = {branch}.union(*map(graph.operands, varying)) & of_data
        for part in sorted(parts - guarded.keys()):
            capped = graph.minimum([part, graph.constant(_LARGEST)], undefined=_LARGEST)
            bounded = graph.maximum([capped, graph.constant(-_LARGEST)])
            guarded[part] = guarded[bounded] = bounded
        return graph.substituted([branch], guarded)[0]

    for node in graph.below(roots):
        operands = [a for a in graph.operands(node) if a not in graph.values]
        if operands and of_data.issuperset(operands):
            of_data.add(node)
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
