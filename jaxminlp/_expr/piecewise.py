"""Curves and special ordered sets: single nodes for the relaxation, and kinks for all else.

A CURVE is continuous. Its operands are x, whether it goes on sloping to the left of its points and
to their right, and then the points' abscissae and their values. An SOS has the set's members as its
operands and its type as its number; its value is the sum of the sizes that would have to be zero.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from jaxminlp._expr.graph import ONE, PIECEWISE, Graph, Op
from jaxminlp._expr.primitives import ELEMENTWISE

_T = TypeVar("_T")


class Curve(NamedTuple, Generic[_T]):
    """The operands of a CURVE, or what is known of each."""

    x: _T
    goes_left: _T
    goes_right: _T
    xp: Sequence[_T]
    fp: Sequence[_T]


def curve_of(operands: Sequence[_T]) -> Curve[_T]:
    x, goes_left, goes_right, *points = operands
    return Curve(x, goes_left, goes_right, points[: len(points) // 2], points[len(points) // 2 :])


def interpolated(
    g: Graph,
    x: int,
    xp: Sequence[int],
    fp: Sequence[int],
    left: int | None,
    right: int | None,
    *,
    jumps_at_end: bool = True,
) -> int:
    """As `jnp.interp`, with None for "extrapolate". A repeated abscissa gives a step of its own.

    Unless it ``jumps_at_end``, a repeated last one keeps the value from its left.
    """
    values, steps, jumps = [fp[0]], [], g.zero
    for k in range(1, len(xp)):
        is_late = k == len(xp) - 1 and not jumps_at_end
        jump = g.select(g.less(xp[k - 1], xp[k]), g.zero, g.add(fp[k], fp[k - 1], -1.0))
        values.append(g.add(fp[k], jumps := g.add(jumps, jump), -1.0))
        if jump != g.zero and not (is_late and right is None):
            steps.append((1.0, jump, g.less(xp[k], x, or_equal=not is_late)))
    flags = (ONE if end is None else g.zero for end in (left, right))
    node = g.dot([(1.0, _curve(g, x, *flags, *xp, *values), ONE), *steps])
    if left not in (None, fp[0]):
        node = g.select(g.less(x, xp[0]), left, node)
    return node if right in (None, fp[-1]) else g.select(g.less(xp[-1], x), right, node)


def _curve(g: Graph, *operands: int) -> int:
    is_line = len(operands) == 7 and operands[1] == operands[2] == ONE
    if is_line or operands[0] in g.values:
        return _hinges(g, curve_of(operands))
    return g.node(Op.CURVE, 0.0, operands)


def curve_bounds(ranges: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Of a CURVE's value, from those of its operands."""
    x, goes_left, goes_right, xp, fp = curve_of(ranges)
    if (goes_left[1] and x[0] < xp[0][1]) or (goes_right[1] and x[1] > xp[-1][0]):
        return -math.inf, math.inf
    return min(low for low, _ in fp), max(high for _, high in fp)


def written_out(graph: Graph, roots: Sequence[int]) -> list[int]:
    """The roots in the graph's other operations, which are all that tapes and derivatives know."""
    if not any(op in graph.op for op in PIECEWISE):
        return list(roots)
    new: dict[int, int] = {}
    for node in graph.below(roots):
        if graph.op[node] not in PIECEWISE:
            new[node] = graph.rebuilt(node, new)
            continue
        operands = [new[a] for a in graph.args[node]]
        if graph.op[node] is Op.CURVE:
            new[node] = _hinges(graph, curve_of(operands))
        else:
            new[node] = _excess(graph, operands, int(graph.number[node]))
    return [new[root] for root in roots]


def _hinges(g: Graph, curve: Curve[int]) -> int:
    """The middle segment's line, and hinges that open outward from it.

    So a convex curve is a sum of convex terms, and a steep end cancels nothing.
    """
    x, goes_left, goes_right, xp, fp = curve
    slopes = []
    for (a, f), (b, h) in itertools.pairwise(zip(xp, fp, strict=True)):
        slope = g.apply(Op.DIVIDE, g.add(h, f, -1.0), g.add(b, a, -1.0))
        slopes.append(g.select(g.less(a, b), slope, g.zero))
    # Far beyond a level end the slopes would cancel only roughly.
    x = x if goes_left == ONE else g.maximum([x, xp[0]])
    x = x if goes_right == ONE else g.minimum([x, xp[-1]])
    middle = (len(slopes) - 1) // 2
    terms = [(1.0, fp[middle], ONE), (1.0, slopes[middle], g.add(x, xp[middle], -1.0))]
    for k in range(1, len(slopes)):
        beyond = g.add(x, xp[k], -1.0) if k > middle else g.add(xp[k], x, -1.0)
        terms.append((1.0, g.add(slopes[k], slopes[k - 1], -1.0), g.maximum([beyond, g.zero])))
    return g.dot(term for term in terms if term[1] != g.zero)


def _excess(g: Graph, members: list[int], width: int) -> int:
    """The least that any window leaves out. In the total less a window, a vast member hides all."""
    sizes = [a if a in g.not_negative else ELEMENTWISE["abs"](g, a) for a in members]

    def least(sizes: list[int]) -> int:
        if not (half := (len(sizes) - width + 1) // 2):
            return g.zero
        end = half + width - 1
        halves = (sizes[:end], sizes[end:]), (sizes[half:], sizes[:half])
        return g.minimum(g.total([least(within), *others]) for within, others in halves)

    return least(sizes)
