"""The first-order optimality conditions at a point, with the discrete variables held fixed.

The *constraints* are the m rows and then the bounds of the c continuous columns, k in all.
Points are in natural coordinates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import modes, stacked
from jaxminlp._model.flat import Flat


class Margins(NamedTuple):
    """Thresholds for one precision. Distances are in units of `Conditions.scales`."""

    noise: float  # relative error of a term that has been through a few solves
    touching: float  # a constraint this close is active
    near: float  # a search may stop this far from the optimum, or from an active constraint


def margins_of(dtype: np.dtype) -> Margins:
    return Margins(1e-9, 1e-7, 1e-3) if dtype == np.float64 else Margins(3e-6, 5e-5, 1e-2)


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
        return jnp.minimum(self.room_below, self.room_above)

    @property
    def side(self) -> Array:
        """(k,) the sign of each multiplier: 1 or -1 by the nearer limit, 0 between equal ones."""
        width = self.room_below + self.room_above
        nearer = jnp.where(self.room_above < self.room_below, 1, -1)
        return jnp.where(width <= margins_of(width.dtype).noise, 0, nearer).astype(width.dtype)

    def magnitudes(self, multipliers: Array) -> Array:
        """(c,) the size of the terms that cancel in each entry of the Lagrangian's gradient."""
        return abs(self.gradient) + abs(multipliers) @ abs(self.normals)


def continuous(flat: Flat) -> np.ndarray:
    return np.flatnonzero(~flat.discrete)


def jacobian_of(flat: Flat, x: Array) -> Array:
    """The (1 + m, n) Jacobian of `stacked`, not finite only where it really is not.

    An infinite derivative spoils its whole column in reverse mode, and its whole row in forward
    mode. Each mode therefore mends the other.
    """
    first, *others = (mode(stacked, 1)(flat, x) for mode in modes(flat) or [jax.jacfwd])
    return jnp.where(jnp.isnan(first), others[0], first) if others else first


def conditions_at(flat: Flat, x: Array, rows: Array, jacobian: Array) -> Conditions:
    """The conditions, from a finite (1 + m, c) Jacobian in the continuous columns."""
    columns = continuous(flat)
    lower, upper, x = flat.lower[columns], flat.upper[columns], x[columns]
    scales = jnp.maximum(abs(x), jnp.where(upper > lower, jnp.minimum(upper - lower, 1), 1))
    jacobian = jnp.concatenate([jacobian, jnp.eye(len(x), dtype=x.dtype)]) * scales[None]
    # Dividing by the largest entry first keeps the squares from overflowing.
    largest = jnp.max(abs(jacobian[1:]), axis=1, initial=0)
    largest = jnp.where(largest > 0, largest, 1)
    norms = largest * jnp.maximum(jnp.linalg.norm(jacobian[1:] / largest[:, None], axis=1), 1)
    values = jnp.append(rows, x)
    lower, upper = jnp.append(flat.row_lower, lower), jnp.append(flat.row_upper, upper)
    return Conditions(
        scales=scales,
        gradient=jacobian[0],
        normals=jacobian[1:] / norms[:, None],
        norms=norms,
        room_below=jnp.where(lower > -jnp.inf, values - lower, jnp.inf) / norms,
        room_above=jnp.where(upper < jnp.inf, upper - values, jnp.inf) / norms,
    )


def by_row_and_column(flat: Flat, multipliers: Array) -> tuple[Array, Array]:
    """(k,) multipliers as (m,) for the rows and (n,) for the bounds, zero if discrete."""
    on_bounds = jnp.zeros(flat.size, flat.dtype).at[continuous(flat)]
    return multipliers[: flat.row_count], on_bounds.set(multipliers[flat.row_count :])
