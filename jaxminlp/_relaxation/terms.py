"""Groups of like nonlinear terms: their intervals, their envelopes, and their errors at a point.

Boxes and points have their columns on the first axis, and a lane for each node on the last.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxminlp._relaxation import rounding
from jaxminlp._relaxation.functions import Function, Step
from jaxminlp._relaxation.rounding import ROUNDING, Array, Interval

TANGENTS = 4  # that a node keeps for each curve
_STEEPEST = 1e9  # a row with a larger coefficient would only trouble the simplex method
_INSIDE = 1e-3  # of the range: where a tangent goes that would be vertical at its end
_OPEN_RANGE = 10  # times its size: the range assumed for the first tangents of an unbounded column


class Envelope(NamedTuple):
    """Rows over `Terms.pattern`, for each lane."""

    coefficients: Array  # (rows, entries, k)
    lower: Array  # (rows, k)
    upper: Array


class Terms(Protocol):
    values: Array  # (t,) the column of each term
    operands: Array  # (arity, t)
    needs: Array  # (2, t, 1) whether a value must not be too low, and not too high
    pattern: Array  # (rows, entries) columns
    owners: Array  # (rows,) terms
    is_nonconvex: Array  # (t,) whether tangents alone cannot give the sides that are needed
    defines_values: bool  # false if other terms do, and these only add to what is known of them

    def tighten(self, lower: Array, upper: Array) -> None: ...

    def envelope(self, lower: Array, upper: Array, points: Array) -> Envelope: ...

    def exact(self, z: Array) -> Array: ...


def narrow(lower: Array, upper: Array, columns: Array, new: Interval) -> None:
    """For columns that differ."""
    lower[columns], upper[columns] = (
        np.fmax(lower[columns], new[0]),
        np.fmin(upper[columns], new[1]),
    )


class Products:
    """Terms w = a·b, with the envelopes of McCormick (1976). These are exact for a binary."""

    defines_values = True

    def __init__(self, triples: Array, needs: Array) -> None:
        self.values, self.operands, self.needs = triples[0], triples[1:], needs[:, triples[0], None]
        # Two corners of the box give the planes below, and the other two those above.
        self._is_above, self.owners = np.repeat(np.nonzero(self.needs[..., 0]), 2, axis=1)
        self._is_a_high = np.arange(len(self.owners)) % 2
        self._is_b_high = self._is_a_high ^ self._is_above
        self.pattern, self.is_nonconvex = triples[:, self.owners].T, self.needs.any((0, 2))
        factors = self.operands.ravel()
        self._order = np.argsort(factors, kind="stable")
        self._factors, self._firsts = np.unique(factors[self._order], return_index=True)

    def tighten(self, lower: Array, upper: Array) -> None:
        a, b = self.operands
        narrow(
            lower, upper, self.values, rounding.product((lower[a], upper[a]), (lower[b], upper[b]))
        )
        w, others = np.tile(self.values, 2)[self._order], np.append(b, a)[self._order]
        least, most = rounding.quotient((lower[w], upper[w]), (lower[others], upper[others]))
        ends = np.maximum.reduceat(least, self._firsts), np.minimum.reduceat(most, self._firsts)
        narrow(lower, upper, self._factors, ends)

    def envelope(self, lower: Array, upper: Array, points: Array) -> Envelope:
        _, a, b = self.pattern.T
        box, is_fixed = np.array([lower, upper]), lower == upper
        # With one factor fixed the plane is exact, whatever the other's corner.
        at_a = np.where(is_fixed[b] & ~is_fixed[a], 0, box[self._is_a_high, a])
        at_b = np.where(is_fixed[a], 0, box[self._is_b_high, b])
        is_usable = np.maximum(abs(at_a), abs(at_b)) <= _STEEPEST
        at_a, at_b = np.where(is_usable, at_a, 0), np.where(is_usable, at_b, 0)
        corner, is_above = -at_a * at_b, self._is_above[:, None] == 1
        return Envelope(
            np.stack([np.ones_like(at_a), -at_b, -at_a], 1),
            np.where(is_usable & ~is_above, corner - ROUNDING * abs(corner), -np.inf),
            np.where(is_usable & is_above, corner + ROUNDING * abs(corner), np.inf),
        )

    def exact(self, z: Array) -> Array:
        return z[self.operands[0]] * z[self.operands[1]]


class Quotients(Products):
    """The products a = w·b that w = a / b implies, in boxes where w is finite."""

    defines_values = False

    def __init__(self, triples: Array, needs: Array) -> None:
        super().__init__(triples[[1, 0, 2]], np.ones_like(needs))
        self.needs = np.zeros_like(self.needs)  # the quotient's own definition is branched on
        self.is_nonconvex = self.needs.any((0, 2))

    def _is_finite(self, lower: Array, upper: Array) -> Array:
        return upper[self.operands[0]] - lower[self.operands[0]] < np.inf

    def tighten(self, lower: Array, upper: Array) -> None:
        """The quotient's own definition does as well."""

    def envelope(self, lower: Array, upper: Array, points: Array) -> Envelope:
        coefficients, low, high = super().envelope(lower, upper, points)
        holds = self._is_finite(lower, upper)[self.owners]
        return Envelope(coefficients, np.where(holds, low, -np.inf), np.where(holds, high, np.inf))


