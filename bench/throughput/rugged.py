"""What a large population buys: success on rugged problems, in a fixed time or number of steps.

The size of a population is the number of points that it evaluates in a step, which is the width
of the device that it can fill. Compiling is not timed.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

import jaxminlp as jm
from bench.throughput import rugged_peers
from bench.throughput.landscapes import LANDSCAPES, TARGET, Landscape, Limits, Trial
from bench.throughput.timing import clock

SIZES = (512, 2048, 8192)
HEADER = ["Search", "Size", "Problem", "In the steps", "In the time", "Seconds", "Steps", "Value"]
_WARM_UP = 40_000, 12  # evaluations, or steps, within which every stage of a search has compiled


def _ours(make: Callable[[int, int], Any], landscape: Landscape, size: int) -> Callable[..., Trial]:
    """``make(size, n)`` gives the method."""
    solve = functools.partial(jm.solve, landscape.problem(), make(size, landscape.size))
    solve(max_evaluations=max(_WARM_UP[0], _WARM_UP[1] * size), progress=False)

    def trial(seed: int, limits: Limits) -> Trial:
        began = clock()

        def is_over(result: jm.Result) -> bool:
            return limits.are_passed(clock() - began, result.evaluations / size)

        result = solve(seed=seed, target=TARGET, time_limit=1e6, callback=is_over, progress=False)
        value = result.fun if result.feasible else np.inf
        return Trial(value, clock() - began, result.evaluations / size)

    return trial


_METHODS: dict[str, Callable[[int, int], Any]] = {
    "lineup": lambda size, n: jm.LineUp(families=max(size // (2 * n + 2), 1)),
    "lineup-breeding": lambda size, n: jm.LineUp(families=size // 8, breeding=True),
    "subspace": lambda size, n: jm.Subspace(population=size // 2),
    "subspace-breeding": lambda size, n: jm.Subspace(population=size // 2, breeding=True),
    "hybrid": lambda size, n: jm.Hybrid(lanes=size // 8),
    "default": lambda size, n: None,  # whatever the size
}
OURS = {name: functools.partial(_ours, make) for name, make in _METHODS.items()}
SEARCHES = OURS | rugged_peers.SEARCHES


def rows(
    searches: Sequence[str], sizes: Sequence[int], names: Sequence[str], seeds: int, limits: Limits
) -> Iterator[list[str]]:
    """A row for each problem, and one for all. The last three columns are medians."""
    for search in searches:
        for size in sizes:
            every: list[Trial] = []
            for name in names:
                trial = SEARCHES[search](LANDSCAPES[name], size)
                every += (trials := [trial(seed, limits) for seed in range(seeds)])
                yield [search, f"{size:,}", name, *_cells(trials, limits)]
            if len(names) > 1:
                yield [search, f"{size:,}", "all", *_cells(every, limits)]


def _cells(trials: Sequence[Trial], limits: Limits) -> list[str]:
    values, seconds, steps = np.array(trials).T
    seconds, steps = np.where(values <= TARGET, [seconds, steps], np.inf)
    shares = np.mean(steps <= limits.steps), np.mean(seconds <= limits.seconds)
    medians = map(np.median, (seconds, steps, values))
    return [*(f"{share:.0%}" for share in shares), *(f"{median:.3g}" for median in medians)]
