"""Time to the optimum of the papers' constrained problems, beside SCIP and SciPy.

Every solver is told the same threshold and stops there, so SCIP spends nothing on a proof.
Building a peer's model is not timed, and our compilation has a column of its own.
"""

import argparse
import sys

import problems
from bench.peers import evolution, scip
from bench.race import time_ours, time_peer
from bench.tables import Table, geometric_mean

CONSTRAINED = [
    *(f"shahriari_{k}" for k in (1, 2, 3, 6, 7, 9, 10, 11)),
    *("nema_1", "nema_2", "nema_vessel", "nema_4", "nema_batch", "li_kang_vessel"),
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.time_to_optimum", description=__doc__)
    parser.add_argument("names", nargs="*", default=CONSTRAINED, help="problems or groups")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--time-limit", type=float, default=5, help="seconds for each run")
    options = parser.parse_args()
    seeds, limit = options.seeds, options.time_limit

    times = ("Compile (s)", "jaxminlp (ms)", "SCIP (ms)", "SciPy DE (ms)")
    table = Table("time_to_optimum", "Problem", *times, "Ours / SCIP")
    rows = []
    for entry in problems.select(options.names):
        try:
            exact = time_peer(scip.solve, entry, seeds, limit)
        except NotImplementedError as error:
            print(f"{entry.name} is left out. {error}", file=sys.stderr)
            continue
        ours, compiling = time_ours(entry, seeds, limit)
        evolved = time_peer(evolution.solve, entry, seeds, limit)
        ratio = ours.seconds / exact.seconds
        table.row(f"`{entry.name}`", f"{compiling:.1f}", ours, exact, evolved, f"{ratio:.2f}")
        rows.append([compiling, *(1000 * t.seconds for t in (ours, exact, evolved)), ratio])
    if not rows:
        parser.error("SCIP can express none of these problems. Name others.")
    *means, ratio = map(geometric_mean, zip(*rows, strict=True))
    table.row("Geometric mean", *(f"{mean:,.1f}" for mean in means), f"{ratio:.2f}")
    table.note(
        f"Medians of {seeds} seeds. A run that misses the optimum counts as the limit of "
        f"{limit:g} s; brackets then give the runs that reached it."
    )


if __name__ == "__main__":
    main()
