"""Time solvers to one threshold, which each is told and stops at."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxminlp as jm
from bench.peers import Outcome
from problems import Entry


class Timing(NamedTuple):
    """One solver's runs on one problem. A run that misses the threshold counts as the limit."""

    seconds: float  # the median
    reached: int
    runs: int

    def __str__(self) -> str:
        missed = f" ({self.reached}/{self.runs})" if self.reached < self.runs else ""
        return f"{1000 * self.seconds:,.1f}{missed}"


def time_peer(solve: Callable[..., Outcome], entry: Entry, seeds: int, limit: float) -> Timing:
    outcomes = [
        solve(entry.problem, seed=seed, time_limit=limit, target=entry.target)
        for seed in range(seeds)
    ]
    hits = [entry.reached(outcome.fun) for outcome in outcomes]
    seconds = np.where(hits, [outcome.seconds for outcome in outcomes], limit)
    return Timing(float(np.median(seconds)), sum(hits), seeds)


def time_ours(entry: Entry, seeds: int, limit: float) -> tuple[Timing, float]:
    """The timing of whole calls of `jaxminlp.solve`, and the compile seconds taken out of it."""
    compile_seconds = []

    def solve(problem: jm.Problem, **options: float) -> Outcome:
        began = time.perf_counter()
        result = jm.solve(problem, progress=False, **options)
        seconds = time.perf_counter() - began - result.compile_seconds
        compile_seconds.append(result.compile_seconds)
        return Outcome(result.x, result.fun if result.feasible else np.nan, seconds)

    return time_peer(solve, entry, seeds, limit), sum(compile_seconds)
