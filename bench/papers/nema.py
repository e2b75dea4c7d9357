"""Nema et al. (2009): the five experiments, and the Hartmann cycles of Table 2."""

import functools
from typing import Any

import jax
import numpy as np

import jaxminlp as jm
import problems
from bench.papers.table import comparison, markdown, measure

HALVES = [[0, 1, 2], [3, 4, 5]]
PAPER_TOLERANCE = 1e-4
TABLE_2 = [
    ((1, 1, 1, 1, 1, 1), 0),
    ((0.1312, 0.2005, 0.5683, 0.2718, 0.3128, 0.6595), 1.6428),
    ((0.2015, 0.1501, 0.4774, 0.2753, 0.3117, 0.6573), 0.1256),
    ((0.2017, 0.1500, 0.4769, 0.2753, 0.3117, 0.6573), 0.0005),
    ((0.2017, 0.1500, 0.4769, 0.2753, 0.3117, 0.6573), 0.0000),
]


def hartmann_cycles() -> str:
    method = jm.Alternating.as_published(partition=HALVES)
    ours = method.cycles(problems.get("nema_hartmann6").problem, np.ones(6))
    rows = [
        [t, *map(_figures, (*theirs, cycle.x, cycle.distance))]
        for t, (theirs, cycle) in enumerate(zip(TABLE_2, ours, strict=True))
    ]
    return markdown(["Cycle", "Paper's point", "Paper's step", "Our point", "Our step"], rows)


def report(seeds: int) -> dict[str, str]:
    entries, published = problems.select(["nema"]), jm.Alternating.as_published()
    as_published = functools.partial(measure, method=published, tolerance=PAPER_TOLERANCE)
    return {
        "Table 2: Hartmann's function in two blocks": hartmann_cycles(),
        "As published, from all ones": comparison(
            as_published(e, seeds=1, x0=jax.tree.map(np.ones_like, e.point)) for e in entries
        ),
        f"As published, from a random start, {seeds} seeds": comparison(
            as_published(entry, seeds=seeds) for entry in entries
        ),
        f"Defaults, {seeds} seeds": comparison(
            measure(entry, jm.Alternating(), seeds) for entry in entries
        ),
    }


def _figures(values: Any) -> str:
    return ", ".join(f"{value:.4f}" for value in np.ravel(values))
