"""Rates in evaluations for each second of CPU time, which other processes disturb least."""

import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxminlp as jm
from bench.throughput.models import BOUND, Model

SECONDS = 0.4  # the least that a rate is measured over


def pin_to_one_core() -> None:
    """Call it before JAX starts its threads, which inherit the setting."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def clock() -> float:
    """CPU seconds; on an accelerator, whose work they would miss, seconds of wall time."""
    return time.process_time() if jax.default_backend() == "cpu" else time.perf_counter()


def rate(steps: Iterator[float], timer: Callable[[], float] = time.process_time) -> float:
    """The rate of a search that yields each step's evaluations; its first step is not timed."""
    next(steps)
    began, evaluations = timer(), 0.0
    while (spent := timer() - began) < SECONDS:
        evaluations += next(steps)
    return evaluations / spent


def random_points(model: Model, count: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.uniform(-BOUND, BOUND, (model.size, count))
    x[: model.integers] = np.round(x[: model.integers])
    return x


def bare_rate(model: Model, members: int) -> float:
    """``jit(vmap(model))`` alone, in the better of the two layouts."""
    points = random_points(model, members, np.random.default_rng(0))

    def values(x: jax.Array) -> Any:
        return model.objective(jnp, x), model.inequalities and model.inequalities(jnp, x)

    def calls(axis: int) -> Iterator[float]:
        batched = jax.jit(jax.vmap(values, axis, -axis))
        x = jnp.asarray(np.ascontiguousarray(points if axis else points.T))
        while True:
            jax.block_until_ready(batched(x))
            yield members

    with jax.enable_x64(True):
        return max(rate(calls(axis), clock) for axis in (0, 1))


def solve_rate(model: Model, method: Any) -> float:
    """The rate of `jaxminlp.solve`, all included, from the end of its first step."""
    marks: list[tuple[float, float]] = []

    def enough(result: jm.Result) -> bool:
        marks.append((clock(), result.evaluations))
        return marks[-1][0] - marks[0][0] >= SECONDS

    jm.solve(
        model.problem(),
        method,
        max_evaluations=np.inf,
        time_limit=1e6,
        callback=enough,
        progress=False,
    )
    return (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
