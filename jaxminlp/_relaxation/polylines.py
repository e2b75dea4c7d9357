"""`Polyline`: a continuous, piecewise-linear function of one column."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._expr.piecewise import curve_of
from jaxminlp._relaxation.functions import Function
from jaxminlp._relaxation.rounding import HUGE, ROUNDING, VAST, Array, Interval, down, up

_STRAIGHT = 1e-13  # of a slope: a bend this small is the rounding of points on one line


class _Table(NamedTuple):
    """Each is (points, curves, 1); a shorter curve repeats its last point."""

    x: Array
    f: Array
    slopes: Array  # one more: before each point, and then after the last


@dataclass(frozen=True)
class Polyline(Function):
    """Several, if they are `stacked`. Each is its ascending abscissae, values and outer slopes."""

    curves: tuple[tuple[tuple[float, ...], tuple[float, ...], float, float], ...]

    @classmethod
    def of(cls, operands: Sequence[float]) -> "Polyline | None":
        """From those of a CURVE; None if its points are unknown or unsorted."""
        _, goes_left, goes_right, *points = curve_of(operands)
        x, f = np.array(points)
        widths = np.diff(x)
        if not (np.all(widths >= 0) and np.isfinite([x[0], *f]).all()):
            return None
        slopes = np.divide(np.diff(f), widths, out=np.zeros_like(widths), where=widths > 0)
        is_kept = np.append(True, widths > 0) & (x < np.inf)
        x, f = (tuple(part[is_kept].tolist()) for part in (x, f))
        return cls(((x, f, float(goes_left * slopes[0]), float(goes_right * slopes[-1])),))

    @property
    def kind(self) -> Hashable:
        return len(self.curves[0][0]).bit_length() // 2  # so that little is padding

    def stacked(self, functions: Sequence[Any]) -> "Polyline":
        return Polyline(tuple(function.curves[0] for function in functions))

    @functools.cached_property
    def table(self) -> _Table:
        size = max((len(x) for x, *_ in self.curves), default=1)
        x, f = np.empty((2, size, len(self.curves), 1))
        slopes = np.empty((size + 1, len(self.curves), 1))
        for i, (xp, fp, left, right) in enumerate(self.curves):
            x[:, i, 0], f[:, i, 0] = np.pad([xp, fp], [(0, 0), (0, size - len(xp))], "edge")
            slopes[:, i] = right
            slopes[: len(xp), i, 0] = left, *(np.diff(fp) / np.diff(xp))
        return _Table(x, f, slopes)

    def _segment(self, u: Array) -> tuple[Array, Array, Array]:
        """The point that each u's line starts from, and its slope."""
        x, f, slopes = self.table
        after, curves = (u >= x).sum(0), np.arange(x.shape[1])[:, None]
        start = np.maximum(after - 1, 0)
        return x[start, curves, 0], f[start, curves, 0], slopes[after, curves, 0]

    def value(self, u: Array) -> Array:
        x, f, slope = self._segment(u)
        return f + slope * (np.clip(u, -HUGE, HUGE) - x)

    def support(self, s: Array, u: Interval, is_integer: bool) -> Interval:
        """From the ends and the points between. Along a level ray it is exact, however long."""
        x, f, _ = self.table
        is_within = (x >= u[0]) & (x <= u[1])
        level, error = f - s * x, ROUNDING * (abs(f) + abs(s * x))
        least = np.where(is_within, level - error, np.inf).min(0)
        most = np.where(is_within, level + error, -np.inf).max(0)
        for end in u:
            start, value, slope = self._segment(end)
            run = np.clip(end, -HUGE, HUGE) - start
            rise = np.where(abs(run) < VAST, run, run * np.inf) * (slope - s)
            rise = np.where(slope == s, 0, rise)
            is_ray = (end < x[0]) | (end > x[-1])  # whose slope is given, and so not rounded
            sizes = abs(value) + abs(s * start) + abs(rise) + np.where(is_ray, 0, abs(slope * run))
            level, error = value - s * start + rise, ROUNDING * np.minimum(sizes, HUGE)
            least, most = np.minimum(least, level - error), np.maximum(most, level + error)
        shape = np.broadcast(s, *u).shape
        return down(least, 0).reshape(shape), up(most, 0).reshape(shape)

    def preimage(self, w: Interval, u: Interval) -> Interval:
        """Each end of ``u`` moves inward until the curve comes within ``w``."""
        x, f, slopes = self.table
        x, f = np.vstack([x[:1], x]), np.vstack([f[:1], f])  # the start of each line
        is_first = (np.arange(len(x)) == 0)[:, None, None]
        left = np.maximum(np.where(is_first, -np.inf, x), u[0])
        right = np.minimum(np.vstack([x[1:], x[:1] + np.inf]), u[1])
        rises = down(w[0]) - up(f), up(w[1]) - down(f)
        runs = [rise / slopes for rise in rises]
        least, most = down(np.minimum(*runs)), up(np.maximum(*runs))
        is_level = slopes == 0
        left = np.where(is_level, left, np.maximum(left, down(down(x) + least)))
        right = np.where(is_level, right, np.minimum(right, up(up(x) + most)))
        meets = (left <= right) & (~is_level | ((rises[0] <= 0) & (rises[1] >= 0)))
        return np.where(meets, left, HUGE).min(0), np.where(meets, right, -HUGE).max(0)

    # These two ignore the range: a local solve rounds off the kinks beyond it too.
    def curvature(self, low: float, high: float) -> int:
        slopes = self.table.slopes.ravel()
        bends, noise = np.diff(slopes), _STRAIGHT * abs(slopes[1:])
        return 1 if np.all(bends >= -noise) else -1 if np.all(bends <= noise) else 0

    def trend(self, low: float, high: float) -> int:
        slopes = self.table.slopes
        return 1 if np.all(slopes >= 0) else -1 if np.all(slopes <= 0) else 0

    def hull_slope(self, t: Array, low: Array, high: Array, side: int) -> Array:
        """At ``t``, of its convex hull over a range: from below for a ``side`` of 1, else above.

        The facet is a bridge between a point on each side of ``t``. Each end in turn moves to where
        the line from the other one touches, which lowers the bridge until it rests.
        """
        x, _, slopes = self.table
        reach = 1 + abs(x[0]) + abs(x[-1]) + abs(t)  # beyond it, an open range has only its ray
        ends = np.where(low < -VAST, -reach, low), np.where(high > VAST, reach, high)
        ends = np.minimum(ends[0], ends[1]), np.maximum(ends[0], ends[1])
        first, last = (side * self.value(end) for end in ends)
        f = np.where(x <= ends[0], first, np.where(x >= ends[1], last, side * self.table.f))
        x, f = np.vstack([[ends[0]], np.clip(x, *ends), [ends[1]]]), np.vstack([[first], f, [last]])
        is_left = (x <= np.clip(t, *ends)) & (x < ends[1])
        anchor, slope = np.maximum(is_left.sum(0, keepdims=True) - 1, 0), np.zeros_like(t)

        def chords(place: Array) -> Array:
            return (f - np.take_along_axis(f, place, 0)) / (x - np.take_along_axis(x, place, 0))

        for _ in range(len(x)):
            other = np.where(is_left, np.inf, chords(anchor)).argmin(0, keepdims=True)
            options = np.where(is_left, chords(other), -np.inf)
            moved, slope = options.argmax(0, keepdims=True), options.max(0)
            if np.array_equal(moved, anchor):
                break
            anchor = moved
        slope = np.where(low < -VAST, np.maximum(slope, side * slopes[0]), slope)
        return side * np.where(high > VAST, np.minimum(slope, side * slopes[-1]), slope)
