"""Success of ``solve(precision="float32")`` beside the float64 default, judged in float64.

python -m bench.precision [PROBLEM_OR_GROUP ...] [--seeds 5] [--method hybrid]
"""

import argparse

import numpy as np

import jaxminlp as jm
import problems
from bench.tables import Table, geometric_mean

PRECISIONS = ("float64", "float32")


def _measure(entry: problems.Entry, method: str, precision: str, seeds: int) -> tuple[int, float]:
    """How many runs are right, and their median seconds; each stops by itself."""
    results = [
        jm.solve(entry.problem, method, seed=seed, precision=precision, progress=False)
        for seed in range(seeds)
    ]
    return sum(map(entry.solved_by, results)), float(np.median([r.search_seconds for r in results]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="problems or groups; by default all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--method", default="hybrid")
    options = parser.parse_args()
    entries = [entry for entry in problems.select(options.names) if entry.target is not None]
    table = Table("precision", "Problem: right", *PRECISIONS, "Time in float32 / float64")
    rows = []
    for entry in entries:
        (wide, wide_seconds), (narrow, narrow_seconds) = (
            _measure(entry, options.method, precision, options.seeds) for precision in PRECISIONS
        )
        rows.append((wide, narrow, narrow_seconds / wide_seconds))
        cells = (f"{right}/{options.seeds}" for right in (wide, narrow))
        table.row(f"`{entry.name}`", *cells, f"{rows[-1][2]:.2f}")
    *rights, ratios = zip(*rows, strict=True)
    totals = (f"{sum(right)}/{options.seeds * len(rows)}" for right in rights)
    table.row("**All**", *totals, f"{geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
