"""A process for each trial, so that trials compile side by side and a slow one can be ended."""

import faulthandler
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any

import jax

from bench.throughput.timing import pin_to_one_core


class Process(ProcessPoolExecutor):
    """One on the accelerator, or on the CPU ``core`` with that rank."""

    def __init__(self, core: int | None = None) -> None:
        super().__init__(1, multiprocessing.get_context("spawn"), _choose_device, (core,))

    def until(self, deadline: float, trial: Callable[..., Any], *args: Any) -> Future[Any]:
        """At the ``deadline``, by `time.time`, the process prints where it is and ends."""
        return self.submit(_until, deadline, trial, *args)


def _choose_device(core: int | None) -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if core is not None:
        pin_to_one_core(core)
        jax.config.update("jax_platforms", "cpu")


def _until(deadline: float, trial: Callable[..., Any], *args: Any) -> Any:
    faulthandler.dump_traceback_later(max(deadline - time.time(), 0.1), exit=True)
    try:
        return trial(*args)
    finally:
        faulthandler.cancel_dump_traceback_later()
