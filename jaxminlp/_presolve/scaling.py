"""What counts as small in a model. Thresholds assume 1, unless the model shows another scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat

NEGLIGIBLE_OBJECTIVE = 0.01  # of its scale; as MINLPLib compares values near zero
_TINY_START = 1e-4  # for a column without a finite width, such a start may show its unit
_FELT = 1e-3  # it does if doubling it changes the objective by this share
_FAINT = 1e-6  # of the objective at the probes
_PROBES = np.array([[0.382], [0.854]])  # places in the box, where no symmetry makes a zero

# A step of 1 in a column that changes the model's values by less, or more, is not of its scale.
_LEAST_CHANGE, _MOST_CHANGE = 1e-6, 1e8
_SECANT_STEPS, _WIDEST_CHANGE = 6, 1e30
_WIDE = 1e8  # such a range may stand for none, and so tells nothing of the unit
_MOST_PROBED = 50  # columns, unless a proof will rest on their units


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
    if xp is np and abs(fun) < _FAINT * largest and has_unknown_unit(flat).any():
        # The probes may have gone far beyond a small unit, which would make any gap look closed.
        near = abs(np.append(objective(np.where(has_unknown_unit(flat), x, probes)), fun))
        is_telling = np.max(near[near < np.inf]) > abs(fun)
        largest = np.max(near[near < np.inf]) if is_telling else largest
    columns = xp.where(is_tiny & is_felt, abs(x), columns)
    return Scales(columns, xp.where((largest > 0) & (largest < 1), largest, 1))


def has_unknown_unit(flat: Flat) -> Array:
    return (flat.upper - flat.lower > _WIDE) & ~flat.discrete


def with_probed_units(
    scales: Scales,
    flat: Flat,
    x: np.ndarray,
    values: Callable[[np.ndarray], np.ndarray],
    every: bool,
) -> Scales:
    """Find the units of the real columns with wide ranges, from the objective and rows around x."""
    is_open = has_unknown_unit(flat) & (scales.columns == 1)
    if not is_open.any() or (is_open.sum() > _MOST_PROBED and not every):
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
