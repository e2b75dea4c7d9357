"""Shahriari et al. (2016): the twelve examples, and the several optima of examples 4, 5 and 7."""

from typing import Any

import numpy as np

import jaxminlp as jm
import problems
from bench.papers import table

# Table 1: contraction, leaders, epsilon 1 and penalty. The expansion is 1 throughout.
TABLE_1 = {
    1: (0.4, 8, 1e-4, 1e10),
    2: (0.4, 8, 1e-4, 1e10),
    3: (0.9, 10, 1e-3, 1e4),
    4: (0.9, 10, 1, None),
    5: (0.85, 10, 1, None),
    6: (0.85, 10, 1, 1e9),
    7: (0.95, 10, 1, 1e9),
    8: (0.96, 8, 0.01, None),
    9: (0.95, 10, 1e-3, 1e9),
    10: (0.95, 10, 1, 1e9),
    11: (0.95, 10, 1e-3, 1e9),
    12: (0.97, 10, 1e-3, 1e20),
}
# Tables 2 to 4: the values of the distinct points that one run found.
OPTIMA = {
    4: [-3183.9955] * 9,
    5: [-392013.974] * 3 + [-390764.726] + [-372826.1706] * 2,
    7: [14, 14, 14, 16, 17],
}
_CAP = 1e7  # evaluations; only example 12, with its 100 variables, would go on for longer

_AT_THE_PAPERS = """\
The mesh is fixed and nothing is random, so one run stands for all. The paper gives no counts.
Examples 1, 3, 9 and 11 end where no move in one variable helps: on an equality or a slanted
inequality, which the penalty walls in. The paper reports the optimum there too, which we could not
get from its equations. Example 8 stops, at its coarse epsilon 1, just short of our threshold.
Example 12 has a mesh of one point, as the paper says."""
_AT_THE_DEFAULTS = f"""\
The defaults add random and repaired children, which can follow such walls. Example 12, when
JAXMINLP_BATCH0812 names its file, has one seed. A change in the number of units there needs two
binaries and several real variables to move together, which a child seldom does.
Every run is cut off after {_CAP:,.0f} evaluations."""
_ON_OPTIMA = """\
One run each, asked for as many solutions as the paper lists. We list only local optima, best
first. The paper's -390764.726 in example 5 is not one: a step in its first variable improves it."""


def paper_method(example: int) -> jm.LineUp:
    contraction, leaders, convergence, penalty = TABLE_1[example]
    return jm.LineUp(
        mesh=1 if example == 12 else 2,
        contraction=contraction,
        leaders=leaders,
        convergence=convergence,
        penalty=penalty,
        scouts=0,
        repairs=0,
        patience=None,
    )


def report(seeds: int) -> str:
    entries = {int(name.split("_")[1]): problems.get(name) for name in problems.names("shahriari")}
    theirs = [_measure(entry, paper_method(k), 1) for k, entry in entries.items()]
    ours = [_measure(entry, jm.LineUp(), 1 if k == 12 else seeds) for k, entry in entries.items()]
    header = ["Problem", "Paper's values", "At its settings", "At our defaults"]
    return table.document(
        "# Shahriari et al. (2016): `LineUp`",
        "## At the paper's settings",
        table.comparison(theirs),
        _AT_THE_PAPERS,
        f"## At our defaults, over {seeds} seeds",
        table.comparison(ours),
        _AT_THE_DEFAULTS,
        "## Several optima from one run",
        table.markdown(header, [_optima_row(k, entries[k]) for k in OPTIMA]),
        _ON_OPTIMA,
    )


def _measure(entry: problems.Entry, method: jm.LineUp, seeds: int) -> table.Measurement:
    # With max_evaluations a run would restart until it had spent them all.
    return table.measure(entry, method, seeds, callback=lambda run: run.evaluations > _CAP)


def _optima_row(example: int, entry: problems.Entry) -> list[str]:
    listed = OPTIMA[example]
    runs = [
        jm.solve(entry.problem, method, solutions=len(listed), progress=False)
        for method in (paper_method(example), jm.LineUp())
    ]
    found = [_tally([solution.fun for solution in run.solutions]) for run in runs]
    return [f"`{entry.name}`", _tally(listed), *found]


def _tally(values: Any) -> str:
    levels, counts = np.unique(np.round(values, 3), return_counts=True)
    return ", ".join(f"{n} at {table.number(v)}" for v, n in zip(levels, counts, strict=True))
