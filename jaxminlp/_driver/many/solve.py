"""`solve_many`: check the options, then hand scenarios to the workers until none is left."""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.devices import DeviceMesh
from jaxminlp._driver.interrupts import InterruptibleClock, Interrupts, submit
from jaxminlp._driver.many.answers import Answers, Solutions
from jaxminlp._driver.many.table import Table
from jaxminlp._driver.many.workers import Found, Worker, worker_for
from jaxminlp._driver.report import is_watched, warn
from jaxminlp._driver.solve import CHUNK_SECONDS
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
    clock = InterruptibleClock()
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
        answers = Answers(table, clock)
        queue = _Queue(table, len(workers), np.inf if time_limit is None else float(time_limit))
        pool = ThreadPoolExecutor(len(workers), "jaxminlp-worker")
        try:
            # A first signal that comes after the search must not throw its points away.
            with queue.interrupts.caught():
                queue.run(workers, pool, is_watched() if progress is None else progress)
                return answers.of(queue.found, pool)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # a second signal does not wait


def _places(devices: list[Any], scenarios: int) -> list[Any]:
    """The device of each worker. Threads on one CPU device share its compiled code."""
    if not device_is_cpu():
        return devices or [jax.default_device.value]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = len(devices) or min(cores or 1, -(-scenarios // _LEAST_PER_THREAD))
    return [jax.default_device.value] * threads


class _Queue:
    """The scenarios that no worker has taken yet, and what has been found for all."""

    def __init__(self, table: Table, workers: int, seconds: float) -> None:
        x, count = np.zeros((table.size, table.flat.size)), np.zeros(table.size)
        self.found = Found(x, count, *np.zeros((3, table.size), bool))
        self._size, self._workers, self._next = table.size, workers, 0
        self._deadline, self._lock = time.perf_counter() + seconds, threading.Lock()
        self.interrupts = Interrupts()

    def run(self, workers: list[Worker], pool: ThreadPoolExecutor, shows_progress: bool) -> None:
        with ExitStack() as stack:
            if shows_progress:
                from tqdm import tqdm

                bar = stack.enter_context(tqdm(total=self._size, unit="scenario", file=sys.stderr))
            stack.callback(self._stop)
            waiting = {submit(pool, self._work, worker) for worker in workers}
            while waiting:
                done, waiting = wait(waiting, CHUNK_SECONDS)
                for job in done:
                    job.result()
                if shows_progress:
                    bar.update(int(self.found.finished.sum()) - bar.n)
        if left := int(np.sum(~self.found.finished)):
            cause = "was interrupted" if self.interrupts.requested else "reached its time_limit"
            warn(
                f"solve_many {cause} with {left:,} of {self._size:,} scenarios unfinished. They "
                "hold their best points so far, and evaluations is 0 for those that never began."
            )

    def _stop(self) -> None:
        self._deadline = -np.inf

    def _work(self, worker: Worker) -> None:
        offered, effort = np.zeros(0, int), 1
        while not self.interrupts.requested and (began := time.perf_counter()) < self._deadline:
            offered = np.append(offered, self._take(worker.capacity, len(offered)))
            if not len(offered) and not worker.is_busy:
                return
            taken, index, found = worker.advance(offered, effort, self._next == self._size)
            offered = offered[taken:]
            for whole, part in zip(self.found, found, strict=True):
                whole[index] = part
            now = time.perf_counter()
            wanted = min(CHUNK_SECONDS, self._deadline - now)
            effort = int(np.clip(effort * wanted / (now - began), 1, min(2 * effort, 2**20)))

    def _take(self, capacity: int, held: int) -> np.ndarray:
        """Towards the end a worker leaves the others their share."""
        with self._lock:
            first = self._next
            share = -(-(self._size - first) // self._workers)
            self._next += int(np.clip(min(capacity, share) - held, 0, self._size - first))
            return np.arange(first, self._next)
