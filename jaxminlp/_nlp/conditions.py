"""The first-order optimality conditions at a point, with the discrete variables held fixed.

The *constraints* are the m rows and then the bounds of the c continuous columns, k in all.
Points are in natural coordinates.
"""

from typing import NamedTuple

import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import Flat


class Thresholds(NamedTuple):
    """For one precision. Distances are in units of `Conditions.scales`."""

    noise: float  # relative error of a term that has been through a few solves
    active: float  # a constraint this close is active
    dependent: float  # unit normals that cancel to within this are dependent
    near: float  # a search may stop this far from the optimum, or from an active constraint
    cusp: float  # a move from zero that makes a slope like sqrt's finite, and its derivative too


def thresholds(dtype: np.dtype) -> Thresholds:
    if dtype == np.float64:
        return Thresholds(noise=1e-9, active=1e-7, dependent=1e-6, near=1e-3, cusp=1e-100)
    return Thresholds(noise=3e-6, active=5e-5, dependent=5e-4, near=1e-2, cusp=1e-18)


class Conditions(NamedTuple):
    """The linearised problem, with columns scaled by their size and constraints to unit length."""

    scales: Array  # (c,)
    gradient: Array  # (c,)
    normals: Array  # (k, c), zero where no continuous variable has an effect
    norms: Array  # (k,) what each constraint was divided by
    room_below: Array  # (k,) the distance from the lower limit, negative if violated
    room_above: Array

    @property
    def distance(self) -> Array:
        return namespace(self.norms).minimum(self.room_below, self.room_above)

    @property
    def side(self) -> Array:
        """(k,) the sign of each multiplier: 1 or -1 by the nearer limit, 0 between equal ones."""
        xp, width = namespace(self.norms), self.room_below + self.room_above
        nearer = xp.where(self.room_above < self.room_below, 1, -1)
        return xp.where(width <= thresholds(width.dtype).noise, 0, nearer).astype(width.dtype)

    @property
    def movable(self) -> Array:
        """(k,) whether a continuous variable has an effect on the constraint."""
        return (self.normals != 0).any(axis=1)

    def magnitudes(self, multipliers: Array) -> Array:
        """(c,) the size of the terms that cancel in each entry of the Lagrangian's gradient."""
        return abs(self.gradient) + abs(multipliers) @ abs(self.normals)


def continuous(flat: Flat) -> np.ndarray:
    return np.flatnonzero(~flat.discrete)


def with_continuous(flat: Flat, whole: Array, part: Array) -> Array:
    """(n,) values whose continuous columns come from (c,) others; cheaper than a scatter."""
    xp, places = namespace(whole, part), np.cumsum(~flat.discrete) - 1
    return xp.where(flat.discrete, whole, part[np.maximum(places, 0)]) if len(part) else whole


def constraints_at(flat: Flat, x: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The (k,) lower limits, values and upper limits."""
    pairs = (flat.row_lower, flat.lower), (rows, x), (flat.row_upper, flat.upper)
    xp = namespace(flat, x, rows)
    lower, values, upper = (xp.append(row, column[continuous(flat)]) for row, column in pairs)
    return lower, values, upper


def conditions_at(flat: Flat, x: Array, rows: Array, jacobian: Array, scales: Array) -> Conditions:
    """The conditions, from a finite (1 + m, c) Jacobian and the (c,) sizes of its columns."""
    xp = namespace(flat, x, jacobian, scales)
    jacobian = jacobian * scales[None]
    # Dividing by the largest entry first keeps the squares from overflowing.
    largest = xp.max(abs(jacobian[1:]), axis=1, initial=0)
    largest = xp.where(largest > 0, largest, 1)
    norms = largest * xp.maximum(xp.linalg.norm(jacobian[1:] / largest[:, None], axis=1), 1)
    normals = xp.concatenate([jacobian[1:] / norms[:, None], np.eye(len(scales), dtype=x.dtype)])
    norms = xp.append(norms, scales)
    lower, values, upper = constraints_at(flat, x, rows)
    return Conditions(
        scales=scales,
        gradient=jacobian[0],
        normals=normals,
        norms=norms,
        room_below=xp.where(lower > -xp.inf, values - lower, xp.inf) / norms,
        room_above=xp.where(upper < xp.inf, upper - values, xp.inf) / norms,
    )


def by_row_and_column(flat: Flat, multipliers: Array) -> tuple[Array, Array]:
    """(k,) multipliers as (m,) for the rows and (n,) for the bounds, zero if discrete."""
    zeros = np.zeros(flat.size, multipliers.dtype)
    return multipliers[: flat.row_count], with_continuous(
        flat, zeros, multipliers[flat.row_count :]
    )
