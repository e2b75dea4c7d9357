"""Special ordered sets, with the branching of Beale and Tomlin (1970).

Each set has an integer column, the *position* of the members that may differ from zero. No row
holds it: its bounds fix the other members, so they need none of their own, and no big-M.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxminlp._relaxation.columns import Columns, Linear, Opaque, OrderedSet
from jaxminlp._relaxation.rounding import ROUNDING, Array
from jaxminlp._relaxation.terms import Envelope, narrow

_ZERO = 1e-9  # the simplex method's tolerance
_LEAST_SHARE = 0.01  # that a branch is taken to cut off
_LEAST_BOUND = 1e-5  # a smaller one would give a row a coefficient that only troubles a solve


def lifted_set(columns: Columns, members: list[int], width: int) -> int:
    """The column of its excess."""
    position = columns.add(Opaque(), 0, len(members) - width, is_integer=True)
    excess = columns.add(Opaque((position, *members)), 0, math.inf, is_integer=False)
    columns.sets.append(OrderedSet(excess, position, members, width))
    return excess


class OrderedSets:
    """Sets of one size and width, as `Terms` whose values are the excesses."""

    defines_values = True

    def __init__(self, sets: Sequence[OrderedSet], weights: Sequence[Array]) -> None:
        self.values, positions, members, _ = map(np.array, zip(*sets, strict=True))
        self.operands, self.members, self.width = positions[None], members.T, sets[0].width
        self.needs = np.broadcast_to(np.array([True, False])[:, None, None], (2, len(sets), 1))
        self.owners, self.is_nonconvex = np.arange(len(sets)), np.zeros(len(sets), bool)
        self.pattern = np.c_[self.values, members]
        self._places = np.arange(len(self.members))[:, None, None]
        self._weights = np.transpose(weights)[..., None]

    def _are_free(self, lower: Array, upper: Array) -> Array:
        (p,), places = self.operands, self._places
        return (places >= lower[p]) & (places < upper[p] + self.width)

    def _span(self, mask: Array) -> tuple[Array, Array]:
        """The first and the last member of a mask; crossed, beyond the ends, if it has none."""
        places = self._places
        return np.where(mask, places, len(places)).min(0), np.where(mask, places, -1).max(0)

    def tighten(self, lower: Array, upper: Array) -> None:
        (p,), x, slack = self.operands, self.members, upper[self.values]
        first, last = self._span((lower[x] > slack) | (upper[x] < -slack))
        narrow(lower, upper, p, (last - self.width + 1, first))
        # Past members that are zero anyway, a position allows nothing that the next does not.
        first, last = self._span((lower[x] < 0) | (upper[x] > 0))
        low = np.minimum(np.maximum(lower[p], first), np.maximum(lower[p], upper[p]))
        narrow(lower, upper, p, (low, np.maximum(last - self.width + 1, low)))
        most = np.where(self._are_free(lower, upper), np.inf, slack)
        np.maximum.at(lower, x, 0 - most)
        np.minimum.at(upper, x, most)

    def envelope(self, lower: Array, upper: Array, points: Array) -> Envelope:
        """At most ``width`` members are at their bounds."""
        x = self.members
        ends = np.where(upper[x] >= -lower[x], upper[x], lower[x])
        weights = np.where(self._are_free(lower, upper) & (abs(ends) > _LEAST_BOUND), 1 / ends, 0)
        coefficients = np.vstack([-abs(weights).max(0, keepdims=True), weights]).swapaxes(0, 1)
        limit = np.full(weights.shape[1:], self.width * (1 + ROUNDING))
        return Envelope(coefficients, limit - np.inf, limit)

    def _windows(self, sizes: Array) -> Array:
        """What each position would keep of the members' sizes."""
        return np.lib.stride_tricks.sliding_window_view(sizes, self.width, 0).sum(-1)

    def exact(self, z: Array) -> Array:
        sizes = abs(z[self.members])
        return sizes.sum(0) - self._windows(sizes).max(0)

    def _middle(self, sizes: Array) -> Array:
        """The fractional place that has the members' mean weight."""
        mean, weights = (sizes * self._weights).sum(0) / sizes.sum(0), self._weights
        return np.clip((mean - weights[:-1]) / np.diff(weights, axis=0), 0, 1).sum(0)

    def positions(self, lower: Array, upper: Array, z: Array) -> Array:
        """Whole where ``z`` meets a set. Elsewhere a fraction whose branches cut ``z`` off."""
        (p,), places, width = self.operands, self._places, self.width
        sizes = abs(z[self.members]) * self._are_free(lower, upper)
        first, last = self._span(sizes > _ZERO)
        split = np.clip(np.floor(self._middle(sizes) - (width - 1) / 2), first, last - width)
        down, up = ((sizes * lost).sum(0) for lost in (places >= split + width, places <= split))
        fraction = np.clip(down / (down + up), _LEAST_SHARE, 1 - _LEAST_SHARE)
        whole = np.where(first <= last, first, (lower[p] + upper[p]) // 2)
        return np.clip(np.where(last - first >= width, split + fraction, whole), lower[p], upper[p])

    def confine(self, lower: Array, upper: Array, z: Array) -> None:
        """Fix each position near ``z``. Two neighbours can keep the mean weight as it is."""
        (p,), sizes = self.operands, abs(z[self.members])
        first, last = self._span(sizes > _ZERO)
        best = self._windows(sizes).argmax(0)
        if self.width == 2:
            best = np.where(last - first > 1, np.floor(self._middle(sizes)), best)
        lower[p] = upper[p] = np.clip(best, lower[p], upper[p])


def sets_among(columns: Columns) -> list[OrderedSets]:
    equalities = defaultdict(list)
    for row in columns.rows if columns.sets else ():
        for j in row.coefficients if row.lower == row.upper else ():
            equalities[j].append(row.coefficients)
    groups = defaultdict(list)
    for each in columns.sets:
        rows = max((equalities[j] for j in each.members[:3]), key=len)  # a weight may be zero
        groups[len(each.members), each.width].append((each, _weights(each.members, rows)))
    return [OrderedSets(*zip(*own, strict=True)) for own in groups.values()]


def _weights(members: list[int], rows: list[Linear]) -> Array:
    """From a *reference row*, such as that of a curve's abscissae. Pyomo's own only count."""
    lines = (np.array([row.get(j, 0.0) for j in members]) for row in rows)
    ordered = (line for line in lines if abs(np.sign(np.diff(line)).sum()) == len(line) - 1)
    return next(ordered, np.arange(len(members)))
