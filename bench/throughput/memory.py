"""The peak resident memory of a whole process that takes two steps with a large population."""

import resource
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jaxminlp as jm
from bench.throughput.models import MODELS

SIZES = (65_536, 1_048_576)
HEADER = ["Members", "LineUp, GiB", "Subspace, GiB"]


def rows(sizes: Sequence[int]) -> Iterator[list[str]]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for members in sizes:
            methods = jm.LineUp(families=members), jm.Subspace(population=members)
            peaks = [fresh.submit(_peak, method, members).result() for method in methods]
            yield [f"{members:,}", *(f"{peak / 2**30:.2f}" for peak in peaks)]


def _peak(method: jm.LineUp | jm.Subspace, members: int) -> int:
    jm.solve(MODELS["cheap"].problem(), method, max_evaluations=4 * members, progress=False)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
