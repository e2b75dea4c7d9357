"""How often a method with default options gives the right answer, over seeds."""

import argparse

import numpy as np

import jaxminlp as jm
import problems
from bench.tables import Table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.success", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"problems, or groups of {list(problems.GROUPS)}")
    parser.add_argument("--method", default="hybrid")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--to-target", action="store_true", help="stop each run at the optimum")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    try:
        entries = problems.select(options.names)
    except ValueError as error:
        parser.error(str(error))

    header = ("Problem", "Right", "Median evaluations", "Median search (s)", "Compile (s)")
    table = Table(f"success-{options.method}", *header)
    misses = [
        miss
        for entry in entries
        for miss in _measure(table, entry, options.method, seeds, options.to_target)
    ]
    runs = len(entries) * len(seeds)
    table.note("\n".join([f"{runs - len(misses)} of {runs} runs were right.", *misses]))


def _measure(
    table: Table, entry: problems.Entry, method: str, seeds: range, to_target: bool
) -> list[str]:
    """Add the problem's row, and return a line for each miss."""
    target = entry.target if to_target else None
    results = [
        jm.solve(entry.problem, method, seed=s, target=target, progress=False) for s in seeds
    ]
    misses = [
        f"- `{entry.name}`, seed {seed}: {result.status} at {result.fun:.9g} for "
        f"{entry.optimum:.9g}, violation {result.violation:.2g}, stop {result.stop}"
        for seed, result in zip(seeds, results, strict=True)
        if not entry.solved_by(result)
    ]
    table.row(
        f"`{entry.name}`",
        f"{len(seeds) - len(misses)}/{len(seeds)}",
        f"{np.median([result.evaluations for result in results]):,.0f}",
        f"{np.median([result.search_seconds for result in results]):.3f}",
        f"{sum(result.compile_seconds for result in results):.1f}",
    )
    return misses


if __name__ == "__main__":
    main()
