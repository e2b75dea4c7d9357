"""What is measured, in the same way on the accelerator and on one core."""

import time
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxminlp as jm
from bench.accelerator.launches import per_step
from bench.families import FAMILIES
from bench.throughput.models import MODELS
from bench.throughput.timing import pin_to_one_core, solve_rate
from jaxminlp._model.problem import flatten
from problems import dispatch, nema_vessel

_SECONDS, _MOST_SCENARIOS = 8.0, 2**20
SOLVES = {
    "hybrid": dispatch,
    "lineup": nema_vessel,
    "subspace": nema_vessel,
    "alternating": nema_vessel,
    "branch-and-anneal": nema_vessel,
}


class Scenarios(NamedTuple):
    fun: np.ndarray  # of the first ones; NaN where nothing feasible was found
    count: int
    rate: float
    set_up: float  # seconds
    step: Counter[str]
    gibibytes: float  # of the buffers that XLA plans for the search


def be_one_core() -> None:
    pin_to_one_core()
    jax.config.update("jax_platforms", "cpu")


def solved(method: str) -> float:
    """The objective of a solve that stops at the known optimum."""
    entry = SOLVES[method]
    target = entry.optimum + 1e-5 * abs(entry.optimum)
    result = jm.solve(entry.problem, method, target=target, time_limit=10, progress=False)
    return result.fun if result.feasible else np.nan


def scenarios(name: str, least: int) -> Scenarios:
    """Two calls of ``least`` compile and find the pace; a third, of about 8 s, is timed."""
    problem, draw = FAMILIES[name]
    params = draw(np.random.default_rng(0), _MOST_SCENARIOS)

    def timed(count: int) -> tuple[Any, float]:
        began = time.perf_counter()
        found = jm.solve_many(problem, params[:count], devices=1, progress=False)
        return found, time.perf_counter() - began

    (_, cold), (found, seconds) = timed(least), timed(least)
    set_up, count = cold - seconds, min(least * max(int(_SECONDS / seconds), 1), len(params))
    if count > least:
        found, seconds = timed(count)
    with jax.enable_x64(True):
        kept = flatten(problem).trace.executables
    search = next(call for key, call in kept.items() if np.iterable(key[0]) and "search" in key[0])
    plan = search.memory_analysis()
    size = (plan.temp_size_in_bytes + plan.argument_size_in_bytes) / 2**30
    fun = np.where(found.feasible, found.fun, np.nan)
    return Scenarios(fun, count, count / seconds, set_up, per_step(search), size)


def population(method: str, model: str, sizes: list[int]) -> float:
    """Evaluations a second, at the best of the sizes."""
    make = {
        "LineUp": lambda n: jm.LineUp(families=n),
        "Subspace": lambda n: jm.Subspace(population=n),
    }
    return max(solve_rate(MODELS[model], make[method](size)) for size in sizes)


def peak_gibibytes() -> float:
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", np.nan) / 2**30
