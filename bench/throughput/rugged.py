"""What a large population buys: success against time on a rugged problem of 30 variables."""

from collections.abc import Iterator, Sequence

import numpy as np

import jaxminlp as jm
from bench.throughput.models import RUGGED
from bench.throughput.timing import clock

SIZES = (16, 128, 1024)
SECONDS = (0.5, 1, 2, 4)
HEADER = ["Families", *(f"Solved in {limit} s" for limit in SECONDS), "Median value at the end"]
_TARGET = 1e-2  # every other local optimum is near 1 or above


def rows(sizes: Sequence[int], seeds: int) -> Iterator[list[str]]:
    """Each size has the same time, so a small population restarts as often as it can."""
    problem = RUGGED.problem()
    for families in sizes:
        runs = [_run(problem, jm.LineUp(families=families), seed) for seed in range(seeds)]
        times, values = np.array(runs).T
        solved = [f"{np.mean((values <= _TARGET) & (times <= limit)):.0%}" for limit in SECONDS]
        yield [f"{families:,}", *solved, f"{np.median(values):.2g}"]


def _run(problem: jm.Problem, method: jm.LineUp, seed: int) -> tuple[float, float]:
    """The seconds from the end of the first step, which compiles, and the value reached."""
    marks: list[float] = []

    def out_of_time(_: jm.Result) -> bool:
        marks.append(clock())
        return marks[-1] - marks[0] > SECONDS[-1]

    options = {"target": _TARGET, "time_limit": 1e6, "callback": out_of_time, "progress": False}
    result = jm.solve(problem, method, seed=seed, **options)
    return marks[-1] - marks[0], result.fun
