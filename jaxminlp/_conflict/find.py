"""`find_conflict`: delete rows by cheap tests in lanes, and then by whole solves."""

import contextlib
import functools
import itertools
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxminlp._conflict.deletion import delete
from jaxminlp._conflict.relaxed import RelaxedSubsets
from jaxminlp._conflict.result import Conflict
from jaxminlp._conflict.subsets import Subsets
from jaxminlp._driver.interrupts import STEP_GRACE, Interrupts
from jaxminlp._driver.result import Result, Status, Stop
from jaxminlp._driver.solve import solve
from jaxminlp._methods.base import Method
from jaxminlp._methods.registry import method_of
from jaxminlp._model.arrays import under_transformation
from jaxminlp._model.precision import exact_products, fresh_constants
from jaxminlp._model.problem import Problem
from jaxminlp._options import require_count, require_within, with_known_options

_LANES = 32
_ADDITIONS = 8  # rounds, each of which may add only one row, before all are taken


@with_known_options
def find_conflict(
    problem: Problem,
    method: Method | str | None = None,
    *,
    seed: int = 0,
    time_limit: float | None = None,
    max_evaluations: float | None = None,
    tolerance: Any = 1e-6,
) -> Conflict:
    """Find rows that cannot hold together, and from which none can be left out.

    The variables' bounds and kinds always hold, and the objective plays no part. The time limit,
    Ctrl-C and SIGTERM return the smallest set so far.

    Args:
        problem: the model.
        method: of the solves that decide whether some rows can hold; the hybrid by default.
        seed: of those solves.
        time_limit: seconds for all together, once the model is traced.
        max_evaluations: the budget of each solve, which otherwise ends on a proof or a stall.
        tolerance: the violation allowed, as one number or as numbers by constraint name.
    """
    if under_transformation():
        raise TypeError(
            "jm.find_conflict was called under a JAX transformation, but it runs from the host. "
            "Call it outside, on problem.with_params(...) of the case that is infeasible."
        )
    require_count("seed", seed, least=0)
    for name, limit in {"time_limit": time_limit, "max_evaluations": max_evaluations}.items():
        if limit is not None:
            require_within(name, limit, 0, closed=True)
    options = {"method": method_of(method), "seed": seed, "max_evaluations": max_evaluations}
    with fresh_constants(), exact_products(), jax.enable_x64(True), np.errstate(all="ignore"):
        search = _Search(Subsets(problem, tolerance), options, time_limit)
        with search.interrupts.caught(), contextlib.suppress(KeyboardInterrupt):
            search.run()
        return search.conflict()


class _Search:
    """``kept`` masks the fewest rows that have been seen to clash, and at first all."""

    def __init__(self, subsets: Subsets, options: dict[str, Any], seconds: float | None) -> None:
        self._subsets, self._options, self.interrupts = subsets, options, Interrupts()
        self._deadline = time.monotonic() + (np.inf if seconds is None else float(seconds))
        self._all = np.ones(subsets.size, bool)
        self.kept = self._all.copy()
        self._refuted: list[np.ndarray] = []

    def run(self) -> None:
        subsets, trial = self._subsets, ~self._all
        if not subsets.has_witness(self._all):
            trial = self.interrupts.cuttable(self._deleted_in_lanes, STEP_GRACE, self._seconds_left)
        # Few rows are refuted sooner than many, so rows are added before any is deleted.
        for rounds in itertools.count():
            trial = self._without_witness(trial) if rounds < _ADDITIONS else self._all.copy()
            if subsets.has_witness(trial):
                return
            if self._clashes(trial):
                self.kept = trial
                delete(trial, lambda masks: np.array([*map(self._clashes, masks)], bool), 1)
                if not subsets.has_witness(trial):  # else a solve had missed that point
                    return

    def _without_witness(self, subset: np.ndarray) -> np.ndarray:
        """With the rows that its witnesses violate; all rows, if the problem is feasible."""
        subsets = self._subsets
        if subsets.has_witness(self._all):
            return self._all
        while subsets.has_witness(subset):
            subset = subset | subsets.violated[subsets.closest(subset)]
        return subset

    def _deleted_in_lanes(self) -> np.ndarray:
        """The rows that are left; none if the relaxation is feasible."""
        relaxed, is_refuted = RelaxedSubsets(self._subsets), False
        for refutes in (relaxed.by_propagation, relaxed.by_linear_programs):
            if refutes(self.kept[None])[0]:
                delete(self.kept, functools.partial(self._unless_met, refutes), _LANES)
                is_refuted = True
        return self.kept & is_refuted

    def _unless_met(self, refutes: Callable[..., np.ndarray], masks: np.ndarray) -> np.ndarray:
        is_open = np.array([not self._subsets.has_witness(mask) for mask in masks], bool)
        if is_open.any():
            is_open[is_open] = refutes(masks[is_open])
        return is_open

    def _clashes(self, subset: np.ndarray) -> bool:
        """As far as a solve can tell. A proof is not given up for a smaller set without one."""
        subsets = self._subsets
        if not subsets.has_witness(subset):
            found = self._solved(subset)
            subsets.add(subsets.flat.layout.to_index(found.x))
            if found.status == Status.INFEASIBLE:
                self._refuted.append(subset.copy())
            elif found.stop in (Stop.INTERRUPTED, Stop.TIME_LIMIT):
                raise KeyboardInterrupt
        keeps_proof = self._is_refuted(subset) or not self._is_refuted(self.kept)
        return keeps_proof and not subsets.has_witness(subset)

    def _solved(self, subset: np.ndarray) -> Result:
        if self.interrupts.requested or self._seconds_left() <= 0:
            raise KeyboardInterrupt
        subsets = self._subsets
        return solve(
            subsets.problem(subset),
            x0=subsets.point(subsets.closest(subset)),
            target=np.inf,
            tolerance={"inequalities": subsets.flat.tolerance[subset[subsets.owners]]},
            progress=False,
            # A time_limit would keep it from ending on a stall.
            callback=None if self._deadline == np.inf else lambda _: self._seconds_left() <= 0,
            **self._options,
        )

    def _seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _is_refuted(self, subset: np.ndarray) -> bool:
        return any(np.all(subset >= known) for known in self._refuted)

    def conflict(self) -> Conflict:
        subsets = self._subsets
        if subsets.has_witness(self._all):
            return Conflict([], Status.FEASIBLE, {})
        kept = self._without_witness(self.kept)
        names = _told_apart(
            {row: subsets.flat.trace.rows.names[row] for row in np.flatnonzero(kept)}
        )
        missed = np.array(subsets.violated) & kept
        witnesses = {
            names[row]: subsets.point(i) for row, i in np.argwhere(missed.T & (missed.sum(1) == 1))
        }
        status = Status.INFEASIBLE if self._is_refuted(kept) else Status.NO_FEASIBLE_POINT
        return Conflict(list(names.values()), status, witnesses)


def _told_apart(names: dict[Any, str]) -> dict[Any, str]:
    """Number the rows that share a name, as an inequality and an equality may."""
    counts = Counter(names.values())
    numbers = {name: itertools.count(1) for name in counts}
    return {
        row: f"{name} #{next(numbers[name])}" if counts[name] > 1 else name
        for row, name in names.items()
    }
