"""Measure a method on a problem of the registry, and lay the figures out in Markdown."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import jaxminlp as jm
from problems import Entry

_CAP = 1e7  # evaluations; a run without patience may creep on for ever
_FIGURES = ("value", "success", "evaluations")


def measure(entry: Entry, method: Any, seeds: int, **options: Any) -> list[str]:
    """A row of `comparison`. With no target, each seed's run ends by the method's own rule.

    ``options`` go to `jaxminlp.solve`. The row also shows on standard error, as it comes.
    """
    # With max_evaluations a run would restart until it had spent them all.
    options |= {"progress": False, "callback": lambda run: run.evaluations > _CAP}
    runs = []
    for seed in range(seeds):
        runs.append(jm.solve(entry.problem, method, seed=seed, **options))
        # `solve` turns Ctrl-C into a result, which must not count as a failed run.
        if runs[-1].stop == jm.Stop.INTERRUPTED and runs[-1].evaluations <= _CAP:
            raise KeyboardInterrupt
    best = max if entry.problem.sense == "max" else min
    ours = _cells(
        best((run.fun for run in runs if run.feasible), default=None),
        float(np.mean([entry.solved_by(run) for run in runs])),
        float(np.mean([run.evaluations for run in runs])),
    )
    print(entry.name, *ours, sep="  ", file=sys.stderr, flush=True)
    theirs = _cells(entry.paper_value, entry.paper_success_rate, entry.paper_evaluations)
    return [f"`{entry.name}`", number(entry.optimum), *theirs, *ours]


def comparison(rows: Iterable[list[str]]) -> str:
    """The paper's best value, success rate and mean evaluations beside ours."""
    figures = [f"{who} {what}" for who in ("Paper's", "Our") for what in _FIGURES]
    return markdown(["Problem", "Optimum", *figures], rows)


def _cells(value: float | None, rate: float | None, count: float | None) -> list[str]:
    return [
        number(value),
        "-" if rate is None else f"{rate:.0%}",
        "-" if count is None else f"{count:,.0f}",
    ]


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table whose first column is aligned left and the others right."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def number(value: float | None, digits: int = 9) -> str:
    if value is None:
        return "-"
    return f"{value:.2g}" if abs(value) < 1e-4 else f"{value:.{digits}g}"
