"""What the papers' methods do with batches of points: draw, evaluate and rank them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.tiling import stored
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, better, score_of, worst_score
from jaxminlp._nlp.quasi_newton import typical_change

# A search presses against whatever limit it is given. Half the tolerance keeps its answer
# feasible when another compilation of the model rounds differently.
ALLOWANCE = 0.5
REACH = 10.0  # of the first points, beyond a missing bound; see `Flat.finite_box`

_OPEN_WIDTH = 4  # where a bound is missing, the widest move can treble the best point
_UNROLLED = 16  # the longest axis that is reduced term by term
_OPTIMA = 256  # listed by one run, at most
_SAME_PLACE = 1e-3  # optima this close, in typical changes of each variable, are one


class Values(NamedTuple):
    """The model at a batch of points."""

    score: Score  # (...)
    rows: Array  # (m, ...)
    margins: Array  # (m, ...)


class Scales(NamedTuple):
    """How much the objective and each row vary."""

    fun: Array
    rows: Array  # (m,)


class Best(NamedTuple):
    """The best point so far, or one for each entry of a first axis."""

    x: Array
    score: Score

    @staticmethod
    def none(flat: Flat, *shape: int) -> "Best":
        score = jax.tree.map(jnp.asarray, worst_score(flat.dtype, shape))
        return Best(jnp.full((*shape, flat.size), np.nan, flat.dtype), score)

    def offered(self, new: "Best", allowance: Array = 1.0, eligible: Array = True) -> "Best":
        return select(eligible & better(new.score, self.score, allowance), new, self)

    def overall(self, allowance: Array = 1.0) -> "Best":
        """The best along the first axis."""
        return take(self, best_index(self.score, allowance))

    def updated(self, points: Array, scores: Score) -> "Best":
        """With (n, ...) more points seen."""
        scores = jax.tree.map(jnp.ravel, scores)
        index = best_index(scores, ALLOWANCE)
        seen = Best(points.reshape(len(points), -1)[:, index], take(scores, index))
        return self.offered(seen, ALLOWANCE)


def take(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def in_box(flat: Flat, unit: Array) -> Array:
    """(k, n) points of the unit cube, spread so that rounding favours no whole number."""
    lower, upper = flat.finite_box(REACH)
    half = flat.discrete.astype(flat.dtype) / 2
    return (lower - half)[None] + unit * (upper - lower + 2 * half)[None]


def widths(flat: Flat, x: Array) -> Array:
    """(n,) the width of the domain; where a bound is missing, it grows with the point ``x``."""
    lower, upper = flat.finite_box(REACH)
    is_open = (lower != flat.lower) | (upper != flat.upper)
    return jnp.maximum(upper - lower, jnp.where(is_open, _OPEN_WIDTH * abs(x), 0))


def magnitude(x: Array, lower: Array, upper: Array) -> Array:
    """What each variable's accuracy is relative to. Without bounds, only x shows its unit."""
    floor = np.finfo(x.dtype).eps ** 0.5
    bounded = jnp.isfinite(upper - lower)
    return jnp.where(bounded, typical_change(x, lower, upper), jnp.maximum(abs(x), floor))


def project(flat: Flat, points: Array) -> Array:
    """`Flat.project` for (n, ...) points."""
    return jax.vmap(flat.project, 1, 1)(points.reshape(flat.size, -1)).reshape(points.shape)


def evaluate(flat: Flat, points: Array) -> Values:
    """The model at (n, ...) points of the domain, in one batched call."""
    values = jax.vmap(flat.values, 1, -1)(stored(points.reshape(flat.size, -1)))
    return reshaped(judged(flat, *values), points.shape[1:])


def evaluate_rows(flat: Flat, points: Array, batch: int) -> Values:
    """The model at (k, n) points, in equal calls of at most ``batch``."""
    calls = next(
        c for c in range(-(-len(points) // batch), len(points) + 1) if len(points) % c == 0
    )
    if calls == 1:
        fun, rows = jax.vmap(flat.values)(points)
    else:
        fun, rows = jax.lax.map(jax.vmap(flat.values), points.reshape(calls, -1, flat.size))
    return judged(flat, fun.reshape(-1), rows.reshape(len(points), flat.row_count).T)


def judged(flat: Flat, fun: Array, rows: Array) -> Values:
    """From (k,) objectives and (m, k) rows."""
    return jax.vmap(lambda f, r: Values(flat.judge(f, r), r, flat.margins(r)), -1, -1)(fun, rows)


def reshaped(tree: Any, shape: tuple[int, ...]) -> Any:
    """Each leaf with ``shape`` in place of its last axis."""
    return jax.tree.map(lambda a: a.reshape(a.shape[:-1] + shape), tree)


def scales_of(fun: Array, rows: Array) -> Scales:
    """From (k,) and (m, k) samples: the median distance from the median, which ignores outliers."""
    samples = jnp.concatenate([fun[None], rows])
    finite = jnp.where(jnp.isfinite(samples), samples, np.nan)
    distance = abs(finite - jnp.nanmedian(finite, axis=1, keepdims=True))
    typical, mean = jnp.nanmedian(distance, axis=1), jnp.nanmean(distance, axis=1)
    scales = jnp.where(typical > 0, typical, jnp.where(mean > 0, mean, 1))
    return Scales(scales[0], scales[1:])


def first_best(scores: Score, allowance: Array) -> tuple[Array, Score]:
    """The index and score of the best along a short first axis.

    Written out as comparisons, it is one vectorised loop, where `best_index` is three slow ones.
    """

    def compare(held: tuple[Array, Score], j: int) -> tuple[Array, Score]:
        rival = take(scores, j)
        return select(better(rival, held[1], allowance), (np.int32(j), rival), held)

    if len(scores.fun) > _UNROLLED:
        index = best_index(scores, allowance).astype(np.int32)
        return index, pick(scores, index)
    first = jnp.zeros(scores.fun.shape[1:], np.int32), take(scores, 0)
    return functools.reduce(compare, range(1, len(scores.fun)), first)


def pick(tree: Any, index: Array) -> Any:
    """From each (..., s, k) leaf, the one of the s that ``index`` names in each of the k lanes."""

    def one_leaf(options: Array) -> Array:
        names = jnp.expand_dims(index, range(options.ndim - 2))
        if options.shape[-2] > _UNROLLED:
            return jnp.take_along_axis(options, names[..., None, :], -2)[..., 0, :]
        picked = options[..., 0, :]
        for j in range(1, options.shape[-2]):
            picked = jnp.where(names == j, options[..., j, :], picked)
        return picked

    return jax.tree.map(one_leaf, tree)


def distinct_best(
    flat: Flat, points: Best, eligible: Array, most: int = _OPTIMA, allowance: float = ALLOWANCE
) -> Best:
    """The best of the eligible points, in order and no two in one place; `Best.none` pads."""

    def next_best(left: Array, _: None) -> tuple[Array, Best]:
        fun, excess = points.score
        index = best_index(score_of(jnp.where(left, fun, np.inf), excess), allowance)
        best = take(points, index)
        near = _SAME_PLACE * typical_change(best.x, flat.lower, flat.upper) * ~flat.discrete
        apart = jnp.any(abs(points.x - best.x[None]) > near[None], axis=1)
        return left & apart, select(left[index], best, Best.none(flat))

    return jax.lax.scan(next_best, eligible, length=min(most, len(eligible)))[1]
