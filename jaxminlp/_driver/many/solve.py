"""`solve_many`: check the options, then hand scenarios to the workers until none is left."""

import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.devices import DeviceMesh
from jaxminlp._driver.interrupts import (
    LAST_GRACE,
    POLL_SECONDS,
    InterruptibleClock,
    Interrupts,
    submit,
)
from jaxminlp._driver.many.answers import Answers, Solutions
from jaxminlp._driver.many.table import Table
from jaxminlp._driver.many.workers import Found, Worker, worker_for
from jaxminlp._driver.report import is_watched, warn
from jaxminlp._driver.solve import CHUNK_SECONDS
from jaxminlp._kernels.compile import Clock
from jaxminlp._kernels.platforms import device_is_cpu
from jaxminlp._methods.base import Method
from jaxminlp._methods.registry import method_of
from jaxminlp._model.arrays import under_transformation
from jaxminlp._model.precision import precision
from jaxminlp._model.problem import Problem
from jaxminlp._options import require_count, require_within, with_known_options

_LEAST_PER_THREAD = 64  # scenarios; fewer would leave its lanes half empty


@with_known_options
def solve_many(
    problem: Problem,
    params: Any,
    method: Method | str | None = None,
    *,
    seed: int = 0,
    x0: Any = None,
    time_limit: float | None = None,
    max_evaluations: float | None = None,
    tolerance: Any = 1e-6,
    progress: bool | None = None,
    devices: Any = None,
) -> Solutions:
    """Solve a problem once for each entry along the leading axis of ``params``, in float64.

    Ctrl-C or SIGTERM, like the time limit, returns the best points so far, with a warning.

    Args:
        problem: the model, declared with the params of one scenario.
        params: a pytree like those, with a leading axis on every leaf.
        method: a method or its name; the hybrid by default.
        seed: with a scenario's index, it fixes that scenario's answer.
        x0: a start for all, as in `solve`; or one for each, such as an earlier answer.
        time_limit: seconds of search for all scenarios together; compilation is not counted.
        max_evaluations: the budget of each scenario, as in `run`.
        tolerance: the violation allowed, as one number or as numbers by constraint name.
        progress: show a bar on standard error; by default, in a terminal or notebook.
        devices: JAX devices of this process: a list, a Mesh, a count or "all". By default it uses
            the default device, and all the cores of a CPU.

    Returns:
        A `Solution` of NumPy arrays with that leading axis, and a ``status`` for each scenario.
    """
    if under_transformation():
        raise TypeError(
            "jm.solve_many was called under a JAX transformation, but it runs from the host. "
            "Use jax.vmap of jm.run, which works under jit, scan and grad."
        )
    chosen = method_of(method)
    require_count("seed", seed, least=0)
    if time_limit is not None:
        require_within("time_limit", time_limit, 0, closed=True)
    if max_evaluations is not None:
        require_within("max_evaluations", max_evaluations, 0)
    if progress not in (None, True, False):
        raise TypeError(f"progress is {progress!r}. Use True, False, or None to decide by itself.")
    interrupts = Interrupts()
    clock = InterruptibleClock(interrupts)
    mesh = DeviceMesh(devices, clock)
    if mesh.is_spread:
        raise ValueError(
            "devices holds devices of other processes, which solve_many does not use. Give "
            "jax.local_devices(), and give each process its own part of params."
        )
    first = mesh.devices[0] if mesh.devices else jax.default_device.value or jax.local_devices()[0]
    with precision(True), jax.default_device(first):
        table = Table(problem, params, x0, tolerance, seed)
        chosen._check(table.flat)
        budget = None if max_evaluations is None else np.float64(max_evaluations)
        places = _places(mesh.devices, table.size)
        share = -(-table.size // len(places))
        workers = []
        for device in places:
            with jax.default_device(device):
                workers.append(worker_for(chosen, table, budget, clock, share))
        queue = _Queue(table, clock, interrupts, len(workers), time_limit)
        # A first signal that comes after the search must not throw its points away.
        with interrupts.caught():
            queue.run(workers, is_watched() if progress is None else progress)
            solutions = queue.answers.of(queue.cuttable)
        if interrupts.has_cut:
            table.flat.trace.forget()
        return solutions


def _places(devices: list[Any], scenarios: int) -> list[Any]:
    """The device of each worker. Threads on one CPU device share its compiled code."""
    if not device_is_cpu():
        return devices or [jax.default_device.value]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = len(devices) or min(cores or 1, -(-scenarios // _LEAST_PER_THREAD))
    return [jax.default_device.value] * threads


class _Queue:
    """The scenarios that no worker has taken yet, and what has been found for all."""

    def __init__(
        self, table: Table, clock: Clock, interrupts: Interrupts, workers: int, limit: float | None
    ) -> None:
        x, count = np.zeros((table.size, table.flat.size)), np.zeros(table.size)
        self.found = Found(x, count, *np.zeros((3, table.size), bool))
        self.answers = Answers(table, clock, self.found)
        self._size, self._workers, self._next = table.size, workers, 0
        self._clock, self.interrupts, self._lock = clock, interrupts, threading.Lock()
        self._deadline = clock.search_seconds + (np.inf if limit is None else float(limit))
        self._has_ended = False

    def cuttable(self, step: Callable[[], Any]) -> Any:
        return self.interrupts.cuttable(step, LAST_GRACE, self._seconds_left)

    def _seconds_left(self) -> float:
        return self._deadline - self._clock.search_seconds

    def run(self, workers: list[Worker], shows_progress: bool) -> None:
        def watch() -> None:
            waiting = {submit(pool, self._work, worker) for worker in workers}
            while waiting and self.interrupts.lateness <= 0:
                done, waiting = wait(waiting, POLL_SECONDS)
                for job in done:
                    job.result()
                if shows_progress:
                    bar.update(int(self.found.finished.sum()) - bar.n)

        with ExitStack() as stack:
            if shows_progress:
                from tqdm import tqdm

                bar = stack.enter_context(tqdm(total=self._size, unit="scenario", file=sys.stderr))
            pool = ThreadPoolExecutor(len(workers), "jaxminlp-worker")
            stack.callback(pool.shutdown, wait=False)
            stack.callback(setattr, self, "_has_ended", True)
            stack.enter_context(suppress(KeyboardInterrupt))
            self.cuttable(watch)
        if left := int(np.sum(~self.found.finished)):
            cause = "was interrupted" if self.interrupts.requested else "reached its time_limit"
            warn(
                f"solve_many {cause} with {left:,} of {self._size:,} scenarios unfinished. They "
                "hold their best points so far, and evaluations is 0 for those that never began."
            )

    def _work(self, worker: Worker) -> None:
        offered = due = index = np.zeros(0, int)
        effort, answers, finished = 1, self.answers, self.found.finished
        while not (self.interrupts.requested or self._has_ended) and self._seconds_left() > 0:
            began = time.perf_counter()
            offered = np.append(offered, self._take(worker.capacity, len(offered)))
            if not len(offered) and not worker.is_busy:
                break
            taken, index, found = worker.advance(offered, effort, self._next == self._size)
            if self._has_ended:
                return
            speed_up = min(CHUNK_SECONDS, self._seconds_left()) / (time.perf_counter() - began)
            effort = int(np.clip(effort * speed_up, 1, min(2 * effort, 2**20)))
            offered = offered[taken:]
            for whole, part in zip(self.found, found, strict=True):
                whole[index] = part
            # The run may end within a long call, so nothing waits for the end of one.
            if answers.is_slow:
                answers.enter(index, with_multipliers=False)
            due = np.append(due, index[finished[index]])
            count = len(due) - len(due) % answers.tile * worker.has_short_calls
            answers.enter(due[:count], with_multipliers=True)
            due = due[count:]
        unfinished = index[~finished[index]] if not answers.is_slow else index[:0]
        answers.enter(np.append(due, unfinished), with_multipliers=True)

    def _take(self, capacity: int, held: int) -> np.ndarray:
        """Towards the end a worker leaves the others their share."""
        with self._lock:
            first = self._next
            share = -(-(self._size - first) // self._workers)
            self._next += int(np.clip(min(capacity, share) - held, 0, self._size - first))
            return np.arange(first, self._next)
