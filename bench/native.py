"""Families of MINLPLib, written in ``jnp``, beside SCIP on the same algebra.

Both solvers get the same time. The better of their two answers then sets the threshold, and each
is timed to it.
"""

import argparse
from collections.abc import Iterator

import numpy as np

import jaxminlp as jm
from bench.peers import scip
from bench.race import time_ours, time_peer
from bench.tables import Table
from problems import Entry, facility_layout, portfolio, trim_loss

FAMILIES = {
    "trim_loss": (trim_loss.build, (4, 5, 7)),
    "facility_layout": (facility_layout.build, (4, 5, 6)),
    "portfolio": (portfolio.build, (20, 30, 50)),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.native", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--sizes", nargs="+", type=int, help="in place of each family's three")
    parser.add_argument("--instances", type=int, default=1, help="sets of data at each size")
    parser.add_argument("--time-limit", type=float, default=10, help="seconds for each run")
    options = parser.parse_args()

    times = ("Compile (s)", "jaxminlp to best (ms)", "SCIP to best (ms)")
    table = Table("native", "Model", "Variables", "jaxminlp", "SCIP", *times)
    solved = [
        _compare(table, name, problem, options.time_limit)
        for name, problem in _instances(options.families, options.sizes, options.instances)
    ]
    ours, theirs = np.sum(solved, axis=0)
    table.note(
        f"Of {len(solved)} models, jaxminlp reached the best value on {ours} and SCIP on {theirs}, "
        f"in {options.time_limit:g} s each. A star marks a value that SCIP proved optimal."
    )


def _instances(
    families: list[str], sizes: list[int] | None, count: int
) -> Iterator[tuple[str, jm.Problem]]:
    for family in families:
        build, usual_sizes = FAMILIES[family]
        for size in sizes or usual_sizes:
            for seed in range(count):
                yield f"{family}({size}, {seed})", build(size, seed)


def _compare(table: Table, name: str, problem: jm.Problem, limit: float) -> tuple[bool, bool]:
    """Add the model's row, and say which of the two solvers reached the best value."""
    theirs = scip.solve(problem, time_limit=limit)
    # Nothing can beat a proved value, so our run may as well stop at it.
    proved = Entry(name, problem, theirs.fun, None, "examples").target if theirs.proved else None
    ours = jm.solve(problem, time_limit=limit, target=proved, progress=False)
    our_value = ours.fun if ours.feasible else np.nan
    best = Entry(name, problem, np.nanmin([our_value, theirs.fun, np.inf]), None, "examples")
    reached = best.reached(our_value), best.reached(theirs.fun)
    table.row(
        f"`{name}`",
        sum(np.size(leaf) for leaf in ours.x.values()),
        f"{our_value:.7g}",
        f"{theirs.fun:.7g}{'*' * theirs.proved}",
        f"{ours.compile_seconds:.1f}",
        time_ours(best, 1, limit)[0] if reached[0] else "missed",
        time_peer(scip.solve, best, 1, limit) if reached[1] else "missed",
    )
    return reached


if __name__ == "__main__":
    main()
