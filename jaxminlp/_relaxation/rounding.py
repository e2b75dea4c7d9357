"""Interval arithmetic on arrays, rounded outward. No lower end is +inf, and no upper one -inf."""

import numpy as np

Array = np.ndarray
Interval = tuple[Array, Array]
EPSILON = 2.0**-53
ROUNDING = 2.0**-48  # of a result: room for a few operations, or one elementary function
HUGE, TINY = 1e250, 1e-300
VAST = 1e100  # a range that lies beyond it is taken to hold a stand-in for infinity


def down(a: Array, share: float = ROUNDING) -> Array:
    """A little less; minus infinity for NaN."""
    a = np.minimum(a, HUGE)
    return np.fmax(a - share * abs(a), -np.inf)


def up(a: Array, share: float = ROUNDING) -> Array:
    return -down(-a, share)


def product(a: Interval, b: Interval) -> Interval:
    """Zero times an infinite end is zero."""
    corners = np.array([i * j for i in a for j in b])
    corners[corners != corners] = 0
    return down(corners.min(0)), up(corners.max(0))


def quotient(a: Interval, b: Interval) -> Interval:
    """The numbers that give one of ``a`` when multiplied by one of ``b``."""
    low, high = b
    has_zero = (low <= 0) & (high >= 0)
    inverse = np.where(high == 0, -np.inf, 1 / high), np.where(low == 0, np.inf, 1 / low)
    least, most = product(a, inverse)
    is_free = has_zero & (((a[0] <= 0) & (a[1] >= 0)) | ((low < 0) == (high > 0)))
    return np.where(is_free, -np.inf, least), np.where(is_free, np.inf, most)
