"""`Hulls`: piecewise-linear terms, bounded by facets of their convex hulls on a node's range."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxminlp._relaxation.columns import Columns, Image
from jaxminlp._relaxation.polylines import Polyline
from jaxminlp._relaxation.rounding import Array, Interval
from jaxminlp._relaxation.terms import TANGENTS, Curves


class Hulls(Curves):
    """From below for a ``side`` of 1, and from above for -1. A tangent touches the hull."""

    def __init__(
        self,
        found: Sequence[tuple[int, int, Polyline]],
        side: int,
        needs: Array,
        box: Interval,
        first_point: int,
    ) -> None:
        *places, functions = zip(*found, strict=True)
        needs = needs & np.array([[side > 0], [side < 0]])
        super().__init__(functions, False, np.array(places), needs, box, first_point)
        self.side, self.polyline = side, functions[0].stacked(functions)

    def _slopes(self, function: Any, t: Array, low: Array, high: Array) -> Array:
        return function.hull_slope(t, low, high, self.side)

    def first_points(self, lower: Array, upper: Array) -> Array:
        """Spread over the points, with the first and last at the ends of the range."""
        u, x = self.operands[0, self._tangent], self.polyline.table.x[:, self._tangent]
        margin = 1e-6 * (x[-1] - x[0])
        low, high = (np.clip(end, lower[u], upper[u]) for end in (x[0] - margin, x[-1] + margin))
        return np.linspace(low, high, TANGENTS, axis=1).reshape(-1, lower.shape[1])

    def confine(self, lower: Array, upper: Array, z: Array) -> None:
        """Each operand, to the segment that holds it at ``z``."""
        (u,), x = self.operands, self.polyline.table.x
        is_before = (x <= z[u]) & (x < upper[u])
        np.maximum.at(lower, u, np.where(is_before, x, -np.inf).max(0))
        np.minimum.at(upper, u, np.where(is_before, np.inf, x).min(0))

    def move_to_breakpoints(self, lower: Array, upper: Array, at: Array) -> None:
        """Move each operand's place in ``at`` to the nearest one inside its range, if any is."""
        (u,), x = self.operands, self.polyline.table.x
        distance = np.where((x > lower[u]) & (x < upper[u]), abs(x - at[u]), np.inf)
        nearest = x[distance.argmin(0), np.arange(len(u))[:, None], 0]
        at[u] = np.where(distance.min(0) < np.inf, nearest, at[u])


def hulls_among(columns: Columns, needs: Array, box: Interval, first_point: int) -> list[Hulls]:
    """A term is in a group for each side that is needed, and always in one."""
    found = defaultdict(list)
    for w, definition in enumerate(columns.definitions):
        if isinstance(definition, Image) and isinstance(curve := definition.function, Polyline):
            for side in [1] * bool(needs[0, w] or not needs[1, w]) + [-1] * bool(needs[1, w]):
                found[curve.kind, side].append((w, definition.operand, curve))
    groups: list[Hulls] = []
    for (_, side), own in found.items():
        groups.append(
            Hulls(own, side, needs, box, groups[-1].points.stop if groups else first_point)
        )
    return groups
