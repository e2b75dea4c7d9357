"""Li and Kang: the pressure vessel, the paper's only example."""

import jax

import jaxminlp as jm
import problems
from bench.papers import table


def growing_penalty(step: jax.Array) -> jax.Array:
    return 100_000 + step // 1000


# Section 3. Its epsilon and eta are absolute, and ours are relative to the value, about 5850.
PAPER = jm.Subspace(
    population=30,
    islands=1,
    subspaces=1,
    parents=10,
    samples=8,
    convergence=1e-14 / 5850,
    narrowing=1e-3 / 5850,
    penalty=growing_penalty,
    patience=None,
)
_CAP = 2e6  # evaluations; without patience, a population that has lost a dimension creeps on

_AT_THE_PAPERS = """\
The paper gives the best of "many numerical experiments", with no rate and no count. Our values lie
just under the optimum because a feasible point may miss a constraint by the tolerance, 1e-6."""


def report(seeds: int) -> str:
    entry = problems.get("li_kang_vessel")
    theirs = table.measure(entry, PAPER, seeds, callback=lambda run: run.evaluations > _CAP)
    return table.document(
        "# Li and Kang: `Subspace`",
        f"## At the paper's settings, over {seeds} seeds",
        table.comparison([theirs]),
        _AT_THE_PAPERS,
        f"## At our defaults, over {seeds} seeds",
        table.comparison([table.measure(entry, jm.Subspace(), seeds)]),
    )
