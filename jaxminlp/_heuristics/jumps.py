"""A batch of walkers, each of which weighs a step in every integer column at once.

As in the feasibility jump of Luteberget and Sartor (2023), a row that stays violated gains weight.
The model is taken to first order in its rows and to second order in its objective, which is exact
for binary quadratic programs. Each step costs a pass over the nonzeros, for all walkers together.
"""

import numpy as np
from scipy import sparse

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.model import HostModel
from jaxminlp._nlp.sparse.reduced import Steps
from jaxminlp._relaxation.rounding import Array


def _reals(model: HostModel) -> Array:
    return model.box.free(np.flatnonzero(~model.lifted.domains.is_integer[: model.n]))


def can_jump(model: HostModel) -> bool:
    """Whether each real column lies in one row alone, as that of an epigraph does."""
    if 2 * len(reals := _reals(model)) >= len(model.box.free(np.arange(model.n))):
        return False
    columns = model.derivatives.columns[model.derivatives.rows > 0]
    return bool(np.all(np.bincount(columns, minlength=model.n)[reals] <= 1))


def _expansion(
    model: HostModel, x: Array
) -> tuple[Array, sparse.csr_array, Array, sparse.csr_array]:
    """The roots' values and slopes; prices that take the real columns out; and their Hessian."""
    oracle, derivatives, n, reals = model.nlp.model, model.derivatives, model.n, _reals(model)
    v = oracle.evaluate(x)
    values, gradients = v[oracle.roots], derivatives.gradients(v := oracle.with_derivatives(v))
    entries = derivatives.jacobian(gradients), (derivatives.rows, derivatives.columns)
    slopes = sparse.csr_array(entries, (len(values), n))
    ties, costs = slopes[1:][:, reals].tocoo(), slopes[[0]][:, reals].toarray()[0]
    ratios = np.nan_to_num(-costs[ties.col] / ties.data, posinf=0, neginf=0)
    prices = np.append(1.0, np.bincount(ties.row, ratios, len(values) - 1))
    entries = derivatives.hessian(v, gradients, prices), tuple(derivatives.pairs)
    half = sparse.csr_array(entries, (n, n))
    return values, slopes, prices, half + half.T


class Walkers:
    """They start from the point ``x``. Rows are in units of their largest slope."""

    def __init__(self, model: HostModel, x: Array, rng: np.random.Generator) -> None:
        self._model, self._x, self._rng = model, x, rng
        own = model.box.free(np.flatnonzero(model.lifted.domains.is_integer[: model.n]))
        values, slopes, prices, hessian = _expansion(model, x)
        slopes, hessian = slopes[:, own], hessian[own][:, own]
        unit = abs(prices @ slopes).mean() + abs(hessian).sum() / len(own) / 2 or 1.0
        self._hessian, self._gradient = hessian / unit, (prices @ slopes)[:, None] / unit
        sizes = abs(slopes).max(1).toarray().ravel()
        kept = np.flatnonzero((sizes > 0) & (prices == 0))
        self._rows = (sparse.diags_array(1 / sizes[kept]) @ slopes[kept]).tocsr()
        self._residuals = (values / sizes)[kept, None]
        self._is_equality = model.nlp.equality[kept - 1, None]
        self._columns, self._ends = own, [(end[own] - x[own])[:, None] for end in model.box]

    def _misses(self, residuals: Array, is_equality: Array) -> Array:
        return np.maximum(residuals, -residuals * is_equality)

    def walk(self, budget: float) -> Steps[list[Array]]:
        """The best points that met the rows, the best first; or else the one that came nearest."""
        rng, rows, (lower, upper) = self._rng, self._rows, self._ends
        (m, n), k = rows.shape, tuning.WALKERS
        entries, lanes = rows.tocoo(), np.arange(k)
        owners = sparse.csr_array(
            (np.ones(rows.nnz), (entries.col, np.arange(rows.nnz))), (n, rows.nnz)
        )
        slopes, is_equality = entries.data[:, None], self._is_equality[entries.row]
        curvature, (moved, tabu) = self._hessian.diagonal()[:, None] / 2, np.zeros((2, n, k))
        weights = np.ones((m, k)) * np.geomspace(*tuning.FIRST_WEIGHTS, k)
        tenures = np.geomspace(tuning.TENURE, tuning.TENURE + n * tuning.TENURE_PER_COLUMN, k)[
            rng.permutation(k)
        ]
        best, ranks = moved.copy(), np.full(k, np.inf)
        each = np.dot(tuning.JUMP_WORK, (1, k * rows.nnz, k * n, k * self._hessian.nnz))
        for step in range(int(budget / each)):
            residuals = self._residuals + rows @ moved
            gradient = self._gradient + self._hessian @ moved
            misses = self._misses(residuals, self._is_equality)
            is_missed = misses > 1e-9
            fun = ((self._gradient + gradient) * moved).sum(0) / 2
            rank = np.where(is_missed.any(0), tuning.FAR * (1 + misses.sum(0)), fun)
            is_better = (rank < ranks) & (step > 0)
            best[:, is_better], ranks[is_better] = moved[:, is_better], rank[is_better]
            weights *= np.where(is_missed, tuning.WEIGHT_RISE, tuning.WEIGHT_FALL)

            goes_down = (moved >= upper) | ((moved > lower) & (rng.random((n, 1)) < 0.5))
            ways = np.where(goes_down, -1.0, 1.0)
            after = self._misses(residuals[entries.row] + slopes * ways[entries.col], is_equality)
            changes = owners @ (weights[entries.row] * (after - misses[entries.row]))
            scores = ways * gradient + curvature + changes + 1e-3 * rng.random((n, 1))
            j = np.argmin(np.where(tabu > step, np.inf, scores), 0)
            moved[j, lanes] += ways[j, lanes]
            tabu[j, lanes] = step + 2 + tenures * rng.random(k)
            self._model.effort.work += each
            yield
        self._model.effort.evaluations += k * int(budget / each)
        points = np.tile(self._x, (k, 1))
        points[:, self._columns] += best.T[np.argsort(ranks, kind="stable")]
        return list(points[: tuning.CANDIDATES])
