"""The host search of a method that is one compiled step: run it in chunks, and restart it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.search import (
    Allowance,
    Pace,
    Progress,
    Search,
    Setting,
    from_arrays,
    key_of,
    seed_words,
    to_arrays,
)
from jaxminlp._methods.steps import Record, Report, record_at, take_steps
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import better

_LOG_ROWS = 32  # improvements that a chunk can hold; it ends early when they are used up


class Stepper(Protocol):
    def __hash__(self) -> int: ...
    def _start(self, flat: Flat, key: Array, starts: Array) -> Any: ...
    def _advance(self, flat: Flat, state: Any, key: Array) -> tuple[Any, Report]: ...
    def _optima(self, flat: Flat, state: Any) -> Array: ...


class _Log(NamedTuple):
    """Each improvement of a chunk, and the count when it was found."""

    points: Array  # (_LOG_ROWS, n)
    evaluations: Array
    length: Array


class _Limits(NamedTuple):
    steps: Array
    evaluations: Array
    target: Array


def _begin(method: Stepper, flat: Flat, words: Array, starts: Array) -> Any:
    return method._start(flat, key_of(words), starts)


def _run_chunk(
    method: Stepper, flat: Flat, state: Any, first: Record, words: Array, limits: _Limits
) -> tuple[tuple[Any, _Log], Record]:
    def goes_on(carry: tuple[Any, _Log], record: Record) -> Array:
        reached = record.score.feasible & (record.score.fun <= limits.target)
        allowed = (record.steps < limits.steps) & (record.evaluations < limits.evaluations)
        return (record.steps == first.steps) | (allowed & ~reached & (carry[1].length < _LOG_ROWS))

    def advance(carry: tuple[Any, _Log], record: Record) -> tuple[tuple[Any, _Log], Report]:
        state, report = method._advance(
            flat, carry[0], jax.random.fold_in(key_of(words), record.steps)
        )
        points, counts, length = carry[1]
        points = points.at[length].set(report.x)
        counts = counts.at[length].set(record.updated(report).evaluations)
        return (state, _Log(points, counts, length + better(report.score, record.score))), report

    points = jnp.zeros((_LOG_ROWS, flat.size), flat.dtype)
    return take_steps(advance, goes_on, (state, _Log(points, points[:, 0], jnp.int32(0))), first)


class ChunkedSearch(Search):
    """Implements `Search` over a method's ``_start`` and ``_advance``."""

    def __init__(self, method: Stepper, setting: Setting) -> None:
        self._method, self._setting = method, setting
        self._flat = jax.device_put(setting.flat)
        self._record = record_at(setting.best.astype(setting.flat.dtype), setting.best_score)
        self._state: Any = None
        self._restarts = 0
        self._migrants = np.full_like(setting.starts, np.nan)
        self._pace = Pace()

    def _prepared(self, function: Callable[..., Any], *args: Any) -> Callable[[], Any]:
        """A call of one of the method's functions, compiled."""
        cache, clock = self._setting.flat.trace.executables, self._setting.clock
        bound = functools.partial(function, self._method)
        run = clock.executable(cache, (function, self._method), bound, *args)
        return lambda: clock.blocking(lambda: jax.block_until_ready(run(*args)))

    def _fresh_state(self) -> Any:
        # Every second restart ignores the migrants, or all islands would end in one basin.
        starts = self._migrants if self._restarts else self._setting.starts
        if self._restarts % 2 == 1:
            starts = np.full_like(starts, np.nan)
        args = (self._flat, seed_words(self._setting.seed, 2 * self._restarts), starts)
        return self._prepared(_begin, *args)()

    def advance(self, allowance: Allowance) -> Progress:
        if self._state is None:
            self._state = self._fresh_state()
            self._record = self._record._replace(steps=np.uint32(0))
        first_step, clock = int(self._record.steps), self._setting.clock
        last_step = first_step + self._pace.steps(allowance.seconds)
        limits = _Limits(*np.array([last_step, allowance.evaluations, allowance.target], float))
        words = seed_words(self._setting.seed, 2 * self._restarts + 1)
        args = (self._flat, self._state, self._record, words, limits)
        run_chunk, began = self._prepared(_run_chunk, *args), clock.search_seconds
        (self._state, log), record = run_chunk()
        log, self._record = jax.tree.map(np.asarray, (log, record))
        self._pace.observe(int(record.steps) - first_step, clock.search_seconds - began)
        optima: Sequence[np.ndarray] = ()
        if record.finished:
            optima = self.unreported_optima()
            self._state, self._restarts = None, self._restarts + 1
        improvements = list(zip(log.points, log.evaluations.tolist(), strict=True))[: log.length]
        progress = Progress(float(record.evaluations), improvements, optima, bool(record.finished))
        return self._with_proof(progress) if record.bound > -np.inf else progress

    def _with_proof(self, progress: Progress) -> Progress:
        """After a step has seen the last point. A batch rounds otherwise than the checker."""
        bound, best = float(self._record.bound), self._setting.check(self._record.x)
        is_met = best.score.feasible and math.isclose(bound, best.fun)
        return progress._replace(stalled=False, exhausted=True, bound=best.fun if is_met else bound)

    def adopt(self, points: np.ndarray) -> None:
        """Keep migrants to start from; the state of a running population is the method's own."""
        kept = points[: len(self._migrants)]
        self._migrants = np.full_like(self._migrants, np.nan)
        self._migrants[: len(kept)] = kept

    def unreported_optima(self) -> Sequence[np.ndarray]:
        if self._state is None or not self._setting.wants_optima:
            return ()
        args = (self._flat, self._state)
        return list(np.asarray(self._prepared(type(self._method)._optima, *args)()))

    def snapshot(self) -> dict[str, np.ndarray]:
        return to_arrays(self._outer_state(), "outer") | to_arrays(self._state, "state")

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        record, migrants, restarts, is_running = from_arrays(self._outer_state(), arrays, "outer")
        self._state = from_arrays(self._fresh_state(), arrays, "state") if is_running else None
        self._record, self._migrants, self._restarts = record, migrants, int(restarts)

    def _outer_state(self) -> tuple[Any, ...]:
        return (
            self._record,
            self._migrants,
            np.array(self._restarts),
            np.array(self._state is not None),
        )
