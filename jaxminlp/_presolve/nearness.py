"""Which columns are near each other in the rows, and so worth freeing together."""

import numpy as np

from jaxminlp._presolve.space import padded
from jaxminlp._presolve.structure import Structure

_MOST_COLUMNS = 1024  # the table is square, and takes a cubic time to make


def nearness_ranks(structure: Structure | None, discrete: np.ndarray, n: int) -> np.ndarray | None:
    """(n, n): at [i, j], how many discrete columns are nearer to column j than column i is.

    Nearness is the chance of a short random walk through the rows. None for a model that is too
    large, or whose rows are unknown.
    """
    size = len(discrete)
    if structure is None or size > _MOST_COLUMNS:
        return None
    step = np.eye(size) * 1e-6  # so that a column in no row has somewhere to go
    for row in structure.rows:
        columns = list(row.columns)
        step[np.ix_(columns, columns)] += 1 / max(len(columns), 1) ** 2
    step /= step.sum(axis=1, keepdims=True)
    square = step @ step
    nearness = step + square + square @ square / 4 + 2 * np.eye(size)
    nearness += 1e-9 * np.random.default_rng(0).random((size, size))  # breaks ties
    ranked = np.argsort(-nearness, axis=1)
    ranks = np.empty((size, size), np.float32)
    np.put_along_axis(ranks, ranked, np.cumsum(discrete[ranked], axis=1) - discrete[ranked], axis=1)
    return padded(padded(ranks, n).T, n)
