"""Solve MILPs with HiGHS, in a process of its own.

HiGHS cannot be interrupted within a linear program, and on rare ones it never ends. A process can
be killed. A solve is limited by counts alone, so its answer repeats; the clock only ends a hang.
"""

import os
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxminlp._heuristics import tuning
from jaxminlp._nlp.sparse.reduced import Effort, Steps
from jaxminlp._relaxation.rounding import Array

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "mip_abs_gap": 0.0,
    # Its own sub-MILPs are not counted.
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
_ROWWISE, _MINIMISE, _POLL_SECONDS = 2, 1, 0.02
_HANG_SECONDS, _HANG_SECONDS_PER_NONZERO = 8.0, 3e-4  # far more than the counts allow


class Program(NamedTuple):
    offset: float
    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    matrix: sparse.csr_array
    is_integer: Array


class Limits(NamedTuple):
    seed: int
    patience: float  # times the usual counts
    gap: float


class MilpSolver:
    def __init__(self) -> None:
        self._worker: _Worker | None = None

    def stop(self) -> None:
        """A later solve starts another process."""
        if self._worker is not None:
            self._worker.kill()
        self._worker = None

    def solve(self, program: Program, limits: Limits, effort: Effort) -> Steps[tuple[Array, bool]]:
        """The (k, columns) improving points, best first; and whether the search was complete."""
        *vectors, matrix, is_integer = program
        m, n = matrix.shape
        if not n:
            return np.zeros((1, 0)), True
        rows = matrix.indptr, matrix.indices, matrix.data, is_integer.astype(np.int32)
        model = n, m, matrix.nnz, _ROWWISE, _MINIMISE, *vectors, *rows
        check, node = np.dot(tuning.ROOT_WORK, (matrix.nnz, is_integer.sum())), tuning.NODE_WORK * m
        most_checks = max(tuning.LEAST_ROOT_CHECKS, tuning.MILP_WORK / (check + 1))
        whole_node = node + tuning.PIVOTS_PER_NODE * tuning.PIVOT_WORK
        most_nodes = int(limits.patience * max(tuning.LEAST_NODES, tuning.MILP_WORK / whole_node))
        own = {"random_seed": limits.seed, "mip_rel_gap": limits.gap, "mip_max_nodes": most_nodes}
        seconds = limits.patience * (_HANG_SECONDS + _HANG_SECONDS_PER_NONZERO * matrix.nnz)
        reply = yield from self._reply(
            (model, _OPTIONS | own, limits.patience * most_checks), seconds
        )
        found, is_finished, checks, pivots, nodes = reply or ([], False, 0, tuning.LOST_PIVOTS, 0)
        effort.work += tuning.SOLVE_WORK + tuning.NONZERO_WORK * matrix.nnz + check * checks
        effort.work += tuning.PIVOT_WORK * pivots + node * nodes
        effort.evaluations += 1 + len(found)
        return np.reshape(found[::-1], (-1, n)), is_finished

    def _reply(self, request: tuple[Any, ...], seconds: float) -> Steps[Any]:
        """None after a hang or a crash. Only the time that it is seen to take counts."""
        self._worker = worker = self._worker or _Worker()
        job = worker.pool.submit(worker.exchange, request)
        for _ in range(int(seconds / _POLL_SECONDS)):
            if wait([job], _POLL_SECONDS).done:
                break
            yield
        if not job.done() or job.result() is None:
            self.stop()
            return None
        return job.result()


class _Worker:
    def __init__(self) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("highs_worker.py"))]
        own = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        pipe = subprocess.PIPE
        self._process: Any = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, env=os.environ | own
        )
        self.pool, self._is_ready = ThreadPoolExecutor(1, "jaxminlp-highs"), False
        self.kill = weakref.finalize(self, _kill, self._process, self.pool)

    def exchange(self, request: tuple[Any, ...]) -> Any:
        process = self._process
        self._is_ready = self._is_ready or bool(process.stdout.read(1))
        if not self._is_ready:
            raise RuntimeError(
                f"{sys.executable} could not start HiGHS. Is highspy installed for it?"
            )
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        return None


def _kill(process: Any, pool: ThreadPoolExecutor) -> None:
    pool.shutdown(wait=False)
    with suppress(OSError), process:  # which closes its pipes, and waits for it
        process.kill()
