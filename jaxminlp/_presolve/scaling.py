"""What counts as small in a model. Thresholds assume 1, unless the model shows a finer scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat

_TINY_START = 1e-4  # for a column without a finite width, such a start may show its unit
_FELT = 1e-3  # it does if doubling it changes the objective by this share
_PROBES = np.array([[0.382], [0.854]])  # places in the box, where no symmetry makes a zero


class Scales(NamedTuple):
    columns: Array  # (n,), at most 1
    objective: Array  # at most 1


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
