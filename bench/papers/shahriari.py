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


def report(seeds: int) -> dict[str, str]:
    entries = {int(name.split("_")[1]): problems.get(name) for name in problems.names("shahriari")}
    header = ["Problem", "Paper's values", "At its settings", "At our defaults"]
    return {
        "The paper's settings, which draw nothing at random": table.comparison(
            table.measure(entry, paper_method(k), 1) for k, entry in entries.items()
        ),
        f"Defaults, {seeds} seeds (one for example 12)": table.comparison(
            table.measure(entry, jm.LineUp(), 1 if k == 12 else seeds)
            for k, entry in entries.items()
        ),
        "Several optima from one run": table.markdown(
            header, [_optima_row(k, entries[k]) for k in OPTIMA]
        ),
    }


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
