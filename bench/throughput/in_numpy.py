"""The two methods in vectorised NumPy, as baselines. Each yields the evaluations of a step.

They leave out what only costs time: stopping rules, repairs and the record of the best point.
"""

from collections.abc import Iterator

import numpy as np

from bench.throughput.models import BOUND, Model
from bench.throughput.timing import random_points


def lineup(model: Model, families: int) -> Iterator[float]:
    """Children are made in place, one direction at a time, which is NumPy's fastest way."""
    x = random_points(model, families, np.random.default_rng(0))
    merit, span = model.penalised(np, x), 2.0 * BOUND
    yield families
    while True:
        line_up = np.argsort(merit)
        ranks = np.empty(families)
        ranks[line_up] = np.arange(1, families + 1)
        radius = span * ranks / (2 * families)
        before, column, value = merit.copy(), np.zeros(families, int), x[0].copy()
        for i in range(model.size):
            father, step = x[i].copy(), np.ceil(radius) if i < model.integers else radius
            for sign in (1, -1):
                x[i] = np.clip(father + sign * step, -BOUND, BOUND)
                tried = model.penalised(np, x)
                won = tried < merit
                merit[won], column[won], value[won] = tried[won], i, x[i, won]
            x[i] = father
        x[column, np.arange(families)] = value
        if not (merit < before)[line_up[:10]].any():
            span *= 0.9
        yield 2 * model.size * families


def subspace(model: Model, members: int, parents: int = 10, samples: int = 8) -> Iterator[float]:
    """Islands of 256 members, with one subspace for every four."""
    rng = np.random.default_rng(0)
    x = random_points(model, members, rng)
    z, merit, lanes = x.T.copy(), model.penalised(np, x), np.arange(members // 4)
    yield members
    while True:
        chosen = (lanes // 64 * 256)[:, None] + rng.integers(256, size=(len(lanes), parents))
        # One attempt at the paper's weights, which is the cheapest; too large a one is let pass.
        weights = rng.standard_exponential((len(lanes), samples, parents))
        weights = weights * ((1 + parents / 2) / weights.sum(axis=2, keepdims=True)) - 0.5
        drawn = np.clip(weights @ z[chosen], -BOUND, BOUND)
        x = drawn.reshape(-1, model.size).T.copy()
        x[: model.integers] = np.round(x[: model.integers])
        tried = model.penalised(np, x).reshape(-1, samples)
        winner, victim = tried.argmin(axis=1), 4 * lanes + merit.reshape(-1, 4).argmax(axis=1)
        won = tried[lanes, winner] < merit[victim]
        z[victim[won]], merit[victim[won]] = drawn[won, winner[won]], tried[won, winner[won]]
        yield tried.size
