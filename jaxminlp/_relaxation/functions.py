"""Functions of one column, and the lines that enclose them.

For any slope s, the extremes of f(u) - s·u lie at an end of the range or where f'(u) = s. So a
line of whatever slope can be shifted until it is safe, be the function convex or not.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import scipy  # its special functions are slow to import, and are loaded on first use

from jaxminlp._relaxation.rounding import HUGE, ROUNDING, TINY, VAST, Array, Interval, down, up

_INVERSE_ROUNDING = 1e-12  # a root's error grows with the logarithm of its argument
_EXACT_ANGLE = 1e7  # beyond it, a float does not place the crest of a wave closely enough


@dataclass(frozen=True)
class Function:
    least_operand: ClassVar[float] = -np.inf

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def slope(self, u: Array) -> Array:
        raise NotImplementedError

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        """All points at which the slope is ``s`` or jumps past it. Further ones do no harm."""
        raise NotImplementedError

    def inverse(self, w: Array) -> Array:
        raise NotImplementedError

    def curvature(self, low: float, high: float) -> int:
        """1 where it is convex, -1 where it is concave, and else 0."""
        return 1

    def trend(self, low: float, high: float) -> int:
        """1 where it rises, -1 where it falls, and else 0."""
        return 1

    def is_whole(self, of_integer: bool) -> bool:
        return False

    @property
    def kind(self) -> Hashable:
        """The same for functions that can be `stacked`."""
        return self

    def stacked(self, functions: Sequence[Any]) -> "Function":
        """One for arrays whose rows belong to these, which are of its kind."""
        return self

    def preimage(self, w: Interval, u: Interval) -> Interval:
        """An interval around the points of ``u`` whose values lie in ``w``."""
        low, high = self.inverse(down(w[0]) - TINY), self.inverse(up(w[1]) + TINY)
        return down(low, _INVERSE_ROUNDING), up(high, _INVERSE_ROUNDING)

    def support(self, s: Array, u: Interval, is_integer: bool) -> Interval:
        """The range of f(u) - s·u."""
        low, high = u
        inner = self.critical(s, low, high)
        if is_integer:
            inner = [whole(point) for point in inner for whole in (np.floor, np.ceil)]
        points = np.empty((2 + len(inner), *np.broadcast(s, low, *inner).shape))
        for i, point in enumerate((low, high, *inner)):
            points[i] = point
        points = np.fmin(np.fmax(points, low), high) + 0.0
        finite = np.minimum(np.maximum(points, -HUGE), HUGE)
        value, line = self.value(np.where(s == 0, points, finite)), s * finite
        error, level = ROUNDING * np.minimum(abs(value) + abs(line), HUGE), value - line
        # A stand-in for infinity may lie beyond HUGE, where no sloping line has been tried.
        error = np.where((s != 0) & ((low > VAST) | (high < -VAST)), np.inf, error)
        least, most = down((level - error).min(0), 0), up((level + error).max(0), 0)
        return np.where(least < -HUGE, -np.inf, least), np.where(most > HUGE, np.inf, most)

    def image(self, u: Interval, is_integer: bool) -> Interval:
        return self.support(np.zeros(()), u, is_integer)


def _sign_over(low: float, high: float) -> int:
    return 1 if low >= 0 else -1 if high <= 0 else 0


@dataclass(frozen=True)
class Power(Function):
    exponent: float
    exponents: Any = field(default=None, compare=False)  # (rows, 1) of its kind, in its place

    @property
    def kind(self) -> Hashable:
        return self.exponent == 2, self.exponent > 0, self._mirror

    def stacked(self, functions: Sequence[Any]) -> "Power":
        exponents = np.array([function.exponent for function in functions])[:, None]
        return self if np.all(exponents == self.exponent) else Power(self.exponent, exponents)

    @property
    def _p(self) -> Any:
        return self.exponent if self.exponents is None else self.exponents

    @property
    def least_operand(self) -> float:  # type: ignore[override]
        return -np.inf if self.exponent.is_integer() else 0.0

    def is_whole(self, of_integer: bool) -> bool:
        return of_integer and self.exponent.is_integer() and self.exponent > 0

    @property
    def _mirror(self) -> int:
        """f(-u) / f(u), or 0 if that is not defined."""
        return (-1) ** int(self.exponent % 2) if self.exponent.is_integer() else 0

    def value(self, u: Array) -> Array:
        return u**self._p

    def slope(self, u: Array) -> Array:
        return self._p * u ** (self._p - 1)

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        if self.exponent == 2:
            return [s / 2]
        size = abs(s / self._p) ** (1 / (self._p - 1))
        poles = [np.array(TINY), np.array(-TINY)] * (self.exponent < 0)
        return [size, -size, *poles] if self._mirror else [size]

    def curvature(self, low: float, high: float) -> int:
        positive = -1 if 0 < self.exponent < 1 else 1
        if low >= 0 or (self._mirror == 1 and self.exponent > 0):
            return positive
        return self._mirror * (high < 0 or (high == 0 and self.exponent > 0))

    def trend(self, low: float, high: float) -> int:
        positive = 1 if self.exponent > 0 else -1
        if low >= 0 or (self._mirror == -1 and self.exponent > 0):
            return positive
        return -self._mirror * positive * (high < 0 or (high == 0 and self.exponent > 0))

    def preimage(self, w: Interval, u: Interval) -> Interval:
        def sizes(low: Array, high: Array) -> Interval:
            """Of the operands whose powers lie between two numbers; crossed if there are none."""
            ends = np.maximum(down(low), 0), np.maximum(up(high), TINY)
            roots = [end ** (1 / self._p) for end in ends]
            least, most = roots if self.exponent > 0 else roots[::-1]
            least = down(least - TINY, _INVERSE_ROUNDING)
            return np.where(high < 0, np.inf, least), up(most, _INVERSE_ROUNDING)

        right = sizes(*w)
        if not self._mirror:
            return right
        left = right if self._mirror == 1 else sizes(-w[1], -w[0])
        return _hull((-left[1], -left[0]), right, u)


def _hull(left: Interval, right: Interval, u: Interval) -> Interval:
    """Of those of two intervals, one on each side of zero, that meet ``u``."""
    meets_left, meets_right = (
        (low <= u[1]) & (high >= u[0]) & (low <= high) for low, high in (left, right)
    )
    low, high = np.where(meets_left, left[0], right[0]), np.where(meets_right, right[1], left[1])
    return np.minimum(low, HUGE), np.maximum(high, -HUGE)


@dataclass(frozen=True)
class Exp(Function):
    def value(self, u: Array) -> Array:
        return np.exp(u)

    slope = value

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        return [np.log(s)]

    def inverse(self, w: Array) -> Array:
        return np.log(np.maximum(w, 0))


@dataclass(frozen=True)
class Log(Function):
    least_operand = 0.0

    def value(self, u: Array) -> Array:
        return np.log(u)

    def slope(self, u: Array) -> Array:
        return 1 / u

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        return [1 / s]

    def inverse(self, w: Array) -> Array:
        return np.exp(w)

    def curvature(self, low: float, high: float) -> int:
        return -1


@dataclass(frozen=True)
class Entropy(Function):
    """u·log(u), and 0 at 0."""

    least_operand = 0.0

    def value(self, u: Array) -> Array:
        return np.where(u == 0, 0, u * np.log(u))

    def slope(self, u: Array) -> Array:
        return np.log(u) + 1

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        return [np.exp(s - 1)]

    def trend(self, low: float, high: float) -> int:
        return _sign_over(low - 1 / np.e, high - 1 / np.e)

    def preimage(self, w: Interval, u: Interval) -> Interval:
        return u[0], np.maximum(up(w[1]), 0) + 1 + ROUNDING  # it lies above u - 1


@dataclass(frozen=True)
class _Sigmoid(Function):
    def curvature(self, low: float, high: float) -> int:
        return -_sign_over(low, high)


@dataclass(frozen=True)
class Tanh(_Sigmoid):
    def value(self, u: Array) -> Array:
        return np.tanh(u)

    def slope(self, u: Array) -> Array:
        return np.cosh(u) ** -2

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        return [size := np.arccosh(np.maximum(s**-0.5, 1)), -size]

    def inverse(self, w: Array) -> Array:
        return np.arctanh(np.clip(w, -1, 1))


@dataclass(frozen=True)
class Erf(_Sigmoid):
    def value(self, u: Array) -> Array:
        return scipy.special.erf(u)

    def slope(self, u: Array) -> Array:
        return 2 / np.sqrt(np.pi) * np.exp(-u * u)

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        return [size := np.sqrt(np.maximum(-np.log(s * np.sqrt(np.pi) / 2), 0)), -size]

    def inverse(self, w: Array) -> Array:
        return scipy.special.erfinv(np.clip(w, -1, 1))


@dataclass(frozen=True)
class Arctan(_Sigmoid):
    def value(self, u: Array) -> Array:
        return np.arctan(u)

    def slope(self, u: Array) -> Array:
        return 1 / (1 + u * u)

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        return [size := np.sqrt(np.maximum(1 / s - 1, 0)), -size]

    def inverse(self, w: Array) -> Array:
        return np.where(abs(w) < np.pi / 2, np.tan(w), np.sign(w) * np.inf)


@dataclass(frozen=True)
class Wave(Function):
    is_sine: bool  # or else the cosine

    def value(self, u: Array) -> Array:
        return np.sin(u) if self.is_sine else np.cos(u)

    def slope(self, u: Array) -> Array:
        return np.cos(u) if self.is_sine else -np.sin(u)

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        """Only the first and the last of each kind can be extreme."""
        angle, shift = np.arccos(np.clip(s, -1, 1)), 0 if self.is_sine else np.pi / 2
        turn, kinds = 2 * np.pi, (angle - shift, -angle - shift)
        first = [kind + turn * np.ceil((low - kind) / turn) for kind in kinds]
        return first + [kind + turn * np.floor((high - kind) / turn) for kind in kinds]

    def support(self, s: Array, u: Interval, is_integer: bool) -> Interval:
        least, most = super().support(s, u, is_integer=False)
        is_far, widest = np.maximum(-u[0], u[1]) > _EXACT_ANGLE, np.where(s == 0, 1, np.inf)
        return np.where(is_far, -widest, least), np.where(is_far, widest, most)

    def curvature(self, low: float, high: float) -> int:
        return -_sign_over(*map(float, self.image((np.array(low), np.array(high)), False)))

    def trend(self, low: float, high: float) -> int:
        return 0

    def preimage(self, w: Interval, u: Interval) -> Interval:
        return u


@dataclass(frozen=True)
class Kink(Function):
    """u to the right of zero, and ``left`` times u to its left: abs for -1, and relu for 0."""

    left: float

    def is_whole(self, of_integer: bool) -> bool:
        return of_integer

    def value(self, u: Array) -> Array:
        return abs(u) if self.left else np.maximum(u, 0)

    def slope(self, u: Array) -> Array:
        return np.where(u > 0, 1.0, self.left)

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        return [np.zeros(())]

    def trend(self, low: float, high: float) -> int:
        return _sign_over(low, high) if self.left else 1

    def preimage(self, w: Interval, u: Interval) -> Interval:
        if self.left:
            return _hull((-w[1], -w[0]), w, u)
        return np.where(w[0] > 0, w[0], -np.inf), w[1]


@dataclass(frozen=True)
class Step(Function):
    """1 for a positive u, and 0 for a negative one."""

    is_strict: bool  # of an integer, and 0 at zero; else rounding may make it either there

    def is_whole(self, of_integer: bool) -> bool:
        return True

    def value(self, u: Array) -> Array:
        return 1.0 * (u > 0)

    def slope(self, u: Array) -> Array:
        return 1 / abs(u)  # that of the line from u to the far corner of the jump

    def critical(self, s: Array, low: Array, high: Array) -> list[Array]:
        return [np.array(-TINY), np.zeros(()), np.array(TINY)]

    def support(self, s: Array, u: Interval, is_integer: bool) -> Interval:
        if self.is_strict:
            return super().support(s, u, is_integer=True)
        return super().support(s, (u[0] - TINY, u[1] + TINY), is_integer=False)

    def curvature(self, low: float, high: float) -> int:
        return 0

    def preimage(self, w: Interval, u: Interval) -> Interval:
        return np.where(w[0] > 0, self.is_strict, -np.inf), np.where(w[1] < 1, 0, np.inf)
