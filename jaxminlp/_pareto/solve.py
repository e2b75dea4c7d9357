"""`pareto`: check the options, run cycles until there is a reason to stop, and check the answer."""

import dataclasses
import os
import sys
from contextlib import ExitStack, suppress
from typing import Any

import jax
import numpy as np

from jaxminlp._driver import report
from jaxminlp._driver.checker import SolutionChecker
from jaxminlp._driver.interrupts import STEP_GRACE, InterruptibleClock, Interrupts
from jaxminlp._driver.result import Status, Stop
from jaxminlp._driver.solve import solve
from jaxminlp._limits import require_dense
from jaxminlp._methods import fields
from jaxminlp._methods.hybrid.method import Hybrid
from jaxminlp._methods.registry import method_of
from jaxminlp._model.arrays import under_transformation
from jaxminlp._model.black_box import UnknownReturnsError, calls_in
from jaxminlp._model.flat import NO_BOUND, Flat
from jaxminlp._model.precision import exact_products, precision
from jaxminlp._model.problem import Problem, evaluation_of, flatten
from jaxminlp._model.starts import completed, distinct_starts
from jaxminlp._options import with_known_options
from jaxminlp._pareto import tuning
from jaxminlp._pareto.archive import Finish, non_dominated
from jaxminlp._pareto.checkpoint import Checkpoint
from jaxminlp._pareto.front import Front
from jaxminlp._pareto.search import FrontSearch, StopSearch


@dataclasses.dataclass(frozen=True)
class _Options(fields.Checked):
    method: Hybrid
    points: int = fields.count(100)
    seed: int = fields.count(0, least=0)
    time_limit: float | None = fields.number(None, closed=True)
    max_evaluations: float | None = fields.number(None, closed=True)