class Curves:
    """Terms w = f(u), between a secant and tangents at points that each node keeps.

    Args:
        first_point: the place of this group's among a node's points.
    """

    defines_values = True

    def __init__(
        self,
        functions: Sequence[Function],
        is_integer: bool,
        pairs: Array,
        needs: Array,
        box: Interval,
        first_point: int,
    ) -> None:
        self._is_integer = is_integer
        self.values, self.operands, self.needs = pairs[0], pairs[1:], needs[:, pairs[0], None]
        bend = np.array(
            [f.curvature(box[0][u], box[1][u]) for f, u in zip(functions, pairs[1], strict=True)]
        )
        below, above = self.needs[..., 0]
        self._tangent = np.flatnonzero((below & (bend >= 0)) | (above & (bend <= 0)))
        has_secant = (below & (bend <= 0)) | (above & (bend >= 0))
        self._secant = np.flatnonzero(has_secant)
        self.is_nonconvex = has_secant & (not isinstance(functions[0], Step))  # a binary says it
        self.owners = np.append(np.repeat(self._tangent, TANGENTS), self._secant)
        self.pattern = pairs[:, self.owners].T
        self._function, self._of_tangents, self._of_rows = (
            functions[0].stacked([functions[i] for i in which])
            for which in (range(len(functions)), self._tangent.tolist(), self.owners.tolist())
        )
        self._is_secant = np.arange(len(self.owners))[:, None] >= TANGENTS * len(self._tangent)
        self.points = slice(first_point, first_point + TANGENTS * len(self._tangent))

    def tighten(self, lower: Array, upper: Array) -> None:
        (u,), w, function = self.operands, self.values, self._function
        box = lower[u], upper[u]
        narrow(lower, upper, w, function.image(box, self._is_integer))
        narrow(lower, upper, u, function.preimage((lower[w], upper[w]), box))

    def first_points(self, lower: Array, upper: Array) -> Array:
        u = self.operands[0, self._tangent]
        anchor = np.clip(0, lower[u], upper[u])
        reach = _OPEN_RANGE * np.maximum(abs(anchor), 1)
        low = np.where(lower[u] > -_STEEPEST, lower[u], anchor - reach)
        high = np.where(upper[u] < _STEEPEST, upper[u], anchor + reach)
        return np.linspace(low, high, TANGENTS, axis=1).reshape(-1, lower.shape[1])

    def points_at(self, z: Array) -> Array:
        """For one lane, from (n, TANGENTS) solutions."""
        return z[self.operands[0, self._tangent]].reshape(-1, 1)

    def _slopes(self, function: Function, t: Array, low: Array, high: Array) -> Array:
        """Of tangents; for an integer, of the line through the two values around ``t``."""
        if self._is_integer:
            left = np.maximum(np.minimum(np.floor(t), high - 1), low)
            slopes = function.value(left + 1) - function.value(left)
        else:
            slopes = function.slope(np.clip(t, low, high))
        if not np.isfinite(slopes).all():
            inside = low + np.maximum(_INSIDE * np.minimum(high - low, 1), self._is_integer)
            slopes = np.where(np.isfinite(slopes), slopes, function.slope(inside))
        return slopes

    def envelope(self, lower: Array, upper: Array, points: Array) -> Envelope:
        function, u, own = self._of_rows, self.pattern[:, 1], points[self.points]
        low, high = lower[u], upper[u]
        left, right = np.maximum(low, -rounding.HUGE), np.minimum(high, rounding.HUGE)
        secants = (function.value(right) - function.value(left)) / (right - left)
        tangents = self._slopes(function, np.vstack([own, low[len(own) :]]), low, high)
        slopes = np.where(self._is_secant, secants, tangents)
        slopes = np.where(np.isfinite(slopes) & (low < high), slopes, 0).clip(-_STEEPEST, _STEEPEST)
        least, most = function.support(slopes, (low, high), self._is_integer)
        below, above = self.needs[:, self.owners]
        return Envelope(
            np.stack([np.ones_like(slopes), -slopes], 1),
            np.where(below, least, -np.inf),
            np.where(above, most, np.inf),
        )

    def exact(self, z: Array) -> Array:
        return self._function.value(z[self.operands[0]])

    def refine(self, lower: Array, upper: Array, z: Array, points: Array, duals: Array) -> Array:
        """Move an idle tangent to each point that it would cut off; give the (t, k) depths."""
        depths = np.zeros((len(self.values), z.shape[1]))
        if not len(own := self._tangent):
            return depths
        u, w = self.operands[0, own], self.values[own]
        slopes = np.nan_to_num(self._slopes(self._of_tangents, z[u], lower[u], upper[u]))
        slopes = np.clip(slopes, -_STEEPEST, _STEEPEST)
        least, most = self._of_tangents.support(slopes, (lower[u], upper[u]), self._is_integer)
        level, (below, above) = z[w] - slopes * z[u], self.needs[:, own]
        depth = np.fmax(np.where(below, least - level, 0), np.where(above, level - most, 0))
        depths[own] = depth = np.fmax(depth, 0)
        old = points[self.points].reshape(len(own), TANGENTS, -1)
        is_idle = duals[: TANGENTS * len(own)].reshape(old.shape) == 0
        inside = np.clip(old, lower[u, None], upper[u, None])
        # Of those that a smaller box has pushed together, one is enough.
        is_spare = (inside[:, :, None] == inside[:, None]).sum(2) > 1
        distance = np.where(is_spare, np.inf, abs(inside - z[u, None]))
        slot = np.argmax(np.where(is_idle, distance, -1), 1)
        moves = (np.arange(TANGENTS)[:, None] == slot[:, None]) & (depth > 0)[:, None]
        points[self.points] = np.where(moves, z[u, None], old).reshape(-1, z.shape[1])
        return depths
