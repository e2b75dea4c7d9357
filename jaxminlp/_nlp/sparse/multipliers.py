"""The fit of `jaxminlp._nlp.multipliers` on a sparse Jacobian, for a large model."""

import numpy as np
from scipy import sparse

from jaxminlp._kernels.compile import Clock
from jaxminlp._model.flat import Flat
from jaxminlp._nlp.conditions import (
    Conditions,
    by_row_and_column,
    constraints_at,
    continuous,
    thresholds,
)
from jaxminlp._nlp.multipliers import STEEPEST, signed_least_squares
from jaxminlp._nlp.sparse.derivatives import Derivatives
from jaxminlp._nlp.sparse.kkt import SymmetricSystem
from jaxminlp._nlp.sparse.model import SparseModel
from jaxminlp._presolve.structure import structure_of

_RIDGE, _REFINEMENTS = 1e-10, 3  # it lets dependent constraints pass; solves that remove its bias
_ROUNDING = 1e-13  # of the gradient; the signs of smaller multipliers would change for ever
_ROUNDS = 30  # optima take about 10; elsewhere the signs are right, but the fit may not be the best


def jacobian_of(flat: Flat, x: np.ndarray, clock: Clock) -> sparse.csr_array:
    """(1 + m, c) at a natural point. Raises `Unsupported` if it is too dense."""
    model = SparseModel.of(flat, clock, plain=True)  # in which a row that is off has no slope
    sides, columns = structure_of(flat).sides, continuous(flat)
    derivatives = Derivatives(model, columns)
    slopes = derivatives.jacobian(derivatives.gradients(model.with_derivatives(model.evaluate(x))))
    # The two sides of a range each give half of its row.
    shares = np.append(1, sides.sign / np.bincount(sides.row)[sides.row])[derivatives.rows]
    places = np.append(0, 1 + sides.row)[derivatives.rows], derivatives.columns
    return sparse.csr_array((shares * slopes, places), (1 + flat.row_count, len(columns)))


def estimate(
    flat: Flat, x: np.ndarray, rows: np.ndarray, jacobian: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """The (m,) row and (n,) bound multipliers. A column with an infinite slope is held."""
    columns, m = continuous(flat), flat.row_count
    lower, values, upper = constraints_at(flat, x, rows)
    room = np.where(np.isinf([lower, upper]), np.inf, [values - lower, upper - values])
    entries, is_binding = jacobian.tocoo(), np.append(True, room.min(0)[:m] <= flat.tolerance)
    is_steep = abs(entries.data) >= STEEPEST
    is_singular = np.bincount(entries.col, is_steep & is_binding[entries.row], len(columns)) > 0
    entries.data = np.where(is_steep | is_singular[entries.col], 0, entries.data)
    width = (upper - lower)[m:]
    scales = np.minimum(np.maximum(abs(x[columns]), 1), np.where(width > 0, width, np.inf))
    scaled = (sparse.vstack([entries, sparse.eye_array(len(columns))]) * scales[None]).tocsr()
    gradient, norms = scaled[[0]].toarray()[0], np.sqrt(scaled[1:].power(2).sum(1))
    is_near = (norms > 0) & (room.min(0) <= thresholds(flat.dtype).near * norms)
    multipliers, near = np.zeros(len(norms)), np.flatnonzero(is_near)
    if len(near):
        normals = (scaled[1 + near] * (1 / norms[near, None])).tocsr()
        conditions = Conditions(scales, gradient, normals, norms[near], *(room / norms)[:, near])
        fitted, _ = signed_least_squares(conditions, _least_squares, _ROUNDS)
        multipliers[near] = fitted / norms[near]
    slope = np.append(1, multipliers[:m]) @ jacobian
    multipliers[m:] = np.where(is_singular & is_near[m:], -slope, multipliers[m:])
    return by_row_and_column(flat, multipliers + (np.nan if np.isnan(rows).any() else 0))


def _least_squares(conditions: Conditions, active: np.ndarray, start: np.ndarray) -> np.ndarray:
    """By the augmented system, since one long row would make the normal equations dense."""
    entries = conditions.normals[active].tocoo()
    count, columns = entries.shape
    system = SymmetricSystem(np.array([entries.col, columns + entries.row], int), columns + count)
    system.factor(entries.data, np.append(np.ones(columns), np.full(count, -_RIDGE)))
    found, zeros = start.copy(), np.zeros(columns + count)
    for _ in range(_REFINEMENTS):
        miss = conditions.gradient + found @ conditions.normals
        found[active] -= system.solve(np.append(miss, zeros[:count]), zeros)[columns:]
    return np.where(abs(found) > _ROUNDING * abs(conditions.gradient).max(), found, 0)
