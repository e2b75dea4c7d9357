"""Table 2 of Fernandes, Costa and Fernandes (2010), beside `jaxminlp.BranchAndAnneal`."""

import numpy as np

import jaxminlp as jm
import problems
from bench.papers.table import Measurement, comparison, document, markdown, measure, number

# One chain and no jumps, as in the paper. It gives no schedule; this one makes counts compare.
AS_PUBLISHED = jm.BranchAndAnneal(chains=1, jumps=0, epoch=2, final_temperature=1e-5)
RUNS_PER_SEED = 5  # so that the usual 20 seeds give the paper's 100 runs

_CAVEATS = """\
The paper's figures cannot be reproduced exactly. It names neither its integer variables (here
the first half, or only x1 in `dixon_price`), nor its parameters, nor its test of success, nor
the one start that all its runs share. Our starts are random. A run succeeds within
1e-4 * max(0.01, |optimum|), and its count goes on to the end of the tree."""
_SHORTFALL = """\
One chain without jumps falls far short of the paper on `rastrigin`, and on `ackley_10`: a step
to a neighbouring point seldom leaves a basin, and a misjudged node prunes the optimum. The paper
reports exactly 0 on `rastrigin` from one start that all runs share, so that start may lie in the
central basin; it is not given."""


def report(seeds: int) -> str:
    runs = RUNS_PER_SEED * seeds
    published = _measured("fernandes", AS_PUBLISHED, runs)
    default = _measured("fernandes", jm.BranchAndAnneal(), runs)
    return document(
        "# Fernandes, Costa and Fernandes (2010)",
        _CAVEATS,
        f"## One chain without jumps, {runs} runs",
        comparison(published),
        _SHORTFALL,
        f"## Default options, {runs} runs",
        comparison(default),
        "## The successful runs, with default options",
        _spread(default),
        f"## Default options with the minimisers moved off centre, {seeds} runs",
        comparison(_measured("shifted", jm.BranchAndAnneal(), seeds)),
    )


def _measured(group: str, method: jm.BranchAndAnneal, runs: int) -> list[Measurement]:
    return [measure(problems.get(name), method, runs) for name in problems.names(group)]


def _spread(measurements: list[Measurement]) -> str:
    rows = []
    for measured in measurements:
        values = [run.fun for run in measured.successes]
        figures = [np.mean(values), np.std(values)] if values else [None, None]
        rows.append([f"`{measured.entry.name}`", *map(number, figures), _minimisers(measured)])
    return markdown(["Problem", "Mean value", "Standard deviation", "Runs by minimiser"], rows)


def _minimisers(measured: Measurement) -> str:
    """How the successes divide among the points they found, most common first."""
    points = [np.append(run.x["integer"], run.x["real"]) for run in measured.successes]
    counts = []
    while points:
        others = [point for point in points if not np.allclose(point, points[0], atol=0.1)]
        counts.append(len(points) - len(others))
        points = others
    return " + ".join(map(str, sorted(counts, reverse=True))) or "-"
