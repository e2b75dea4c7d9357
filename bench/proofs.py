"""Where a convex model's nodes are best bounded: by local solves in lanes, or by linear programs.

Each tree is timed to its proof with the other switched off, and then both as `solve` runs them.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import jaxminlp as jm
from bench.tables import Table, geometric_mean
from jaxminlp._methods.hybrid.proving import ProvingSearch
from jaxminlp._methods.hybrid.search import HybridSearch

WAYS = {
    "In lanes (s)": mock.patch.object(ProvingSearch, "_new_prover", lambda search: None),
    "By linear programs (s)": mock.patch.object(HybridSearch, "detect_convexity", lambda _: None),
    "Both (s)": nullcontext(),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.proofs", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help=".nl files of convex models")
    parser.add_argument("--time-limit", type=float, default=5.0, help="which a miss counts as (5)")
    options = parser.parse_args()
    table, times = Table("proofs", "Model", *WAYS), []
    for file in options.files:
        problem, results = jm.read_nl(file), []
        for way in WAYS.values():
            with way:
                results.append(jm.solve(problem, time_limit=options.time_limit, progress=False))
        times.append([result.search_seconds for result in results])
        cells = (f"{r.search_seconds:.2f}" if r.status == "optimal" else "-" for r in results)
        table.row(f"`{file.stem}`", *cells)
    table.row("Geometric mean", *(f"{geometric_mean(own):.2f}" for own in zip(*times, strict=True)))


if __name__ == "__main__":
    main()
