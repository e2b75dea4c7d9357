"""Li and Kang: the pressure vessel, the paper's only example."""

import jaxminlp as jm
import problems
from bench.papers.table import comparison, measure

# Section 3. Its epsilon and eta are absolute, and ours are relative to the value, about 5850.
PAPER = jm.Subspace(
    population=30,
    islands=1,
    subspaces=1,
    parents=10,
    samples=8,
    convergence=1e-14 / 5850,
    narrowing=1e-3 / 5850,
    penalty=lambda step: 100_000 + step // 1000,
    patience=None,
)


def report(seeds: int) -> dict[str, str]:
    entry = problems.get("li_kang_vessel")
    methods = {"The paper's settings": PAPER, "Defaults": jm.Subspace()}
    return {
        f"{title}, {seeds} seeds": comparison([measure(entry, method, seeds)])
        for title, method in methods.items()
    }
