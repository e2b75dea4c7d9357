"""`Milp`: a mixed-integer linear program that is built in blocks, and solved by HiGHS.

HiGHS runs in a thread, so that the run can look at its limits meanwhile. It is itself limited by
counts alone, so its answers repeat.
"""

import copy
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
    "threads": 1,
    "mip_abs_gap": 0.0,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 200,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_find_analytic_centre": False,
    "mip_allow_cut_separation_at_nodes": False,
}
_Status, _Event = highspy.HighsModelStatus, highspy.cb.HighsCallbackType
_FINISHED = _Status.kOptimal, _Status.kInfeasible, _Status.kObjectiveBound
_ROWWISE, _MINIMISE, _POLL_SECONDS = 2, 1, 0.02
LOG: list[Any] = []


class Answer(NamedTuple):
    points: list[Array]  # the best first
    is_finished: bool  # nothing better is left


class Milp:
    def __init__(self, lower: Array, upper: Array, is_integer: Array) -> None:
        self.lower, self.upper, self.is_integer = lower, upper, is_integer
        self.cost, self.offset = np.zeros(len(lower)), 0.0
        self._blocks: list[tuple[sparse.csr_array, Array, Array]] = []

    def copy(self) -> "Milp":
        twin = copy.copy(self)
        twin._blocks = list(self._blocks)
        return twin

    def add_columns(self, lower: Array, upper: Array, is_integer: bool = False) -> Array:
        """Gives their numbers."""
        first, count = len(self.lower), len(lower)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.is_integer = np.append(self.is_integer, np.full(count, is_integer))
        self.cost = np.append(self.cost, np.zeros(count))
        return np.arange(first, first + count)

    def add_rows(self, matrix: sparse.csr_array, lower: Any, upper: Any) -> None:
        count = matrix.shape[0]
        self._blocks.append((matrix, np.broadcast_to(lower, count), np.broadcast_to(upper, count)))

    def add_short_rows(self, columns: Array, coefficients: Any, lower: Any, upper: Any) -> None:
        """From (rows, entries) arrays."""
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        values = np.broadcast_to(coefficients, columns.shape).astype(float).ravel()
        shape = len(columns), len(self.lower)
        self.add_rows(sparse.csr_array((values, columns.ravel(), starts), shape), lower, upper)

    def _reduced(self, free: Array, base: Array) -> tuple[sparse.csr_array, Array, Array]:
        """The rows over the free columns, but for those that hold anyway or are not numbers."""
        matrices, *limits = zip(*self._blocks, strict=True)
        shaped = [
            sparse.csr_array((m.data, m.indices, m.indptr), (m.shape[0], len(base)))
            for m in matrices
        ]
        matrix = sparse.vstack(shaped, format="csr")
        lower, upper = (np.concatenate(part) - matrix @ base for part in limits)
        matrix = matrix[:, free]
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        rises, falls, low, high = (
            matrix.maximum(0),
            matrix.minimum(0),
            self.lower[free],
            self.upper[free],
        )
        binds = (rises @ low + falls @ high < lower) | (rises @ high + falls @ low > upper)
        size = abs(matrix) @ np.ones(len(free))
        kept = np.flatnonzero(binds & (size > 0) & (size < np.inf) & (lower <= upper))
        return matrix[kept], lower[kept], upper[kept]

    def solve(
        self,
        effort: Effort,
        cutoff: float = np.inf,
        patience: float = 1.0,
        seed: int = 0,
        gap: float = tuning.MASTER_GAP,
    ) -> Steps[Answer]:
        """For points below the cutoff, with ``patience`` times the usual limits."""
        self.lower = np.maximum(self.lower, np.minimum(-tuning.FAR, self.upper - tuning.FAR))
        self.upper = np.minimum(self.upper, np.maximum(tuning.FAR, self.lower + tuning.FAR))
        if not len(free := np.flatnonzero(self.lower < self.upper)):
            return Answer([self.lower], True)
        base = np.where(self.lower < self.upper, 0, self.lower)
        matrix, lower, upper = self._reduced(free, base)
        cost, offset = self.cost[free], self.offset + self.cost @ base
        scale = np.clip(1, abs(cost).max() / 1e4, abs(cost).max()) or 1.0
        highs: Any = highspy.Highs()  # its stubs lack some methods
        limits = {
            "mip_max_nodes": int(patience * tuning.NODES),
            "random_seed": seed,
            "mip_rel_gap": gap,
        }
        for name, value in (_OPTIONS | limits).items():
            highs.setOptionValue(name, value)
        highs.setOptionValue("objective_bound", float(cutoff / scale))
        vectors = cost / scale, self.lower[free], self.upper[free], lower, upper
        rows = matrix.indptr, matrix.indices, matrix.data, self.is_integer[free].astype(np.int32)
        highs.passModel(
            len(free), len(lower), matrix.nnz, _ROWWISE, _MINIMISE, offset / scale, *vectors, *rows
        )
        run = _Run(highs, int(patience * tuning.CHECKS))
        import time

        t = time.process_time()
        yield from run.steps()

        pivots = max(highs.getInfoValue("simplex_iteration_count")[1], 0)
        effort.work += (
            tuning.SOLVE_WORK
            + tuning.NONZERO_WORK * matrix.nnz
            + (tuning.CHECK_WORK + tuning.CHECK_NONZERO_WORK * matrix.nnz) * run.checks
        )
        effort.work += pivots * (tuning.PIVOT_WORK + tuning.PIVOT_ROW_WORK * len(lower))
        effort.evaluations += 1 + len(run.found)
        LOG.append(
            (
                time.process_time() - t,
                len(free),
                len(lower),
                matrix.nnz,
                self.is_integer[free].sum(),
                run.checks,
                pivots,
                highs.getInfoValue("mip_node_count")[1],
            )
        )
        if (
            not run.found
            and (last := highs.getSolution()).value_valid
            and highs.getModelStatus() == _Status.kOptimal
        ):
            run.found.append(np.array(last.col_value))
        points = np.tile(base, (len(run.found), 1))
        points[:, free] = np.reshape(run.found[::-1], (-1, len(free)))
        is_better = points @ self.cost + self.offset < cutoff
        return Answer(list(points[is_better]), highs.getModelStatus() in _FINISHED)


class _Run:
    """One call of HiGHS, which may look ``most_checks`` times whether to go on."""

    def __init__(self, highs: Any, most_checks: int) -> None:
        self._highs, self._most_checks, self.checks = highs, most_checks, 0
        self.found: list[Array] = []

    def steps(self) -> Steps[None]:
        self._highs.cbMipInterrupt.subscribe(self._check)
        self._highs.cbMipImprovingSolution.subscribe(self._keep)
        thread = threading.Thread(target=self._highs.run, name="jaxminlp-highs")
        thread.start()
        try:
            while thread.is_alive():
                thread.join(_POLL_SECONDS)
                yield
        finally:
            self._most_checks = 0

    def _check(self, event: Any) -> None:
        self.checks += 1
        event.interrupt(self.checks > self._most_checks)

    def _keep(self, event: Any) -> None:
        self.found.append(np.array(event.data_out.mip_solution))
