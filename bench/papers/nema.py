"""Nema et al. (2009): the five experiments, and the Hartmann cycles of Table 2."""

from collections.abc import Iterable

import jax
import numpy as np

import jaxminlp as jm
import problems
from bench.papers.table import Measurement, comparison, document, markdown, measure

HALVES = [[0, 1, 2], [3, 4, 5]]
PAPER_TOLERANCE = 1e-4
TABLE_2 = [
    ((1, 1, 1, 1, 1, 1), None),
    ((0.1312, 0.2005, 0.5683, 0.2718, 0.3128, 0.6595), 1.6428),
    ((0.2015, 0.1501, 0.4774, 0.2753, 0.3117, 0.6573), 0.1256),
    ((0.2017, 0.1500, 0.4769, 0.2753, 0.3117, 0.6573), 0.0005),
    ((0.2017, 0.1500, 0.4769, 0.2753, 0.3117, 0.6573), 0.0000),
]


def hartmann_cycles() -> str:
    method = jm.Alternating.as_published(partition=HALVES)
    ours = method.cycles(problems.get("nema_hartmann6").problem, np.ones(6))
    rows = []
    for t, cycle in enumerate(ours):
        x, distance = TABLE_2[t] if t < len(TABLE_2) else ((), None)
        rows.append(
            [
                t,
                _point(x),
                _figure(distance),
                _point(cycle.x),
                _figure(cycle.distance if t else None),
            ]
        )
    return markdown(["Cycle", "Paper's point", "Paper's step", "Our point", "Our step"], rows)


def from_all_ones(entry: problems.Entry) -> Measurement:
    ones = jax.tree.map(np.ones_like, entry.point)
    return measure(entry, jm.Alternating.as_published(), 1, x0=ones, tolerance=PAPER_TOLERANCE)


def report(seeds: int) -> str:
    entries = problems.select(["nema"])
    published = jm.Alternating.as_published()
    return document(
        "# Nema et al. (2009): `Alternating`",
        "## Table 2: Hartmann's function in two blocks",
        hartmann_cycles(),
        "## The paper's settings and start",
        "`Alternating.as_published()`, one run from all ones, tolerance 1e-4.",
        comparison(map(from_all_ones, entries)),
        "## The paper's settings, one random start",
        f"`Alternating.as_published()`, {seeds} seeds, tolerance 1e-4.",
        comparison(measure(e, published, seeds, tolerance=PAPER_TOLERANCE) for e in entries),
        "## Our defaults",
        f"`Alternating()`, {seeds} seeds, tolerance 1e-6.",
        comparison(measure(entry, jm.Alternating(), seeds) for entry in entries),
        "## What is not reproduced, and why",
        NOTES,
    )


def _point(x: Iterable[float]) -> str:
    return ", ".join(f"{entry:.4f}" for entry in x)


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"


NOTES = """\
- Table 2 is reproduced in the same four cycles, to 0.002 after the first and 0.0001 after the rest.
- `nema_1`: the first unit A gives the relaxed point of Table 4. Unit B then picks y = 0, which
  misses a row by 0.39, where the paper picks y = 1, which misses one by 0.62. The paper does not
  give the weights behind its choice, and y = 0 is a local optimum that no later cycle leaves.
- `nema_vessel` and `nema_batch`: unscaled penalties of 1 are small against these costs, so unit B
  picks discrete values that have no feasible point, and later cycles overshoot. Table 6 cannot be
  followed either, since its start and its first length lie outside the bounds.
- `nema_4`: the run ends at another local optimum. Table 7 follows a misprinted bound (its x3
  reaches 2.62), so the paths part in the first unit.
- The paper's values for `nema_1` and `nema_vessel` are below the true optima, because its points
  are slightly infeasible. Ours may also lie below, by what the tolerance allows.
- The paper does not say how it counts a gradient. We count a value and its gradient as one.
"""
