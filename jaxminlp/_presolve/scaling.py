"""What counts as small in a model. Thresholds assume 1, unless the model shows another scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat

NEGLIGIBLE_OBJECTIVE = 0.01  # of its scale; as MINLPLib compares values near zero
_TINY_START = 1e-4  # for a column without a finite width, such a start may show its unit
_FELT = 1e-3  # it does if doubling it changes the objective by this share
_PROBES = np.array([[0.382], [0.854]])  # places in the box, where no symmetry makes a zero

# A step of 1 in a column that changes the model's values by less, or more, is not of its scale.
_LEAST_CHANGE, _MOST_CHANGE = 1e-6, 1e8
_SECANT_STEPS, _WIDEST_CHANGE = 6, 1e30
_WIDE = 1e8  # such a range may stand for none, and so tells nothing of the unit
# Each column costs evaluations of the whole model. The second is for a proof that rests on units.
_MOST_PROBED = 50, 1000
_MISLEADING = 1e3  # a scale that is this many times the objective's size around a point

Values = Callable[[np.ndarray], np.ndarray]  # gives the objective, and then the rows


class Scales(NamedTuple):
    columns: Array  # (n,), at most 1 unless the range is wide
    objective: Array  # at most 1

    @property
    def least_size(self) -> Array:
        """Objectives nearer to zero are compared as if they had this size."""
        return NEGLIGIBLE_OBJECTIVE * self.objective


def scales_of(flat: Flat, x: Array, fun: Array, objective: Callable[[Array], Array]) -> Scales:
    """From the bounds, a point with its ``fun``, and the ``objective`` at a few (k, n) others."""
    xp, width = namespace(x, fun, flat.lower, flat.upper), flat.upper - flat.lower
    columns = xp.where((width > 0) & (width < 1), width, 1)
    is_tiny = (width == np.inf) & (x != 0) & (abs(x) < _TINY_START)
    if xp is np and 1 <= abs(fun) < np.inf and not is_tiny.any():
        return Scales(columns, np.float64(1))
    lower, upper = flat.finite_box(1.0)
    shares = (_PROBES * (1 + np.arange(flat.size))[None] % 1).astype(flat.dtype)
    probes = lower[None] + shares * (upper - lower)[None]
    values = objective(xp.vstack([xp.where(is_tiny, 2 * x, x), probes]))
    with np.errstate(invalid="ignore"):
        is_felt = is_tiny.any() & (abs(values[0] - fun) > _FELT * abs(fun))
    sizes = abs(xp.append(values, fun))
    largest = xp.where(is_felt, abs(fun), xp.max(xp.where(sizes < np.inf, sizes, 0)))
    columns = xp.where(is_tiny & is_felt, abs(x), columns)
    return Scales(columns, xp.where((largest > 0) & (largest < 1), largest, 1))


def has_unknown_unit(flat: Flat) -> Array:
    return (flat.upper - flat.lower > _WIDE) & ~flat.discrete


def probed_scales(flat: Flat, x: np.ndarray, values: Values, *, for_proof: bool) -> Scales:
    """`scales_of` on the host, which can afford to look closer."""
    fun = values(x)[0]
    scales = scales_of(flat, x, fun, lambda points: np.array([values(p)[0] for p in points]))
    return with_size_near(_with_probed_units(scales, flat, x, values, for_proof), flat, x, values)


def with_size_near(scales: Scales, flat: Flat, x: np.ndarray, values: Values) -> Scales:
    """The objective's scale, cut down to its size a unit away from x if that is far less.

    A far start or a wide box makes a tiny objective look large, and so any gap look closed. So
    does a step in a column of unknown unit, which is taken only if the others change nothing.
    """
    fun = values(x)[0]
    if not _MISLEADING * abs(fun) < scales.objective:
        return scales
    shares = _PROBES[0] * (1 + np.arange(flat.size)) % 1
    steps = np.where(flat.discrete, 1, shares * scales.columns)
    for step in np.where(has_unknown_unit(flat), 0, steps), steps:
        near = np.array([values(x + step)[0], values(x - step)[0], fun])
        if np.any((near := near[np.isfinite(near)]) != fun):
            size = abs(near).max()
            return (
                scales._replace(objective=size) if _MISLEADING * size < scales.objective else scales
            )
    return scales


def _with_probed_units(
    scales: Scales, flat: Flat, x: np.ndarray, values: Values, for_proof: bool
) -> Scales:
    """Find the units of the real columns with wide ranges, from the objective and rows around x."""
    is_open = has_unknown_unit(flat) & (scales.columns == 1)
    if not is_open.any() or is_open.sum() > _MOST_PROBED[for_proof]:
        return scales
    base, columns = values(x), scales.columns.astype(float)
    sizes = np.maximum(abs(base), np.append(0, flat.tolerance))

    def changes(j: int, step: float) -> tuple[float, float]:
        """Beside the size of each value; and beside 1 where that is larger."""
        way = 1 if flat.upper[j] - x[j] >= x[j] - flat.lower[j] else -1
        moved = abs(values(x + way * step * (np.arange(len(x)) == j)) - base)
        moved = np.where(np.isnan(moved), np.inf, moved)
        return np.max(moved / sizes, where=moved > 0, initial=0), np.max(
            moved / np.maximum(sizes, 1)
        )

    with np.errstate(all="ignore"):
        for j in np.flatnonzero(is_open & np.isfinite(base).all()).tolist():
            step, found = 1.0, changes(j, 1.0)
            if found[0] < _LEAST_CHANGE or found[1] > _MOST_CHANGE:
                which = int(found[1] > _MOST_CHANGE)
                for _ in range(_SECANT_STEPS):  # exact for a square, and converging for a line
                    step /= np.clip(found[which], 1 / _WIDEST_CHANGE, _WIDEST_CHANGE) ** 0.5
                    found = changes(j, step)
                step = min(step, flat.upper[j] - flat.lower[j])
                columns[j] = step if _LEAST_CHANGE < found[which] < _MOST_CHANGE else 1
    return scales._replace(columns=columns)
