"""The two ways in which one device works through scenarios, a short call at a time."""

import functools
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
from jaxminlp._methods.steps import Record
from jaxminlp._methods.tiling import device_memory
from jaxminlp._model.arrays import Array
from jaxminlp._presolve.model import presolved

_LEAST_QUEUE = 256  # scenarios on the device; a CPU's lanes seldom need more in one call
_MOST_TOGETHER, _MEMORY_PER_STATE = 1024, 16  # whole searches in one call of an accelerator


class Found(NamedTuple):
    """What is known of some scenarios."""

    x: Array
    evaluations: Array
    is_proved: Array  # optimal if it is feasible, and else that no point is
    finished: Array


class Worker(Protocol):
    capacity: int  # the scenarios that it can be offered at once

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
    value = jnp.where(records.score.feasible, records.score.fun, jnp.inf)
    return Found(records.x, records.evaluations, records.bound >= value, finished)


class LaneWorker:
    """Each lane searches one scenario. Those in mid-search stay on the device between calls."""

    def __init__(self, method: Hybrid, table: Table, budget: Any, clock: Clock, share: int) -> None:
        self._method, self._table, self._budget = method, table, budget
        self._width = refill.kernel_for(presolved(table.flat, by_class=False), share).lanes
        self.capacity = max(self._width, _LEAST_QUEUE)
        self._held = np.full(self._width, -1)
        rows = self._rows(np.zeros(0, int))
        compiled = functools.partial(clock.executable, table.flat.trace.executables)
        name = ("lanes", method, self._width)
        self._lanes = compiled((*name, "idle"), self._idle, rows, budget)(rows, budget)
        jitted = jax.jit(self._advance, donate_argnums=0, keep_unused=True)
        self._run = compiled(name, jitted, self._lanes, rows, budget, np.zeros(3, np.int32))

    @property
    def is_busy(self) -> bool:
        return bool(np.any(self._held >= 0))

    def advance(self, offered: np.ndarray, effort: int, drains: bool) -> tuple[int, Any, Found]:
        rows, order = self._rows(offered), np.array([len(offered), effort, drains], np.int32)
        self._lanes, news = self._run(self._lanes, rows, self._budget, order)
        found, place, taken = jax.device_get(news)
        worked_on = np.append(np.flatnonzero(self._held >= 0), np.arange(self._width, taken))
        self._held = np.append(rows.index, -1)[place]
        found = jax.tree.map(lambda leaf: leaf[worked_on], found)
        return int(taken) - self._width, rows.index[worked_on], found

    def _rows(self, offered: np.ndarray) -> Rows:
        """A row for each lane's own scenario, and then the queue."""
        index = np.append(np.maximum(self._held, 0), offered)
        return self._table.rows(index, self._width + self.capacity)

    def _refill(self, rows: Rows, budget: Any) -> refill.Refill:
        def job(place: Array) -> tuple[Any]:
            return (self._method._job(*self._table.scenario(rows, place), budget),)

        leaves, structure = jax.tree.flatten(jax.vmap(job)(jnp.arange(len(rows.index))))
        jobs = Batch(structure, leaves, [True] * len(leaves), len(rows.index))
        return refill.Refill(jobs, self._method.convex, self._width)

    def _idle(self, rows: Rows, budget: Any) -> refill.Lanes:
        return self._refill(rows, budget).idle

    def _advance(self, lanes: refill.Lanes, rows: Rows, budget: Any, order: Array) -> Any:
        (count, steps, drains), first, none = order, np.int32(self._width), len(rows.index)
        loop = self._refill(rows, budget)
        lanes, records, taken = loop.advance(lanes, first, first + count, steps, drains > 0)
        own_row = jnp.where(lanes.place < none, np.arange(self._width, dtype=np.int32), none)
        return lanes._replace(place=own_row), (
            _found(records, records.finished),
            lanes.place,
            taken,
        )


class WholeWorker:
    """Each scenario gets a whole search: in turn on a CPU, and side by side on an accelerator."""

    is_busy = False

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
