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
    if len(reals := _reals(model)) > len(model.discrete):
        return False
    derivatives = model.derivatives
    return bool(
        np.all(
            np.bincount(derivatives.columns[derivatives.rows > 0], minlength=model.n)[reals] <= 1
        )
    )


class Walkers:
    """They start from the point ``x``, whose real columns are priced into the objective."""

    def __init__(self, model: HostModel, x: Array, rng: np.random.Generator) -> None:
        self._model, self._x, self._rng = model, x, rng
        nlp, derivatives, n = model.nlp, model.derivatives, model.n
        self._columns = own = model.box.free(np.flatnonzero(model.lifted.domains.is_integer[:n]))
        v = nlp.model.evaluate(x)
        values, v = v[nlp.model.roots], nlp.model.with_derivatives(v)
        gradients, shape = derivatives.gradients(v), (len(values), n)
        entries = derivatives.jacobian(gradients), (derivatives.rows, derivatives.columns)
        jacobian = sparse.csr_array(entries, shape)
        ties, costs = (
            jacobian[1:][:, _reals(model)].tocoo(),
            jacobian[[0]][:, _reals(model)].toarray()[0],
        )
        prices = np.append(
            1.0,
            np.bincount(
                ties.row,
                np.nan_to_num(-costs[ties.col] / ties.data, posinf=0, neginf=0),
                len(values) - 1,
            ),
        )
        slopes, bends = jacobian[:, own], derivatives.hessian(v, gradients, prices)
        half, gradient = (
            sparse.csr_array((bends, tuple(derivatives.pairs)), (n, n))[own][:, own],
            prices @ slopes,
        )
        unit = abs(gradient).mean() + abs(half).sum() / len(own) or 1.0
        self._hessian, self._gradient = (half + half.T) / unit, gradient[:, None] / unit
        sizes = abs(slopes[1:]).max(1).toarray().ravel()
        kept = np.setdiff1d(np.flatnonzero(sizes > 0), ties.row)
        self._rows = (sparse.diags_array(1 / sizes[kept]) @ slopes[1:][kept]).tocsr()
        self._residuals = (values[1:] / sizes)[kept, None]
        self._is_equality = nlp.equality[kept, None]
        self._ends = [(end[own] - x[own])[:, None] for end in model.box]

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
        weights = np.ones((m, k)) * np.geomspace(0.1, 1, k)
        tenures = np.geomspace(3, 5 + n / 8, k)[rng.permutation(k)]
        best, ranks = moved.copy(), np.full(k, np.inf)
        each = tuning.JUMP_WORK + tuning.JUMP_ENTRY_WORK * k * (
            4 * rows.nnz + 8 * n + self._hessian.nnz / 5
        )
        for step in range(int(budget / each)):
            residuals, gradient = (
                self._residuals + rows @ moved,
                self._gradient + self._hessian @ moved,
            )
            misses = self._misses(residuals, self._is_equality)
            is_missed = misses > 1e-9
            fun = ((self._gradient + gradient) * moved).sum(0) / 2
            rank = np.where(is_missed.any(0), tuning.FAR * (1 + misses.sum(0)), fun)
            is_better = (rank < ranks) & (step > 0)
            best[:, is_better], ranks[is_better] = moved[:, is_better], rank[is_better]
            weights *= np.where(is_missed, tuning.WEIGHT_RISE, tuning.WEIGHT_FALL)

            ways = np.where(
                (moved >= upper) | ((moved > lower) & (rng.random((n, 1)) < 0.5)), -1.0, 1.0
            )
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
        return list(points[:2])
