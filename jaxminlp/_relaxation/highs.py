"""Solve a batch of linear programs in turn, with the dual simplex method of HiGHS."""

from typing import Any

import highspy
import numpy as np

from jaxminlp._relaxation.programs import AT_LOWER, AT_UPPER, BASIC, Pattern, Programs, Solutions
from jaxminlp._relaxation.rounding import Array

_Model, _Basis = highspy.HighsModelStatus, highspy.HighsBasisStatus
_STATUSES = np.array([_Basis.kLower, _Basis.kBasic, _Basis.kUpper], object)
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights cost nothing to set up
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
}
_ROWWISE, _MINIMISE, _OK = 2, 1, highspy.HighsStatus.kOk
_FAR = 1e6  # times its size: stands in for a missing bound, if the program is unbounded without
# Estimated microseconds: of a solve, for each of its entries, and of a pivot for each row.
_SOLVE_WORK, _ENTRY_WORK, _PIVOT_WORK = 100.0, 0.2, 0.03


class Highs:
    """Each solve starts from its basis alone, so its answer does not depend on those before."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    def solve(self, programs: Programs, bases: Array, cutoff: float, pivots: int) -> Solutions:
        """A solve ends early once its bound passes the cutoff, or after so many pivots."""
        highs, pattern, (n, lanes) = self._highs, programs.pattern, programs.cost.shape
        scales, m = _cost_scales(programs.cost), pattern.row_count
        by_lane = [np.ascontiguousarray(part.T) for part in (programs.cost / scales, *programs[3:])]
        values = np.append(pattern.fixed.data, programs.entries[:, 0])
        z, y, is_basic = np.full((n, lanes), np.nan), np.zeros((m, lanes)), bases == BASIC
        outcomes, taken = np.zeros(lanes, int), 0
        highs.setOptionValue("simplex_iteration_limit", pivots)
        for lane, (cost, lower, upper, *limits) in enumerate(zip(*by_lane, strict=True)):
            values[pattern.fixed.nnz :] = programs.entries[:, lane]
            highs.setOptionValue("objective_bound", float(cutoff / scales[lane]))
            outcome = self._run(pattern, values, bases[:, lane], cost, lower, upper, *limits)
            if outcome in (_Model.kUnbounded, _Model.kUnboundedOrInfeasible):
                reach = _FAR * np.maximum(abs(np.clip(0, lower, upper)), 1)
                box = np.maximum(lower, -reach), np.minimum(upper, reach)
                outcome = self._run(pattern, values, bases[:, lane], cost, *box, *limits)
            status, count = highs.getInfoValue("simplex_iteration_count")
            outcomes[lane], taken = outcome.value, taken + count * (status == _OK)
            if outcome == _Model.kInfeasible:
                _, has_ray, ray = highs.getDualRay()
                y[:, lane] = ray if has_ray else 0
            elif (found := highs.getSolution()).dual_valid:
                z[:, lane], y[:, lane] = found.col_value, found.row_dual
                status, basic = highs.getBasicVariables()
                is_basic[:, lane] = False
                if status == _OK:
                    is_basic[np.where(basic < 0, n - 1 - basic, basic), lane] = True

        is_high = np.vstack(
            [programs.upper - z < z - programs.lower, (y < 0) | (programs.row_lower == -np.inf)]
        )
        each = _SOLVE_WORK + _ENTRY_WORK * (len(values) + m + n)
        return Solutions(
            z=z,
            y=y * scales,
            is_infeasible=outcomes == _Model.kInfeasible.value,
            is_optimal=outcomes == _Model.kOptimal.value,
            basis=np.where(is_basic, BASIC, np.where(is_high, AT_UPPER, AT_LOWER)).astype(np.int8),
            work=lanes * each + _PIVOT_WORK * taken * (m + n),
        )

    def _run(self, pattern: Pattern, values: Array, basis: Array, *vectors: Array) -> Any:
        highs, n, m = self._highs, len(vectors[0]), pattern.row_count
        matrix = pattern.starts, pattern.columns, values
        highs.passModel(
            n, m, len(values), _ROWWISE, _MINIMISE, 0.0, *vectors, *matrix, np.zeros(n, np.int32)
        )
        if np.count_nonzero(basis == BASIC) == m:
            given, statuses = highspy.HighsBasis(), _STATUSES[basis].tolist()
            given.valid, given.alien = True, False
            given.col_status, given.row_status = statuses[:n], statuses[n:]
            highs.setBasis(given)
        highs.run()
        return highs.getModelStatus()


def _cost_scales(cost: Array) -> Array:
    """Midway between the largest and the smallest entry, since the tolerances are absolute."""
    largest = abs(cost).max(0)
    smallest = np.where(cost != 0, abs(cost), largest).min(0)
    return np.where(
        largest > 0, np.sqrt(largest) * np.sqrt(np.maximum(smallest, 1e-8 * largest)), 1
    )
