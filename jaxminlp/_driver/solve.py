"""`solve`: check the options, then advance a search in chunks until there is a reason to stop.

What a default call does not need is imported where it is used, to keep its start short.
"""

import dataclasses
import functools
import os
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from jaxminlp._driver.checker import SolutionChecker
from jaxminlp._driver.devices import DeviceMesh
from jaxminlp._driver.interrupts import (
    LAST_GRACE,
    STEP_GRACE,
    InterruptibleClock,
    Interrupts,
    has_unfinished_work,
)
from jaxminlp._driver.report import is_watched, warn
from jaxminlp._driver.result import Result, Stop, result_of
from jaxminlp._driver.scale import fits_float32, small_rows_warning
from jaxminlp._driver.solution_pool import SolutionPool
from jaxminlp._driver.state import RunState
from jaxminlp._limits import require_dense
from jaxminlp._methods import fields
from jaxminlp._methods.base import Method
from jaxminlp._methods.registry import method_of
from jaxminlp._methods.search import DEFAULT_GAP, Allowance, Search, Setting
from jaxminlp._methods.tiling import require_small
from jaxminlp._model.arrays import under_transformation
from jaxminlp._model.precision import at_present_precision, exact_products, fresh_constants
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.starts import distinct_starts
from jaxminlp._options import with_known_options

if TYPE_CHECKING:
    from jaxminlp._driver.checkpoint import Checkpoint
    from jaxminlp._driver.islands import Islands

_T = TypeVar("_T")
CHUNK_SECONDS = 0.2  # the longest that a signal, a callback or the progress line has to wait


def _function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} is {value!r}, but must be a function of one argument.")
    return value


@dataclasses.dataclass(frozen=True)
class _Options(fields.Checked):
    """Those of `solve`. The limits count the whole run, across resumptions."""

    method: Method
    precision: str
    seed: int = fields.count(0, least=0)
    solutions: int = fields.count(1)
    time_limit: float | None = fields.number(None, closed=True)
    max_evaluations: float | None = fields.number(None, closed=True)
    target: float | None = fields.number(None, -np.inf, closed=True)  # in the user's sense
    gap: float = fields.number(DEFAULT_GAP, closed=True)
    distinct: Callable | None = fields.option(None, _function)
    callback: Callable | None = fields.option(None, _function)

    @property
    def seconds(self) -> float:
        return np.inf if self.time_limit is None else self.time_limit

    @property
    def evaluations(self) -> float:
        return np.inf if self.max_evaluations is None else float(np.floor(self.max_evaluations))


@with_known_options
def solve(
    problem: Problem,
    method: Method | str | None = None,
    *,
    seed: int = 0,
    x0: Any = None,
    time_limit: float | None = None,
    max_evaluations: float | None = None,
    target: float | None = None,
    gap: float = DEFAULT_GAP,
    tolerance: Any = 1e-6,
    solutions: int = 1,
    distinct: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    precision: str = "float64",
) -> Result:
    """Search for the global optimum of a problem, in float64.

    With no limit the run stops on a proof, or when the search has stalled and no proof is near.
    With one it goes on until that limit, the target or a proof. Ctrl-C or SIGTERM
    returns the best point so far.

    Args:
        problem: the model.
        method: a method or its name; the hybrid by default.
        seed: the same seed, machine and ``max_evaluations`` give the same result.
        x0: a point, a partial point, an earlier answer, or a list of these.
        time_limit: seconds of search; compilation is timed apart.
        max_evaluations: points at which the model may be used; one step may pass it, unless the
            model has a black box.
        target: stop once a feasible point is at least this good.
        gap: the relative distance from ``fun`` to ``bound`` at or below which it is optimal.
        tolerance: the violation allowed, as one number or as numbers by constraint name.
        solutions: how many distinct local optima to keep.
        distinct: maps ``x`` to a key; the best solution for each key is kept.
        progress: show progress on standard error; by default, in a terminal or notebook.
        callback: gets the result so far between chunks, and stops the run by returning true.
        checkpoint: a file to save the run in, and to resume from if it exists.
        devices: the JAX devices to search on, an island each: a list, a Mesh, a count or "all".
        precision: with ``"float32"``, search in that and finish the best points in float64.
    """
    if under_transformation():
        raise TypeError(
            "jm.solve was called under a JAX transformation, but it uses the clock and the host. "
            "Use jm.run(problem, key), which works under jit, vmap, scan and grad."
        )
    if precision not in ("float64", "float32"):
        raise ValueError(f'precision is {precision!r}. Use "float64" or "float32".')
    if progress not in (None, True, False):
        raise TypeError(f"progress is {progress!r}. Use True, False, or None to decide by itself.")
    limits = (time_limit, max_evaluations, target, gap)
    options = _Options(method_of(method), precision, seed, solutions, *limits, distinct, callback)
    run = _Run(problem, options, devices)
    with ExitStack() as stack:
        stack.enter_context(fresh_constants())
        stack.enter_context(exact_products())
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(run.interrupts.caught())
        if run.mesh.devices:
            stack.enter_context(jax.default_device(run.mesh.devices[run.mesh.local[0]]))
        if run.mesh.leads and (is_watched() if progress is None else progress):
            from jaxminlp._driver.progress import ProgressLine

            run.show = ProgressLine(run.clock, options.seconds, options.evaluations).show
            stack.callback(run.show, "failed", is_last=True)
        run.set_up(x0, tolerance, checkpoint)
        return run.to_the_end()


