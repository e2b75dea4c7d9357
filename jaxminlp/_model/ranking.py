"""The one rule that ranks candidates, and the one place where NaN is tamed."""

from typing import NamedTuple

import numpy as np

from jaxminlp._model.arrays import Array, namespace


class Score(NamedTuple):
    """What ranking needs to know of candidates; build it with `score_of`."""

    fun: Array  # to be minimised
    excess: Array  # the largest violation in units of its row's tolerance

    @property
    def feasible(self) -> Array:
        return self.excess <= 1


def score_of(fun: Array, excess: Array) -> Score:
    """A score that is safe to compare: a point where the model is undefined ranks last."""
    xp = namespace(fun, excess)
    defined = (fun < np.inf) & (excess < np.inf)
    return Score(xp.where(defined, fun, np.inf), xp.where(defined, excess, np.inf))


def worst_score(dtype: np.dtype, shape: tuple[int, ...] = ()) -> Score:
    return Score(np.full(shape, np.inf, dtype), np.full(shape, np.inf, dtype))


def _shortfall(score: Score, allowance: Array) -> Array:
    return namespace(score.excess, allowance).maximum(score.excess, allowance)


def better(a: Score, b: Score, allowance: Array = 1.0) -> Array:
    """Whether ``a`` outranks ``b``: by excess until both are within the allowance, then by fun.

    This is the rule of Deb (2000), with the allowance of Takahama and Sakai (2006).
    """
    left, right = _shortfall(a, allowance), _shortfall(b, allowance)
    return (left < right) | ((left == right) & (a.fun < b.fun))


def best_index(scores: Score, allowance: Array = 1.0, axis: int = 0) -> Array:
    """Where along an axis the best candidate is; the first of equals."""
    xp = namespace(*scores, allowance)
    shortfall = _shortfall(scores, allowance)
    closest = shortfall == xp.min(shortfall, axis=axis, keepdims=True)
    return xp.argmin(xp.where(closest, scores.fun, np.inf), axis=axis)


def order(scores: Score, allowance: Array = 1.0) -> Array:
    """The indices that sort the last axis, best first."""
    return namespace(scores, allowance).lexsort((scores.fun, _shortfall(scores, allowance)))


def ranks(keys: Array) -> Array:
    """The place of each of a few keys in ascending order, by counting; equals keep their order."""
    others, own = keys[:, None], keys[None]
    is_earlier = np.arange(len(keys))[:, None] < np.arange(len(keys))[None]
    return ((others < own) | ((others == own) & is_earlier)).sum(axis=0)
