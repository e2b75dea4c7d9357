"""What is measured, in the same way on the accelerator and on one core."""

import time
import warnings
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxminlp as jm
import problems
from bench.accelerator.launches import per_step
from bench.families import FAMILIES
from bench.throughput.models import MODELS
from bench.throughput.timing import solve_rate
from jaxminlp._model.problem import flatten

_SECONDS, _MOST_SECONDS, _MOST_SCENARIOS = 6.0, 25.0, 2**20  # of one timed batch
SOLVES = {
    "hybrid": "dispatch",
    "lineup": "nema_vessel",
    "subspace": "nema_vessel",
    "alternating": "nema_vessel",
    "branch-and-anneal": "nema_vessel",
}
POPULATIONS = {
    "LineUp": lambda size: jm.LineUp(families=size),
    "Subspace": lambda size: jm.Subspace(population=size),
}


class Scenarios(NamedTuple):
    fun: np.ndarray  # NaN where nothing feasible was found
    rate: float  # NaN if the time ran out
    gibibytes: float


def device() -> str:
    found = jax.devices()[0]
    advice = '\nJAX sees no accelerator, so both sides are CPUs. Try: pip install ".[cuda]"'
    return (
        f"{found.device_kind}, JAX {jax.__version__}, float64{advice * (found.platform == 'cpu')}"
    )


def solved(method: str) -> tuple[float, float, bool]:
    """Of a solve that stops at the known optimum: its value, that optimum, and if they agree."""
    entry = problems.get(SOLVES[method])
    result = jm.solve(entry.problem, method, target=entry.target, time_limit=60, progress=False)
    return result.fun, entry.optimum, entry.solved_by(result)


def set_up_scenarios(name: str, count: int) -> float:
    """The seconds of a call that compiles, and hardly searches."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return _batch(name, count, 0.1)[1]


def scenarios(name: str, count: int) -> Scenarios:
    """One call of ``count`` finds the pace. If it is short, a larger batch is timed."""
    found, seconds = _batch(name, count, _MOST_SECONDS)
    if 2 * seconds < _SECONDS:
        count = min(count * round(_SECONDS / seconds), _MOST_SCENARIOS)
        set_up_scenarios(name, count)
        found, seconds = _batch(name, count, _MOST_SECONDS)
    rate = count / seconds if seconds < _MOST_SECONDS else np.nan
    return Scenarios(np.where(found.feasible, found.fun, np.nan), rate, _peak_gibibytes())


def step_of_scenarios(name: str) -> Counter[str]:
    with jax.enable_x64(True):
        kept = flatten(FAMILIES[name].problem).trace.executables
    return per_step(next(kept[key] for key in kept if np.iterable(key[0]) and "search" in key[0]))


def population(method: str, model: str, sizes: list[int]) -> tuple[float, float]:
    """Evaluations a second at the best of the sizes, and the peak memory in GiB."""
    rates = [solve_rate(MODELS[model], POPULATIONS[method](size)) for size in sizes]
    return max(rates), _peak_gibibytes()


def _batch(name: str, count: int, limit: float) -> tuple[Any, float]:
    problem, draw = FAMILIES[name]
    params = draw(np.random.default_rng(0), _MOST_SCENARIOS)[:count]  # the same for any count
    began = time.perf_counter()
    found = jm.solve_many(problem, params, time_limit=limit, devices=1, progress=False)
    return found, time.perf_counter() - began


def _peak_gibibytes() -> float:
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", np.nan) / 2**30