class _Run:
    """One call of `solve`."""

    state: RunState

    def __init__(self, problem: Problem, options: _Options, devices: Any) -> None:
        self.problem, self.options = problem, options
        self.callback = options.callback and at_present_precision(options.callback)
        self.interrupts = Interrupts()
        self.clock = InterruptibleClock(self.interrupts)
        self.mesh = DeviceMesh(devices, self.clock)
        self.show: Callable[..., None] = lambda *_, **__: None
        self.checkpoint: Checkpoint | None = None
        self.search: Search | None = None
        self.islands: Islands | None = None  # the search, if it is of that kind
        self._has_black_box = False
        self.is_ending = False  # the callback has asked to stop, or the loop is over

    def set_up(self, x0: Any, tolerance: Any, path: Any) -> None:
        """Trace the model, and fill the run state from the starts or from a checkpoint."""
        options = self.options
        self.mesh.poll(None)  # no process reads a checkpoint that an earlier call still writes
        if path is not None:
            from jaxminlp._driver.checkpoint import Checkpoint

            self.checkpoint = Checkpoint(path, is_writer=self.mesh.leads)
        self.clock.while_compiling = functools.partial(self.show, "compiling")
        self.show("compiling")
        check = self._black_box_checker(x0, tolerance)
        if check is None:
            with self.clock.compiling():
                check = self._cuttable(lambda: self._checker(tolerance), LAST_GRACE)
        starts = distinct_starts(check.flat, x0)
        if check.cache is not None:  # its budget is kept exactly
            starts = starts[: int(min(options.evaluations, len(starts)))]
        pool = SolutionPool(check, options.solutions, options.distinct)
        if options.precision == "float32":
            require_small(check.flat, 'The finish of a search with precision="float32"')
        if options.precision == "float32" and not fits_float32(check):
            warn("The model's numbers are too large or small for float32, so float64 is used.")
            self.options = options = dataclasses.replace(options, precision="float64")
        is_vouched = getattr(options.method, "convex", False)
        self.state = RunState(check, pool, options.gap, is_vouched=is_vouched)
        if self.checkpoint is None:
            self.state.begin(starts)
        else:
            self.checkpoint.open(self.state, starts, self._search_options())
        if self.mesh.is_spread:
            self._require_agreement()
        if self.checkpoint is not None:
            self.checkpoint.save(self.state, is_first=True)
        self.clock.while_compiling = self._while_compiling

    def _checker(self, tolerance: Any) -> SolutionChecker:
        check = SolutionChecker(flatten(self.problem, tolerance), self.clock)
        self.options.method._check(check.flat)
        check(check.flat.centre())  # which compiles
        return check

    def _cuttable(self, step: Callable[[], _T], grace: float | None = None) -> _T:
        """Other processes would wait for this one for ever, and a black box has its own rule."""
        if self.mesh.is_spread or self._has_black_box:
            return step()
        # A first point is owed whatever the limit.
        seconds = self.options.seconds if hasattr(self, "state") else np.inf
        grace = STEP_GRACE if grace is None else grace
        return self.interrupts.cuttable(step, grace, lambda: seconds - self.clock.search_seconds)

    def to_the_end(self) -> Result:
        """The loop. Whatever ends it, the best point is saved and reaches the caller."""
        state, stop = self.state, None
        try:
            while (stop := self._reason_to_stop()) is None:
                search = self.search = self.search or self._resumed_search()
                state.update(self._cuttable(functools.partial(search.advance, self._allowance())))
                if state.is_scale_outdated:
                    self._rescale()
                self.show("searching", state)
                self._call_back()
            self.is_ending = True
            self._snapshot()
        except KeyboardInterrupt:
            # The search was cut off in mid-step, so its last snapshot has to serve.
            is_late = self.clock.search_seconds >= self.options.seconds
            is_late &= not self.interrupts.requested
            stop = (stop or Stop.TIME_LIMIT) if is_late else Stop.INTERRUPTED
            self._abandon()
            trace = state.flat.trace
            state.check.is_blocked = trace.expressions is None and has_unfinished_work()
            if self.interrupts.has_cut and not self._has_black_box:
                trace.forget()
        except Exception as error:
            self._abandon()
            error.result = self._result(Stop.INTERRUPTED)  # type: ignore[attr-defined]
            error.add_note("The best point so far is in the `result` attribute of this error.")
            raise
        finally:
            if self.search is not None:
                self.search.stop()
        return self._result(stop)

    def _reason_to_stop(self) -> Stop | None:
        """The first reason that any process has; if there is none, save when any is due to."""
        state, options, checkpoint = self.state, self.options, self.checkpoint
        is_halted = state.cache is not None and state.cache.halted
        has_budget = options.max_evaluations is not None
        on_target = options.target is not None and state.reaches(self._target)
        # The order in which islands report depends on the clock, so a run that must be
        # repeatable ends only where they are in step.
        reasons = {
            Stop.INTERRUPTED: self.interrupts.requested or self.is_ending or is_halted,
            Stop.TARGET: on_target and (state.in_step or not has_budget),
            Stop.EXHAUSTED: state.in_step and (state.exhausted or state.unbounded),
            Stop.EVALUATION_LIMIT: state.in_step and state.evaluations >= options.evaluations,
            Stop.TIME_LIMIT: self.clock.search_seconds >= options.seconds,
            Stop.STALLED: state.stalled and options.time_limit is None and not has_budget,
        }
        votes = self.mesh.poll(
            list(map(bool, [*reasons.values(), checkpoint and checkpoint.is_due]))
        )
        *holding, is_due = map(any, zip(*votes, strict=True))
        stop = next((stop for stop, holds in zip(reasons, holding, strict=True) if holds), None)
        if stop is None and is_due and checkpoint is not None:
            self._snapshot()
            checkpoint.save(state)
        return stop

    @property
    def _target(self) -> float:
        """For the objective as minimised."""
        target = self.options.target
        return -np.inf if target is None else self.state.flat.trace.sign * target

    def _allowance(self) -> Allowance:
        return Allowance(
            evaluations=self.options.evaluations - self.state.origin.evaluations,
            target=max(self._target, self.state.floor),
            seconds=min(CHUNK_SECONDS, (self.options.seconds - self.clock.search_seconds) / 2),
            cutoff=self.state.pool.cutoff,
        )

    def _resumed_search(self) -> Search:
        search, checkpoint = self._cuttable(self._new_search), self.checkpoint
        if checkpoint is None or not checkpoint.snapshot:
            return search
        with suppress(KeyError, ValueError):
            self._cuttable(lambda: search.restore(checkpoint.snapshot))
            return search
        checkpoint.begin_again(self.state, self.state.origin.starts[:0])
        return self._cuttable(self._new_search)

    def _new_search(self) -> Search:
        state, options = self.state, self.options
        setting = state.setting(options.seed)
        if state.cache is not None:
            from jaxminlp._methods.black_box.search import BlackBoxSearch

            return BlackBoxSearch(setting, state.cache)
        make: Callable[[Setting], Search] = options.method._search
        if options.precision == "float32":
            from jaxminlp._driver.float32 import Float32Search

            with self.clock.compiling(), jax.enable_x64(False):
                flat = flatten(self.problem)
            make = functools.partial(Float32Search, make, flat, options.solutions)
        if len(self.mesh.devices) > 1:
            from jaxminlp._driver.islands import Islands

            has_budget, is_timed = options.evaluations < np.inf, options.time_limit is not None
            # Without a budget, a run that the clock or the target may end does not repeat anyway.
            is_race = (is_timed or options.target is not None) and not has_budget
            self.islands = Islands(
                make,
                setting,
                self.mesh,
                repeats=not is_race or self.checkpoint is not None,
                ends_on_stall=not is_timed and options.max_evaluations is None,
            )
            return self.islands
        return make(setting)

    def _rescale(self) -> None:
        assert self.search is not None
        self.search.stop()
        self.search = self.islands = None
        self.state.begin_rescaled()
        if self.checkpoint is not None:
            self.checkpoint.keep(self.state, {})

    def _call_back(self) -> None:
        if self.callback is None:
            return
        result = result_of(self.state, None)
        try:
            self.is_ending = bool(self.callback(result))
        except KeyboardInterrupt:
            self.is_ending = True
        except Exception as error:
            warn(f"The callback raised {error!r}. The run goes on without it.")
            self.callback = None

    def _snapshot(self) -> None:
        """Get from the search what would be lost with it."""
        if self.islands is not None:
            self.state.update(
                self._cuttable(self.islands.pause)._replace(stalled=self.state.stalled)
            )
        if self.search is not None:
            if self.checkpoint is not None:
                self.checkpoint.keep(self.state, self.search.snapshot())
            self.state.keep_unreported(self._cuttable(self.search.unreported_optima, LAST_GRACE))

    def _abandon(self) -> None:
        """Take in what islands have found since their last report, and wait for nothing."""
        if self.islands is not None:
            self.state.update(self.islands.abandon())

    def _while_compiling(self) -> None:
        self.show("compiling", self.state)
        if len(self.mesh.devices) > 1 or self.is_ending:  # an island can do nothing alone
            return
        if self.interrupts.requested:
            raise KeyboardInterrupt
        if self.checkpoint is not None and self.checkpoint.is_due:
            self.checkpoint.save(self.state)

    def _result(self, stop: Stop) -> Result:
        state = self.state
        if self.checkpoint is not None:
            self.checkpoint.save(state)
        state.close()
        self.show(stop.replace("_", " "), state, is_last=True)
        if state.cache is not None and state.cache.breakdown:
            warn(f"The run has stopped, because the executor is broken: {state.cache.breakdown}.")
        if warning := small_rows_warning(state.check, state.best):
            warn(warning)
        return result_of(state, stop, warning)

    def _black_box_checker(self, x0: Any, tolerance: Any) -> SolutionChecker | None:
        """None for a model without a black box."""
        if "jaxminlp._model.black_box" not in sys.modules:  # so nobody has made one
            return None
        from jaxminlp._methods.black_box import first_calls
        from jaxminlp._methods.black_box.cache import EvaluationCache
        from jaxminlp._model.black_box import calls_in

        options, known = self.options, self.checkpoint.box_returns if self.checkpoint else []
        with self.clock.compiling():
            traced = functools.partial(first_calls.traced, self.problem, tolerance, known)
            flat = self._cuttable(traced, LAST_GRACE)
        if flat is not None and not calls_in(flat.trace):
            return None
        if options.evaluations == 0:
            raise ValueError("max_evaluations is 0, but a result needs one call. Give 1 or more.")
        if not isinstance(options.method, type(method_of(None))):
            raise ValueError(
                f"{type(options.method).__name__} runs compiled, so it cannot call a jm.black_box. "
                "Leave method out: the default then searches without derivatives."
            )
        if len(self.mesh.devices) > 1 or options.precision != "float64":
            raise ValueError(
                "A jm.black_box runs on the host, so devices and precision cannot speed it up. "
                "Leave them out, and give jm.black_box an executor."
            )
        layout = self.problem._model.layout
        require_dense(layout.size, 0, "The search for a jm.black_box", "Use fewer variables.")
        self._has_black_box = True
        self.interrupts.is_urgent = lambda: True  # a call may take hours
        budget = options.evaluations
        tried = first_calls.make(self.problem, x0, options.seed, budget) if flat is None else []
        flat = flatten(self.problem, tolerance)
        cache = EvaluationCache(flat, self.clock, tried)
        self.interrupts.is_urgent = lambda: cache.is_waiting
        return SolutionChecker(flat, self.clock, cache)

    def _search_options(self) -> str:
        """The same text in every process that would walk the same path."""
        options, islands = self.options, max(1, len(self.mesh.devices))
        method = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(options.method))
        path = (method, options.seed, options.solutions > 1, options.precision, islands)
        return repr(path if options.gap == DEFAULT_GAP else (*path, options.gap))

    def _require_agreement(self) -> None:
        from jaxminlp._driver.checkpoint import digest, identity_of

        state, options, solutions = self.state, self.options, self.options.solutions
        parts = {
            "problems": [identity_of(state.check)["digests"]],
            "options": [self._search_options(), options.evaluations, options.target, solutions],
            "starts or checkpoints": [not self.checkpoint, state.evaluations, state.origin.starts],
        }
        for name, values in parts.items():
            if len(set(self.mesh.poll(digest(*values)))) > 1:
                raise ValueError(
                    f"The processes were given different {name}. Make the same call on each, with "
                    "any checkpoint in a folder that they all share."
                )
