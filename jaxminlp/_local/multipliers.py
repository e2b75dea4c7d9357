"""Lagrange multipliers at a point, with the discrete variables held fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat


class Multipliers(NamedTuple):
    """Signed so that the gradient of ``fun + multipliers · rows + bounds · x`` vanishes."""

    inequalities: Any
    equalities: Any
    bounds: Any


def estimate(flat: Flat, x: Array) -> tuple[Array, Array]:
    """Least-squares (m,) row and (n,) bound multipliers, for the objective as minimised."""
    natural = flat.layout.stretch(x)
    _, rows = flat.natural_values(natural)
    gradient, jacobian = jax.jacfwd(flat.natural_values)(natural)
    near = 10 * flat.tolerance
    active = (rows - flat.row_lower <= near) | (flat.row_upper - rows <= near)
    free = ~flat.discrete & (x - flat.lower > 1e-6) & (flat.upper - x > 1e-6)
    jacobian = jnp.where(active[:, None], jacobian, 0)
    on_rows = jnp.zeros_like(rows)
    if flat.row_count:
        matrix = jnp.where(free[None], jacobian, 0).T
        on_rows = jnp.linalg.lstsq(matrix, -jnp.where(free, gradient, 0))[0]
    return on_rows, jnp.where(free | flat.discrete, 0, -(gradient + on_rows @ jacobian))


def dressed(flat: Flat, on_rows: Array, on_bounds: Array) -> Multipliers:
    """Flat multipliers in the user's sense and structures."""
    sign = flat.trace.sign
    return Multipliers(
        *flat.trace.rows.unflatten(sign * on_rows), flat.layout.unflatten_columns(sign * on_bounds)
    )
