"""The host search of a method that is one compiled step: run it in chunks, and restart it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.record import Record, Report
from jaxminlp._methods.search import (
    Allowance,
    Pace,
    Progress,
    Setting,
    from_arrays,
    key_of,
    seed_words,
    to_arrays,
)
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import better

_LOG_ROWS = 32  # improvements that a chunk can hold; it ends early when they are used up


class Stepper(Protocol):
    def __hash__(self) -> int: ...
    def _start(self, flat: Flat, key: Array, starts: Array) -> Any: ...
    def _advance(self, flat: Flat, state: Any, key: Array) -> tuple[Any, Report]: ...
    def _optima(self, flat: Flat, state: Any) -> Array: ...


class _Chunk(NamedTuple):
    state: Any
    record: Record
    step: Array
    finished: Array
    log: Array  # (_LOG_ROWS, n + 1): each improvement, then the count when it was found
    logged: Array


def _begin(method: Stepper, flat: Flat, words: Array, starts: Array) -> Any:
    return method._start(flat, key_of(words), starts)


def _run_chunk(
    method: Stepper, flat: Flat, state: Any, record: Record, words: Array, limits: Array
) -> _Chunk:
    first_step, last_step, evaluations, target = limits

    def goes_on(chunk: _Chunk) -> Array:
        reached = chunk.record.score.feasible & (chunk.record.score.fun <= target)
        allowed = (chunk.step < last_step) & (chunk.record.evaluations < evaluations) & ~reached
        return (chunk.step == first_step) | (allowed & ~chunk.finished & (chunk.logged < _LOG_ROWS))

    def one_step(chunk: _Chunk) -> _Chunk:
        key = jax.random.fold_in(key_of(words), chunk.step.astype(jnp.uint32))
        state, report = method._advance(flat, chunk.state, key)
        record = chunk.record.updated(report)
        log = chunk.log.at[chunk.logged].set(jnp.append(record.x, record.evaluations))
        logged = chunk.logged + better(report.score, chunk.record.score)
        return _Chunk(state, record, chunk.step + 1, jnp.asarray(report.finished), log, logged)

    log = jnp.zeros((_LOG_ROWS, flat.size + 1), flat.dtype)
    first = _Chunk(state, record, first_step, jnp.asarray(False), log, jnp.int32(0))
    return jax.lax.while_loop(goes_on, one_step, first)


class ChunkedSearch:
    """Implements `Search` over a method's ``_start`` and ``_advance``."""

    def __init__(self, method: Stepper, setting: Setting) -> None:
        self._method, self._setting = method, setting
        self._flat = jax.device_put(setting.flat)
        zero = np.zeros((), setting.flat.dtype)
        self._record = Record(setting.best, setting.best_score, zero, zero)
        self._state: Any = None
        self._restarts = self._step = 0
        self._migrants = np.full_like(setting.starts, np.nan)
        self._pace = Pace()

    def _executable(self, function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
        cache = self._setting.flat.trace.executables
        bound = functools.partial(function, self._method)
        return self._setting.clock.executable(cache, (function, self._method), bound, *args)

    def _fresh_state(self) -> Any:
        # Every second restart ignores the migrants, or all islands would end in one basin.
        starts = self._migrants if self._restarts else self._setting.starts
        if self._restarts % 2 == 1:
            starts = np.full_like(starts, np.nan)
        args = (self._flat, seed_words(self._setting.seed, 2 * self._restarts), starts)
        return self._executable(_begin, *args)(*args)

    def advance(self, allowance: Allowance) -> Progress:
        if self._state is None:
            self._state, self._step = self._fresh_state(), 0
        last_step = self._step + self._pace.steps(allowance.seconds)
        limits = np.array([self._step, last_step, allowance.evaluations, allowance.target], float)
        words = seed_words(self._setting.seed, 2 * self._restarts + 1)
        args = (self._flat, self._state, self._record, words, limits)
        run_chunk = self._executable(_run_chunk, *args)
        began = self._setting.clock.search_seconds
        chunk = run_chunk(*args)
        step, log = int(chunk.step), np.asarray(chunk.log)[: int(chunk.logged)]
        self._pace.observe(step - self._step, self._setting.clock.search_seconds - began)
        self._state, self._record, self._step = chunk.state, chunk.record, step
        optima: Sequence[np.ndarray] = ()
        if chunk.finished:
            optima = self.unreported_optima()
            self._state, self._restarts = None, self._restarts + 1
        improvements = [(row[:-1], float(row[-1])) for row in log]
        return Progress(float(self._record.evaluations), improvements, optima, bool(chunk.finished))

    def adopt(self, points: np.ndarray) -> None:
        """Keep migrants to start from; the state of a running population is the method's own."""
        kept = points[: len(self._migrants)]
        self._migrants = np.full_like(self._migrants, np.nan)
        self._migrants[: len(kept)] = kept

    def unreported_optima(self) -> Sequence[np.ndarray]:
        if self._state is None or not self._setting.wants_optima:
            return ()
        args = (self._flat, self._state)
        return list(np.asarray(self._executable(type(self._method)._optima, *args)(*args)))

    def snapshot(self) -> dict[str, np.ndarray]:
        return to_arrays(self._outer_state(), "outer") | to_arrays(self._state, "state")

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        record, migrants, position = from_arrays(self._outer_state(), arrays, "outer")
        restarts, step, running = position.tolist()
        self._state = from_arrays(self._fresh_state(), arrays, "state") if running else None
        self._record, self._migrants, self._restarts, self._step = record, migrants, restarts, step

    def _outer_state(self) -> tuple[Record, np.ndarray, np.ndarray]:
        position = np.array([self._restarts, self._step, self._state is not None])
        return self._record, self._migrants, position
