"""What a large population buys: success against time on rugged problems of 30 variables."""

from collections.abc import Iterator, Sequence

import numpy as np

import jaxminlp as jm
from bench.throughput.models import RUGGED
from bench.throughput.timing import clock

SIZES = (4, 32, 256, 2048)
SECONDS = (0.25, 0.5, 1, 2)
HEADER = ["Search", "Members", *(f"Solved in {limit} s" for limit in SECONDS), "Median value"]
# Families are independent, whereas the members of one island breed with each other.
SEARCHES = {
    ("LineUp", "rastrigin"): lambda members: jm.LineUp(families=members),
    ("Subspace", "ackley"): lambda members: jm.Subspace(population=members, islands=1),
}
_TARGET = 1e-2  # below every other local optimum


def rows(sizes: Sequence[int], seeds: int) -> Iterator[list[str]]:
    """Each size has the same time, so a small population restarts as often as it can."""
    for (method, model), sized in SEARCHES.items():
        problem = RUGGED[model].problem()
        for members in sizes:
            times, values = np.array([_run(problem, sized(members), s) for s in range(seeds)]).T
            solved = [f"{np.mean((values <= _TARGET) & (times <= t)):.0%}" for t in SECONDS]
            yield [f"{method} on {model}", f"{members:,}", *solved, f"{np.median(values):.2g}"]


def _run(problem: jm.Problem, method: jm.LineUp | jm.Subspace, seed: int) -> tuple[float, float]:
    """The seconds from the end of the first step, which compiles, and the value reached."""
    marks: list[float] = []

    def out_of_time(_: jm.Result) -> bool:
        marks.append(clock())
        return marks[-1] - marks[0] > SECONDS[-1]

    options = {"target": _TARGET, "time_limit": 1e6, "callback": out_of_time, "progress": False}
    result = jm.solve(problem, method, seed=seed, **options)
    return marks[-1] - marks[0], result.fun
