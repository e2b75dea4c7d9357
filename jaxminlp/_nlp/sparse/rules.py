"""The first and second derivatives of the graph's operations, for NumPy vectors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxminlp._expr.graph import Op

_LEAST_BASE = 1e-30  # keeps the logarithm finite in the slope of 0 ** b


def _power(w: Any, a: Any, b: Any) -> tuple[Any, ...]:
    log, lower = np.log(np.maximum(a, _LEAST_BASE)), a ** (b - 1)
    return b * lower, w * log, b * (b - 1) * a ** (b - 2), lower * (1 + b * log), w * log**2


def _angle(w: Any, a: Any, b: Any) -> tuple[Any, ...]:
    r = a**2 + b**2
    return b / r, -a / r, -2 * a * b / r**2, (a**2 - b**2) / r**2, 2 * a * b / r**2


def _erf(w: Any, a: Any) -> tuple[Any, ...]:
    slope = 2 / math.sqrt(math.pi) * np.exp(-(a**2))
    return slope, -2 * a * slope


def rounded_max(a: Any, b: Any, width: float) -> Any:
    """The function of Chen and Harker (1993), which lies above the max by at most ``width``."""
    return np.maximum(a, b) + (width and 2 * width**2 / (np.hypot(a - b, 2 * width) + abs(a - b)))


def _larger(w: Any, a: Any, b: Any) -> tuple[Any, ...]:
    """Of `rounded_max`, whose width shows in how far it lies above its operands."""
    over_a, over_b = w - a, w - b
    share = np.nan_to_num(1 / (1 + over_a / over_b), nan=0.5)
    bend = 2 * share * (1 - share) / (over_a + over_b)
    bend = np.where(bend < np.inf, bend, 0)
    return share, 1 - share, bend, -bend, bend


# From the value and the operands: the slope in each operand, then the upper triangle of the second
# derivatives, which a piecewise linear operation leaves out. A step has neither.
RULES: dict[Op, Callable[..., tuple[Any, ...]]] = {
    Op.MAX: _larger,
    Op.DIVIDE: lambda w, a, b: (1 / b, -w / b, 0, -1 / b**2, 2 * w / b**2),
    Op.SELECT: lambda w, condition, a, b: (0, condition != 0, condition == 0),
    Op.SQRT: lambda w, a: (0.5 / w, -0.25 / w**3),
    Op.EXP: lambda w, a: (w, w),
    Op.LOG: lambda w, a: (1 / a, -1 / a**2),
    Op.POWER: _power,
    Op.SIN: lambda w, a: (np.cos(a), -w),
    Op.COS: lambda w, a: (-np.sin(a), -w),
    Op.TANH: lambda w, a: (1 - w**2, -2 * w * (1 - w**2)),
    Op.ATAN2: _angle,
    Op.ERF: _erf,
    Op.EXPM1: lambda w, a: (w + 1, w + 1),
    Op.LOG1P: lambda w, a: (1 / (1 + a), -1 / (1 + a) ** 2),
    Op.LOGISTIC: lambda w, a: (w * (1 - w), w * (1 - w) * (1 - 2 * w)),
    Op.REMAINDER: lambda w, a, b: (1, (w - a) / b),
}
