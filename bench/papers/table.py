"""Measure a method on a problem of the registry, and lay the figures out in Markdown."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxminlp as jm
from problems import Entry


class Measurement(NamedTuple):
    """The runs of one method on one problem, one for each seed."""

    entry: Entry
    results: Sequence[jm.Result]

    @property
    def successes(self) -> list[jm.Result]:
        """The runs that ended feasible and at the true optimum."""
        return [run for run in self.results if run.feasible and self.entry.reached(run.fun)]

    @property
    def success_rate(self) -> float:
        return len(self.successes) / len(self.results)

    @property
    def value(self) -> float | None:
        """The best feasible objective of all runs."""
        best = max if self.entry.problem.sense == "max" else min
        return best((run.fun for run in self.results if run.feasible), default=None)

    @property
    def evaluations(self) -> float:
        """The mean count of a whole run."""
        return float(np.mean([run.evaluations for run in self.results]))


def measure(entry: Entry, method: Any, seeds: int, **options: Any) -> Measurement:
    """Solve once for each seed, with no target: each run ends by the method's own rule.

    ``options`` go to `jaxminlp.solve`. A line on standard error shows each figure as it comes.
    """
    results = []
    for seed in range(seeds):
        results.append(jm.solve(entry.problem, method, seed=seed, progress=False, **options))
        # `solve` turns Ctrl-C into a result, which must not count as a failed run.
        if results[-1].stop == jm.Stop.INTERRUPTED and "callback" not in options:
            raise KeyboardInterrupt
    measured = Measurement(entry, results)
    print(entry.name, *_our_cells(measured), sep="  ", file=sys.stderr, flush=True)
    return measured


def comparison(measurements: Iterable[Measurement]) -> str:
    """A row for each problem: the paper's value, success rate and evaluations beside ours."""
    header = ["Problem", "Optimum"]
    header += [f"{who} {what}" for who in ("Paper's", "Our") for what in _FIGURES]
    rows = [
        [f"`{m.entry.name}`", number(m.entry.optimum), *_paper_cells(m.entry), *_our_cells(m)]
        for m in measurements
    ]
    return markdown(header, rows)


_FIGURES = ("value", "success", "evaluations")


def _paper_cells(entry: Entry) -> list[str]:
    rate = percent(entry.paper_success_rate)
    return [number(entry.paper_value), rate, count(entry.paper_evaluations)]


def _our_cells(measured: Measurement) -> list[str]:
    return [number(measured.value), percent(measured.success_rate), count(measured.evaluations)]


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table whose first column is aligned left and the others right."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def document(*blocks: str) -> str:
    """Headings, paragraphs and tables as one page."""
    return "\n\n".join(blocks) + "\n"


def number(value: float | None, digits: int = 9) -> str:
    if value is None:
        return "-"
    return f"{value:.2g}" if abs(value) < 1e-4 else f"{value:.{digits}g}"


def percent(rate: float | None) -> str:
    return "-" if rate is None else f"{rate:.0%}"


def count(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}"
