"""What `LineUp` and `Subspace` both do with points held on the last axes of an array."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.tiling import stored
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, better, score_of, worst_score

# A search presses against whatever limit it is given. Half the tolerance keeps its answer
# feasible when another compilation of the model rounds differently.
ALLOWANCE = 0.5
REACH = 10.0  # of the first population, beyond a missing bound; see `Flat.finite_box`

_WRITTEN_OUT = 16  # the longest axis that is reduced term by term
_OPTIMA = 256
_SAME_PLACE = 1e-3


class Values(NamedTuple):
    """The model at a batch of points."""

    score: Score  # (...)
    rows: Array  # (m, ...)
    margins: Array  # (m, ...)


class Best(NamedTuple):
    """The best point evaluated so far in a step, whatever the method's own ranking says."""

    x: Array
    score: Score

    @staticmethod
    def none(flat: Flat) -> "Best":
        score = jax.tree.map(jnp.asarray, worst_score(flat.dtype))
        return Best(jnp.zeros(flat.size, flat.dtype), score)

    def updated(self, points: Array, scores: Score) -> "Best":
        """With (n, ...) more points seen."""
        scores = jax.tree.map(jnp.ravel, scores)
        index = best_index(scores, ALLOWANCE)
        found = Best(points.reshape(len(points), -1)[:, index], take(scores, index))
        return select(better(found.score, self.score, ALLOWANCE), found, self)


def take(scores: Score, index: Array) -> Score:
    return Score(scores.fun[index], scores.excess[index])


def evaluate(flat: Flat, points: Array) -> Values:
    """The model at (n, ...) points of the domain, in one batched call."""

    def at(x: Array) -> Values:
        fun, rows = flat.values(x)
        return Values(flat.judge(fun, rows), rows, flat.margins(rows))

    values = jax.vmap(at, 1, -1)(stored(points.reshape(flat.size, -1)))
    return jax.tree.map(lambda a: a.reshape(a.shape[:-1] + points.shape[1:]), values)


def project(flat: Flat, points: Array) -> Array:
    """`Flat.project` for (n, ...) points."""
    return jax.vmap(flat.project, 1, 1)(points.reshape(flat.size, -1)).reshape(points.shape)


def first_best(scores: Score, allowance: Array) -> tuple[Array, Score]:
    """The index and score of the best along a short first axis.

    Written out as comparisons, it is one vectorised loop, where `best_index` is three slow ones.
    """

    def duel(held: tuple[Array, Score], j: int) -> tuple[Array, Score]:
        rival = take(scores, j)
        return select(better(rival, held[1], allowance), (np.int32(j), rival), held)

    if len(scores.fun) > _WRITTEN_OUT:
        index = best_index(scores, allowance).astype(np.int32)
        return index, pick(scores, index)
    first = jnp.zeros(scores.fun.shape[1:], np.int32), take(scores, 0)
    return functools.reduce(duel, range(1, len(scores.fun)), first)


def pick(tree: Any, index: Array) -> Any:
    """From each (..., s, k) leaf, the one of the s that ``index`` names in each of the k lanes."""

    def one_leaf(options: Array) -> Array:
        names = jnp.expand_dims(index, range(options.ndim - 2))
        if options.shape[-2] > _WRITTEN_OUT:
            return jnp.take_along_axis(options, names[..., None, :], -2)[..., 0, :]
        picked = options[..., 0, :]
        for j in range(1, options.shape[-2]):
            picked = jnp.where(names == j, options[..., j, :], picked)
        return picked

    return jax.tree.map(one_leaf, tree)


def widths(flat: Flat, x: Array) -> Array:
    """(n,) the width of the domain; where a bound is missing, it grows with the point ``x``."""
    lower, upper = flat.finite_box(REACH)
    is_open = (lower != flat.lower) | (upper != flat.upper)
    return jnp.where(is_open, jnp.maximum(upper - lower, 4 * abs(x)), upper - lower)


def distinct_best(flat: Flat, points: Array, scores: Score, eligible: Array) -> Array:
    """(k, n) the best of the eligible (n, N) points, no two in one place; NaN rows pad."""

    def next_best(left: Array, _: None) -> tuple[Array, Array]:
        index = best_index(score_of(jnp.where(left, scores.fun, np.inf), scores.excess), ALLOWANCE)
        x = points[:, index]
        scale = jnp.minimum(jnp.maximum(1, abs(x)), flat.upper - flat.lower)
        near = jnp.where(flat.discrete, 0, _SAME_PLACE * scale)
        apart = jnp.any(abs(points - x[:, None]) > near[:, None], axis=0)
        return left & apart, jnp.where(left[index], x, np.nan)

    return jax.lax.scan(next_best, eligible, length=min(_OPTIMA, len(eligible)))[1]
