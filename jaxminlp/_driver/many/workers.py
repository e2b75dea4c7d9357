"""The two ways in which one device works through scenarios, a short call at a time."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._driver.many.table import Rows, Table
from jaxminlp._kernels.compile import Clock
from jaxminlp._kernels.platforms import Batch, on_cpu
from jaxminlp._methods.base import Method
from jaxminlp._methods.hybrid.method import Hybrid
from jaxminlp._methods.hybrid.scenarios import refill
from jaxminlp._methods.hybrid.scenarios.job import Job
from jaxminlp._methods.steps import Record
from jaxminlp._methods.tiling import device_memory
from jaxminlp._model.arrays import Array

_LEAST_QUEUE = 256  # scenarios on the device; a CPU's lanes seldom need more in one call
_MOST_TOGETHER, _MEMORY_PER_STATE = 1024, 16  # whole searches in one call of an accelerator


class Found(NamedTuple):
    """What is known of some scenarios."""

    x: Array
    evaluations: Array
    is_optimal: Array
    is_empty: Array  # no point is feasible
    finished: Array


class Worker(Protocol):
    capacity: int  # the scenarios that it can be offered at once
    has_short_calls: bool

    @property
    def is_busy(self) -> bool: ...

    def advance(self, offered: np.ndarray, effort: int, drains: bool) -> tuple[int, Any, Found]:
        """How many of the offered scenarios it took; all that it worked on; and their state.

        Its time is in step with the ``effort``. Unless it ``drains``, it stops to ask for more.
        """


def worker_for(method: Method, table: Table, budget: Any, clock: Clock, share: int) -> Worker:
    """One for the default device, which will get about ``share`` scenarios."""
    if isinstance(method, Hybrid) and method._has_lane_for_each(table.flat):
        return LaneWorker(method, table, budget, clock, share)
    return WholeWorker(method, table, budget, clock, share)


def _found(records: Record, finished: Array) -> Found:
    bound, score = records.bound, records.score
    is_optimal = score.feasible & (bound >= score.fun) & (bound > -jnp.inf)
    return Found(records.x, records.evaluations, is_optimal, bound == jnp.inf, finished)


class LaneWorker:
    """Each lane searches one scenario. Those in mid-search stay on the device between calls."""

    has_short_calls = True

    def __init__(self, method: Hybrid, table: Table, budget: Any, clock: Clock, share: int) -> None:
        self._method, self._table, self._budget = method, table, budget
        kept, one = table.flat.trace.executables, table.rows(np.zeros(0, int), 1)

        def loop() -> refill.Refill:
            like = jax.eval_shape(self._job, one, budget, 0)
            return refill.Refill(like[0], method.convex, share)

        # A CPU's lanes are the same for any share, and an accelerator's for many.
        share = 0 if on_cpu() else 1 << (share - 1).bit_length()
        self._loop = clock.once(kept, (method, "lanes", share), loop)
        self._held, self.capacity = (
            np.full(self._loop.width, -1),
            max(self._loop.width, _LEAST_QUEUE),
        )
        self._lanes = jax.device_put(jax.tree.map(np.copy, self._loop.idle))
        jitted = jax.jit(self._advance, donate_argnums=0, keep_unused=True)
        args = (self._lanes, self._rows(np.zeros(0, int)), budget, np.zeros(3, np.int32))
        self._run = clock.executable(kept, (method, "search"), jitted, *args)

    @property
    def is_busy(self) -> bool:
        return bool(np.any(self._held >= 0))

    def advance(self, offered: np.ndarray, effort: int, drains: bool) -> tuple[int, Any, Found]:
        rows, order = self._rows(offered), np.array([len(offered), effort, drains], np.int32)
        self._lanes, news = self._run(self._lanes, rows, self._budget, order)
        (found, place, taken), width = jax.device_get(news), len(self._held)
        worked_on = np.append(np.flatnonzero(self._held >= 0), np.arange(width, taken))
        self._held = np.concatenate([rows.index, [-1]]).take(place, mode="clip")
        found = jax.tree.map(lambda leaf: leaf[worked_on], found)
        return int(taken) - width, rows.index[worked_on], found

    def _rows(self, offered: np.ndarray) -> Rows:
        """A row for each lane's own scenario, and then the queue."""
        index = np.append(np.maximum(self._held, 0), offered)
        return self._table.rows(index, len(self._held) + self.capacity)

    def _job(self, rows: Rows, budget: Any, place: Array) -> tuple[Job]:
        return (self._method._job(*self._table.scenario(rows, place), budget),)

    def _advance(self, lanes: refill.Lanes, rows: Rows, budget: Any, order: Array) -> Any:
        (count, steps, drains), width = order, np.int32(len(self._held))
        jobs = jax.vmap(self._job, (None, None, 0))(rows, budget, jnp.arange(len(rows.index)))
        leaves, structure = jax.tree.flatten(jobs)
        batch, queue = (
            Batch(structure, leaves, [True] * len(leaves), len(rows.index)),
            (width, width + count),
        )
        lanes, records, taken = self._loop.advance(batch, lanes, queue, steps, drains > 0)
        own_row = jnp.where(
            lanes.place == refill.NO_JOB, lanes.place, jnp.arange(width, dtype=np.int32)
        )
        return lanes._replace(place=own_row), (
            _found(records, records.finished),
            lanes.place,
            taken,
        )


class WholeWorker:
    """Each scenario gets a whole search: in turn on a CPU, and side by side on an accelerator."""

    is_busy = has_short_calls = False

    def __init__(self, method: Method, table: Table, budget: Any, clock: Clock, share: int) -> None:
        self._method, self._table, self._budget, self._in_turn = method, table, budget, on_cpu()
        self.capacity = _LEAST_QUEUE if self._in_turn else min(share, self._fitting())
        args = (table.rows(np.zeros(0, int), self.capacity), budget, np.int32(0))
        self._run = clock.executable(table.flat.trace.executables, method, self._advance, *args)

    def advance(self, offered: np.ndarray, effort: int, drains: bool) -> tuple[int, Any, Found]:
        taken = offered[:effort] if self._in_turn else offered
        rows = self._table.rows(taken, self.capacity)
        found = jax.device_get(self._run(rows, self._budget, np.int32(len(taken))))
        return len(taken), taken, jax.tree.map(lambda leaf: leaf[: len(taken)], found)

    def _fitting(self) -> int:
        rows = self._table.rows(np.zeros(0, int), 1)
        state = jax.eval_shape(lambda r: self._method._start(*self._table.scenario(r, 0)), rows)
        size = sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(state))
        return int(np.clip(device_memory() / (_MEMORY_PER_STATE * size), 1, _MOST_TOGETHER))

    def _advance(self, rows: Rows, budget: Any, count: Array) -> Found:
        @jax.jit
        def search(place: Array) -> Found:
            flat, words, starts = self._table.scenario(rows, place)
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            return _found(self._method._run(flat, key, starts, budget), np.True_)

        def one_more(place: Array, found: Found) -> Found:
            return jax.tree.map(lambda a, b: a.at[place].set(b), found, search(place))

        if not self._in_turn:
            return jax.vmap(search)(jnp.arange(self.capacity))
        shapes = search.eval_shape(count)
        blank = jax.tree.map(lambda a: jnp.zeros((self.capacity, *a.shape), a.dtype), shapes)
        return jax.lax.fori_loop(np.int32(0), count, one_more, blank)
