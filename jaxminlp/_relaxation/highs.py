"""Solve a batch of linear programs in turn, with the dual simplex method of HiGHS."""

import highspy
import numpy as np

from jaxminlp._relaxation.programs import AT_LOWER, AT_UPPER, BASIC, Programs, Solutions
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
_ROWWISE, _MINIMISE = 2, 1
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
        m, fixed = pattern.row_count, len(pattern.fixed.data)
        scales = np.maximum(abs(programs.cost).max(0), np.finfo(float).tiny)
        by_lane = [np.ascontiguousarray(part.T) for part in (programs.cost / scales, *programs[3:])]
        values, kinds = np.append(pattern.fixed.data, programs.entries[:, 0]), np.zeros(n, np.int32)
        levels, y = np.full((lanes, n + m), np.nan), np.zeros((lanes, m))
        is_basic, outcomes, taken = bases.T == BASIC, [], 0
        basis, statuses = highspy.HighsBasis(), _STATUSES[bases.T]
        basis.valid, basis.alien = True, False
        highs.setOptionValue("simplex_iteration_limit", pivots)

        def run(*data: Array) -> highspy.HighsModelStatus:
            shape = n, m, len(values), _ROWWISE, _MINIMISE, 0.0
            highs.passModel(*shape, *data, pattern.starts, pattern.columns, values, kinds)
            if is_basic[lane].sum() == m:
                highs.setBasis(basis)
            highs.run()
            return highs.getModelStatus()

        for lane in range(lanes):
            values[fixed:] = programs.entries[:, lane]
            basis.col_status, basis.row_status = (
                statuses[lane, :n].tolist(),
                statuses[lane, n:].tolist(),
            )
            highs.setOptionValue("objective_bound", float(cutoff / scales[lane]))
            cost, lower, upper, *limits = (part[lane] for part in by_lane)
            outcome = run(cost, lower, upper, *limits)
            if outcome in (_Model.kUnbounded, _Model.kUnboundedOrInfeasible):
                reach = _FAR * np.maximum(abs(np.clip(0, lower, upper)), 1)
                outcome = run(cost, np.maximum(lower, -reach), np.minimum(upper, reach), *limits)
            outcomes.append(outcome)
            taken += max(highs.getInfoValue("simplex_iteration_count")[1], 0)
            if outcome == _Model.kInfeasible:
                _, has_ray, ray = highs.getDualRay()
                y[lane] = ray if has_ray else 0
            elif outcome in (_Model.kOptimal, _Model.kObjectiveBound, _Model.kIterationLimit):
                found, (_, basic) = highs.getSolution(), highs.getBasicVariables()
                y[lane], levels[lane, :n], levels[lane, n:] = (
                    found.row_dual,
                    found.col_value,
                    found.row_value,
                )
                y[lane] *= scales[lane]
                is_basic[lane] = False
                is_basic[lane, np.where(basic < 0, n - 1 - basic, basic)] = True

        lower, upper = np.vstack(programs[3::2]), np.vstack(programs[4::2])
        side = np.where(abs(upper - levels.T) < abs(levels.T - lower), AT_UPPER, AT_LOWER)
        work = lanes * (_SOLVE_WORK + _ENTRY_WORK * (len(values) + m + n)) + _PIVOT_WORK * taken * (
            m + n
        )
        return Solutions(
            z=levels.T[:n],
            y=y.T,
            is_infeasible=np.array([outcome == _Model.kInfeasible for outcome in outcomes]),
            is_optimal=np.array([outcome == _Model.kOptimal for outcome in outcomes]),
            basis=np.where(is_basic.T, BASIC, side).astype(np.int8),
            work=work,
        )
