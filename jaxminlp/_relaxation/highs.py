"""Solve a batch of linear programs in turn, with the simplex methods of HiGHS."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from jaxminlp._model.flat import NO_BOUND
from jaxminlp._relaxation.programs import AT_LOWER, AT_UPPER, BASIC, Pattern, Programs, Solutions
from jaxminlp._relaxation.rounding import Array

_Model, _Basis = highspy.HighsModelStatus, highspy.HighsBasisStatus
_STATUSES = np.array([_Basis.kLower, _Basis.kBasic, _Basis.kUpper], object)
_ENDS_AT_A_BASIS = _Model.kOptimal, _Model.kObjectiveBound, _Model.kIterationLimit
_OPTIONS: dict[str, Any] = {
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
_DUAL, _PRIMAL = 1, 4
_WIDEST_COLUMN, _LARGEST_ENTRY = 1e7, 1e4
_FAR = 1e6  # times its size: stands in for a missing bound, if the program is unbounded without
# Estimated microseconds: of a solve, for each of its entries, and of a pivot for each row.
_SOLVE_WORK, _ENTRY_WORK, _PIVOT_WORK = 100.0, 0.2, 0.03


class Highs:
    """Each solve starts from its basis alone, so its answer does not depend on those before."""

    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()  # its stubs lack some methods
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    def solve(
        self, programs: Programs, bases: Array, cutoff: float, pivots: int, is_primal: bool
    ) -> Solutions:
        """A solve ends early once its bound passes the cutoff, or after so many pivots.

        The primal method suits a basis that is still feasible, since only the cost has changed.
        """
        highs, pattern, (n, lanes) = self._highs, programs.pattern, programs.cost.shape
        scales, by_lane = _scaled(programs)
        z, y = np.full((n, lanes), np.nan), np.zeros((pattern.row_count, lanes))
        is_basic, outcomes, taken = bases == BASIC, np.zeros(lanes, int), 0
        highs.setOptionValue("simplex_iteration_limit", pivots)
        highs.setOptionValue("simplex_strategy", _PRIMAL if is_primal else _DUAL)
        for lane, (values, cost, lower, upper, *limits) in enumerate(zip(*by_lane, strict=True)):
            highs.setOptionValue("objective_bound", float(cutoff / scales.cost[lane]))
            outcome = self._run(pattern, values, bases[:, lane], cost, lower, upper, *limits)
            if outcome in (_Model.kUnbounded, _Model.kUnboundedOrInfeasible):
                reach = _FAR * np.maximum(abs(np.clip(0, lower, upper)), 1)
                box = np.maximum(lower, -reach), np.minimum(upper, reach)
                outcome = self._run(pattern, values, bases[:, lane], cost, *box, *limits)
            status, count = highs.getInfoValue("simplex_iteration_count")
            outcomes[lane], taken = outcome.value, taken + count * (status == _OK)
            # Without an entry it skips the simplex method, and asking for that one's state crashes.
            has_state = highs.getNumNz() > 0
            if outcome == _Model.kInfeasible and has_state:
                _, has_ray, ray = highs.getDualRay()
                y[:, lane] = ray if has_ray else 0
            elif outcome != _Model.kModelError and (found := highs.getSolution()).dual_valid:
                z[:, lane], y[:, lane], is_basic[:, lane] = found.col_value, found.row_dual, False
                if has_state and outcome in _ENDS_AT_A_BASIS:
                    status, basic = highs.getBasicVariables()
                    is_basic[np.where(basic < 0, n - 1 - basic, basic), lane] = status == _OK

        z, y = z * scales.columns, y * scales.cost / scales.rows
        is_high = programs.upper - z < z - programs.lower, (y < 0) | (programs.row_lower == -np.inf)
        basis = np.where(is_basic, BASIC, np.where(np.vstack(is_high), AT_UPPER, AT_LOWER))
        each = _SOLVE_WORK + _ENTRY_WORK * (len(pattern.columns) + len(bases))
        return Solutions(
            z=z,
            y=y,
            is_infeasible=outcomes == _Model.kInfeasible.value,
            is_optimal=outcomes == _Model.kOptimal.value,
            basis=basis.astype(np.int8),
            work=lanes * each + _PIVOT_WORK * taken * len(bases),
        )

    def _run(self, pattern: Pattern, values: Array, basis: Array, *vectors: Array) -> Any:
        highs, n, m = self._highs, len(vectors[0]), pattern.row_count
        model = *vectors, pattern.starts, pattern.columns, values, np.zeros(n, np.int32)
        status = highs.passModel(n, m, len(values), _ROWWISE, _MINIMISE, 0.0, *model)
        if status == highspy.HighsStatus.kError:
            return _Model.kModelError
        if np.count_nonzero(basis == BASIC) == m:
            given, statuses = highspy.HighsBasis(), _STATUSES[basis].tolist()
            given.valid, given.alien = True, False
            given.col_status, given.row_status = statuses[:n], statuses[n:]
            highs.setBasis(given)
        highs.run()
        return highs.getModelStatus()


class _Scales(NamedTuple):
    columns: Array
    rows: Array
    cost: Array


def _scaled(programs: Programs) -> tuple[_Scales, list[Array]]:
    """Units in which absolute tolerances make sense; and in them, arrays with a row for each lane.

    HiGHS equilibrates too, but only by so much, and after it has dropped the small entries.
    """
    pattern, lower, upper = programs.pattern, programs.lower, programs.upper
    lower, upper = (
        np.where(lower > -NO_BOUND, lower, -np.inf),
        np.where(upper < NO_BOUND, upper, np.inf),
    )
    size = np.maximum(abs(lower), abs(upper))
    columns = np.maximum(_unit(size, _WIDEST_COLUMN), abs(np.clip(0, lower, upper)))
    fixed = np.broadcast_to(pattern.fixed.data[:, None], (pattern.fixed.nnz, len(size.T)))
    values = np.vstack([fixed, programs.entries]) * (columns * (size > 0))[pattern.columns]
    largest = np.maximum.reduceat(
        abs(np.vstack([values, np.zeros_like(size[:1])])), pattern.starts[:-1]
    )
    rows, cost = _unit(largest, _LARGEST_ENTRY), programs.cost * columns * (size > 0)
    # Midway between the largest and the smallest cost.
    most = abs(cost).max(0)
    least = np.maximum(np.where(cost != 0, abs(cost), most).min(0), most / _WIDEST_COLUMN)
    scales = _Scales(columns, rows, np.where(most > 0, np.sqrt(most) * np.sqrt(least), 1))
    parts = [values / rows[pattern.rows], cost / scales.cost, lower / columns, upper / columns]
    parts += [programs.row_lower / rows, programs.row_upper / rows]
    return scales, [np.ascontiguousarray(part.T) for part in parts]


def _unit(size: Array, most: float) -> Array:
    """1, unless that would leave a finite size below 1 or beyond ``most``."""
    return np.where((size > 0) & (size < np.inf), np.clip(1, size / most, size), 1)
