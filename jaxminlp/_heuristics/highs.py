"""Solve one MILP with HiGHS, in a thread, so that the run can look at its limits meanwhile.

HiGHS itself is limited by counts alone, so its answers repeat.
"""

import threading
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.model import Steps
from jaxminlp._nlp.sparse.reduced import Effort
from jaxminlp._relaxation.rounding import Array

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "mip_abs_gap": 0.0,
    # Its own sub-MILPs can be neither counted nor interrupted.
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    # These pay only in a long search.
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_pool_soft_limit": 200,
    "mip_pscost_minreliable": 0,
}
_Status = highspy.HighsModelStatus
_FINISHED = _Status.kOptimal, _Status.kInfeasible, _Status.kObjectiveBound
_ROWWISE, _MINIMISE, _POLL_SECONDS = 2, 1, 0.02
LOG: list[Any] = []


class Program(NamedTuple):
    cost: Array
    offset: float
    lower: Array
    upper: Array
    is_integer: Array
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array


class Limits(NamedTuple):
    seed: int
    patience: float  # times the usual counts
    gap: float


def solve(
    program: Program, cutoff: float, limits: Limits, effort: Effort
) -> Steps[tuple[Array, bool]]:
    """The (k, columns) improving points, the best first; and whether the search was complete."""
    matrix, (m, n) = program.matrix, program.matrix.shape
    if not n:
        return np.zeros((1, 0)), True
    highs: Any = highspy.Highs()  # its stubs lack some methods
    own = {
        "objective_bound": float(cutoff),
        "random_seed": limits.seed,
        "mip_rel_gap": limits.gap,
    }
    for name, value in (_OPTIONS | own).items():
        highs.setOptionValue(name, value)
    vectors = program.cost, program.lower, program.upper, program.row_lower, program.row_upper
    rows = matrix.indptr, matrix.indices, matrix.data, program.is_integer.astype(np.int32)
    highs.passModel(n, m, matrix.nnz, _ROWWISE, _MINIMISE, program.offset, *vectors, *rows)
    check = np.dot(tuning.ROOT_WORK, (matrix.nnz, program.is_integer.sum()))
    node = tuning.NODE_WORK * m
    most_checks = max(tuning.LEAST_ROOT_CHECKS, tuning.MILP_WORK / (check + 1))
    most_nodes = tuning.MILP_WORK / (node + tuning.PIVOTS_PER_NODE * tuning.PIVOT_WORK)
    highs.setOptionValue(
        "mip_max_nodes", int(limits.patience * max(tuning.LEAST_NODES, most_nodes))
    )
    run = _Run(highs, limits.patience * most_checks)
    import time

    t = time.process_time()
    yield from run.steps()

    pivots, nodes = (
        max(highs.getInfoValue(name)[1], 0)
        for name in ("simplex_iteration_count", "mip_node_count")
    )
    effort.work += tuning.SOLVE_WORK + tuning.NONZERO_WORK * matrix.nnz + check * run.checks
    effort.work += tuning.PIVOT_WORK * pivots + node * nodes
    effort.evaluations += 1 + len(run.found)
    LOG.append(
        (
            time.process_time() - t,
            n,
            m,
            matrix.nnz,
            program.is_integer.sum(),
            run.checks,
            pivots,
            highs.getInfoValue("mip_node_count")[1],
            run.checks,
        )
    )
    status = highs.getModelStatus()
    if status == _Status.kOptimal and not run.found:  # as for a linear program
        run.found.append(np.array(highs.getSolution().col_value))
    return np.reshape(run.found[::-1], (-1, n)), status in _FINISHED


class _Run:
    """One call of HiGHS, which may check ``most_checks`` times at its root whether to go on."""

    def __init__(self, highs: Any, most_checks: float) -> None:
        self._highs, self._most_checks, self.checks = highs, most_checks, 0
        self.found: list[Array] = []

    def steps(self) -> Steps[None]:
        highs = self._highs
        highs.cbMipInterrupt.subscribe(self._check)
        highs.cbMipImprovingSolution.subscribe(self._keep)
        thread = threading.Thread(target=highs.run, name="jaxminlp-highs")
        thread.start()
        try:
            while thread.is_alive():
                thread.join(_POLL_SECONDS)
                yield
            highs.clearCallbacks()  # which would keep it alive in a cycle
        finally:
            self._most_checks = -1

    def _check(self, event: Any) -> None:
        self.checks += event.data_out.mip_node_count == 0
        event.interrupt(self.checks > self._most_checks)

    def _keep(self, event: Any) -> None:
        self.found.append(np.array(event.data_out.mip_solution))
