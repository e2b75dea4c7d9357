"""Solve for a command, whose limit and signals also cover the work before and after the search."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxminlp._driver import solve as driver
from jaxminlp._driver.interrupts import LAST_GRACE, STEP_GRACE, InterruptibleClock, Interrupts
from jaxminlp._driver.report import warn
from jaxminlp._driver.result import Result
from jaxminlp._model.problem import Problem


@contextmanager
def solved(
    problem: Problem, options: dict[str, Any], began: float, *, with_multipliers: bool
) -> Iterator[Result]:
    """A result whose set-up ``began`` with reading. No first signal loses it within the block."""
    interrupts = Interrupts()
    with interrupts.caught():
        reading = time.perf_counter() - began
        result = driver.solve(problem, **options)
        result = dataclasses.replace(result, compile_seconds=reading + result.compile_seconds)
        limit = options.get("time_limit", math.inf)
        yield _with_multipliers(result, interrupts, limit) if with_multipliers else result


def _with_multipliers(result: Result, interrupts: Interrupts, limit: float) -> Result:
    clock = InterruptibleClock(interrupts)
    left = max(limit - result.search_seconds, -STEP_GRACE)  # a checkpoint may have spent more
    # In a thread, which can be left even while it imports SciPy.
    fit = functools.partial(clock.blocking, result._multipliers, clock)
    try:
        found = interrupts.cuttable(fit, LAST_GRACE, lambda: left - clock.search_seconds)
    except KeyboardInterrupt:
        warn("The multipliers are left out, since the run had to stop before they were known.")
        found = result._multipliers(None)
    seconds = result.compile_seconds + clock.compile_seconds
    return dataclasses.replace(result, compile_seconds=seconds, _multipliers=lambda _: found)