@with_known_options
def pareto(
    problem: Problem,
    *,
    points: int = 100,
    method: Hybrid | str | None = None,
    seed: int = 0,
    x0: Any = None,
    time_limit: float | None = None,
    max_evaluations: float | None = None,
    tolerance: Any = 1e-6,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Front:
    """Search for the trade-off between two to four objectives, in float64.

    With no limit the run stops when the front no longer improves. With one it goes on until that
    limit, or until it has tried every point. Ctrl-C or SIGTERM returns the front so far.

    Args:
        problem: a model whose objective returns a pytree of scalars, or a vector.
        points: the most points in the answer, which are spread evenly over the front.
        method: the `Hybrid` that solves the subproblems.
        seed: the same seed, machine and ``max_evaluations`` give the same front.
        x0: an earlier front, or starts in any form that `solve` takes.
        time_limit: seconds of search; compilation is timed apart.
        max_evaluations: points at which the model may be used; one step may pass it.
        tolerance: the violation allowed, as one number or as numbers by constraint name.
        progress: show progress on standard error; by default, in a terminal or notebook.
        checkpoint: a file to save the run in, and to resume from if it exists.
    """
    if under_transformation():
        raise TypeError(
            "jm.pareto was called under a JAX transformation, but it runs from the host. Inside "
            "JAX, put weights or limits for the objectives in params, and use jax.vmap of jm.run."
        )
    if not isinstance(hybrid := method_of(method), Hybrid):
        raise ValueError(
            f"method is {type(hybrid).__name__}, but jm.pareto needs the hybrid's local solves to "
            "polish its points. Leave method out, or give jm.Hybrid with options."
        )
    if progress not in (None, True, False):
        raise TypeError(f"progress is {progress!r}. Use True, False, or None to decide by itself.")
    run = _Run(problem, _Options(hybrid, points, seed, time_limit, max_evaluations), tolerance)
    with precision(True), exact_products(), np.errstate(all="ignore"), ExitStack() as stack:
        run.set_up(x0, checkpoint)
        if report.is_watched() if progress is None else progress:
            from tqdm import tqdm

            run.line = stack.enter_context(tqdm(file=sys.stderr, bar_format="{desc}", miniters=0))
        stack.enter_context(run.interrupts.caught())
        return run.to_the_end()


class _Run:
    """One call of `pareto`."""

    def __init__(self, problem: Problem, options: _Options, tolerance: Any) -> None:
        self.problem, self.options, self.tolerance = problem, options, tolerance
        self.interrupts = Interrupts()
        self.clock = InterruptibleClock(self.interrupts)
        self.line: Any = None
        self.checkpoint: Checkpoint | None = None
        self.budget = np.inf if options.max_evaluations is None else options.max_evaluations

    def set_up(self, x0: Any, path: Any) -> None:
        options, clock = self.options, self.clock
        with clock.compiling():
            self.flat = flat = _flat_of(self.problem, self.tolerance)
            starts = _starts(flat, x0)
            self.values = SolutionChecker(flat, clock).evaluate
        self.search = search = FrontSearch(
            self.problem,
            flat,
            options.method,
            clock,
            wanted=options.points,
            seed=options.seed,
            budget=self.budget,
            must_stop=self._must_stop,
        )
        if path is not None:
            recipe = repr((options.method, options.points, options.seed))
            self.checkpoint = Checkpoint(path, search, clock, self.values, recipe)
        if x0 is not None:
            search.add(search.evaluate(starts))

    def to_the_end(self) -> Front:
        try:
            with suppress(StopSearch, KeyboardInterrupt):
                self.interrupts.cuttable(self._cycles, STEP_GRACE, self._seconds_left)
        finally:
            if self.checkpoint is not None:
                self.checkpoint.save()
        if self.interrupts.has_cut:
            self.flat.trace.forget()
        return self._front(self._reason_to_stop() or Stop.INTERRUPTED)

    def _cycles(self) -> None:
        search = self.search
        while self._reason_to_stop() is None:
            search.cycle()
            if not len(search.archive) and self._reason_to_stop() is None:
                self._seek_feasible()

    def _seconds_left(self) -> float:
        limit = self.options.time_limit
        return np.inf if limit is None else limit - self.clock.search_seconds

    def _must_stop(self) -> bool:
        search = self.search
        if self.checkpoint is not None and self.checkpoint.is_due:
            self.checkpoint.save()
        if self.line is not None:
            counts = f"{len(search.archive):,} points, {int(search.evaluate.count):,} evaluations"
            self.line.set_description_str(f"cycle {search.cycles + 1}: {counts}", refresh=False)
            self.line.update(0)
        return self.interrupts.requested or self._seconds_left() <= 0

    def _reason_to_stop(self) -> Stop | None:
        search, options = self.search, self.options
        has_stalled = search.is_stalled or search.cycles >= tuning.CYCLES
        reasons = {
            Stop.INTERRUPTED: self.interrupts.requested,
            Stop.EXHAUSTED: search.is_exhausted or self._is_unbounded,
            Stop.EVALUATION_LIMIT: search.evaluate.count >= self.budget,
            Stop.TIME_LIMIT: self._seconds_left() <= 0,
            Stop.STALLED: has_stalled and options.time_limit is options.max_evaluations is None,
        }
        return next((stop for stop, holds in reasons.items() if holds), None)

    @property
    def _is_unbounded(self) -> bool:
        points = self.search.archive.points
        return bool(np.any((abs(points.x).max(1) > NO_BOUND) & (points.fun.min(1) < -NO_BOUND)))

    def _seek_feasible(self) -> None:
        """`solve` has heuristics for a first point, and can prove that there is none."""
        search, model, options = self.search, self.problem._model, self.options
        sought = dataclasses.replace(model, objective=lambda *_: 0.0, sense="min", traces={})
        left = self._seconds_left(), self.budget - search.evaluate.count
        seconds, evaluations = (None if np.isinf(a) else max(a, 0) for a in left)
        with self.clock.compiling():
            found = solve(
                Problem.tree_unflatten(sought, self.problem.tree_flatten()[0]),
                options.method,
                seed=options.seed + search.cycles,
                x0=self.flat.decode(search.closest.x[0]),
                time_limit=seconds,
                max_evaluations=evaluations,
                target=0,
                tolerance=self.tolerance,
                progress=False,
            )
        self.clock.add(found.search_seconds, -found.search_seconds)
        search.evaluate.count += found.evaluations
        search.add(search.evaluate(_starts(self.flat, found)))
        search.is_stalled = not len(search.archive)
        search.is_exhausted = found.status is Status.INFEASIBLE

    def _front(self, stop: Stop) -> Front:
        """Each point is checked alone, as by `Problem.evaluate`: a batch may round otherwise."""
        flat, search = self.flat, self.search
        chosen = search.archive.points.at(search.archive.selection())
        # The closest point comes first, and gives the leaves their shapes if there is no other.
        x = np.vstack([search.closest.x, chosen.x])
        values = [self.values(point) for point in x]
        fun, rows = (np.array([value[i] for value in values]) for i in (0, 1))
        excess = np.array([flat.margins(row) / flat.tolerance for row in rows])
        kept = 1 + np.flatnonzero((excess[1:] <= 1).all(1) & np.isfinite(fun[1:]).all(1))
        kept = kept[non_dominated(fun[kept])]
        kept = kept[np.lexsort(flat.trace.sign * fun[kept].T[::-1])]
        points = [(flat.decode(p), evaluation_of(flat, *v)) for p, v in zip(x, values, strict=True)]
        decoded, evaluation = jax.tree.map(lambda *leaves: np.array(leaves)[kept], *points)
        status = self._status(len(kept))
        message = self._message(
            status, stop, len(kept), np.sum(chosen.finish == Finish.NONE), rows[0]
        )
        return Front(
            x=decoded,
            **evaluation._asdict(),
            names=flat.trace.objectives.names,  # type: ignore[union-attr]
            status=status,
            stop=stop,
            message=report.plain(message),
            evaluations=int(search.evaluate.count),
            compile_seconds=self.clock.compile_seconds,
            search_seconds=self.clock.search_seconds,
        )

    def _status(self, count: int) -> Status:
        search = self.search
        if not count:
            is_proved = search.is_exhausted and not len(search.archive)
            is_proved &= bool(np.isfinite(search.closest.violation[0]))
            return Status.INFEASIBLE if is_proved else Status.NO_FEASIBLE_POINT
        if self._is_unbounded:
            return Status.UNBOUNDED
        is_proved = search.is_exhausted and search.archive.is_whole
        return Status.OPTIMAL if is_proved else Status.FEASIBLE

    def _message(self, status: Status, stop: Stop, count: int, rough: int, rows: Any) -> str:
        flat, points = self.flat, f"{count} non-dominated point{'s' * (count != 1)}"
        more = "give a time_limit" if stop is Stop.STALLED else "let the run go on for longer"
        match status:
            case Status.OPTIMAL:
                total = len(self.search.archive)
                rest = f" The front has {total}; raise points to get them all."
                is_cut = total > self.options.points
                return f"Found {points}, proved optimal by trying every point.{rest * is_cut}"
            case Status.UNBOUNDED:
                return "An objective has no limit at feasible points; add the missing bound or row."
            case Status.FEASIBLE if rough:
                return f"Found {points}, of which {rough} are not yet polished; {more}."
            case Status.FEASIBLE if stop is Stop.EXHAUSTED:
                return (
                    f"Found {points}. Every point was tried, but too many were on the front to "
                    "keep, so that proves nothing; raise points."
                )
            case Status.FEASIBLE:
                return f"Found {points}, not proved optimal."
        margins = flat.margins(rows)
        if np.isinf(self.search.closest.violation[0]) or not margins.any():
            return (
                "No point was feasible, because an objective or a constraint is NaN or infinite at "
                "every point tried; tighten the bounds to where the model is defined, or give x0."
            )
        worst = int(np.argmax(margins / flat.tolerance))
        closest = f"the closest point misses {flat.trace.rows.names[worst]} by {margins[worst]:.3g}"
        if status is Status.INFEASIBLE:
            return f"Proved that no point is feasible ({closest}); loosen a constraint or a bound."
        return f"Found no feasible point, though one may exist ({closest}); give x0 or {more}."


def _flat_of(problem: Problem, tolerance: Any) -> Flat:
    try:
        flat = flatten(problem, tolerance, allow_several=True)
    except TypeError as error:
        if not isinstance(error.__cause__, UnknownReturnsError):
            raise
        flat = None
    if flat is None or calls_in(flat.trace):
        raise ValueError(
            "jm.pareto evaluates the model at some 100,000 points in batches, so it cannot call a "
            "jm.black_box. If the function is cheap, call it by jax.pure_callback; if not, call "
            "jm.solve a few times, with limits on all the objectives but one."
        )
    if flat.trace.objectives is None:
        raise ValueError(
            "The objective returns one scalar, but jm.pareto needs two to four. Use "
            "jm.solve(problem), or return the objectives in a tuple or dict."
        )
    remedy = "Call jm.solve a few times, with limits on all the objectives but one."
    require_dense(flat.size + 1, flat.row_count + flat.trace.objectives.size, "jm.pareto", remedy)
    return flat


def _starts(flat: Flat, x0: Any) -> np.ndarray:
    if isinstance(x0, Front):
        x0 = [jax.tree.map(lambda leaf, i=i: leaf[i], x0.x) for i in range(len(x0))]
    return np.array([completed(flat, start) for start in distinct_starts(flat, x0)])
