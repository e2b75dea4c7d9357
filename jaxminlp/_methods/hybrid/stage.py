"""What the hybrid's stages have in common: what they know, what they find, and random points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.steps import Record, Report
from jaxminlp._model.arrays import Array, stored
from jaxminlp._model.ranking import Score, best_index
from jaxminlp._presolve.genome import Genome
from jaxminlp._presolve.oracle import Evaluator
from jaxminlp._presolve.space import Space


class Shared(NamedTuple):
    """What the stages tell each other. Points are padded, and in index coordinates."""

    best: Record
    seeds: Array  # (n, lanes) points worth starting from; NaN where nothing is known
    cutoff: Array  # when several optima are wanted, the objective to beat; else -inf

    def report(self, x: Array, scores: Score, is_optimum: Array, **more: Array) -> Report:
        """The report of a step whose lanes end at (n, lanes) points."""
        lane = best_index(scores)
        is_wanted = is_optimum & scores.feasible & (scores.fun < self.cutoff)
        score = jax.tree.map(lambda part: part[lane], scores)
        return Report(x[:, lane], score, optima=jnp.where(is_wanted[None], x, jnp.nan), **more)


class PointModel(NamedTuple):
    """The model of the stages that use no derivatives."""

    space: Space
    evaluator: Evaluator
    genome: Genome
    choices: Array  # (n,) the columns, with the genes that can move first
    steepest: Array  # (n, 1) as in `Elimination`
    work: Array  # of evaluating a batch, and of what the stage does with it

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """The points with their eliminated columns filled in, their objective and residuals."""
        space = self.space
        lower, upper = space.natural(space.lower), space.natural(space.upper)
        done, fun, residuals = self.evaluator.evaluate(space.natural(x), lower, upper)
        is_plain = (space.offset == 0) & (space.spacing == 1)
        if space.table is not None:
            is_plain &= jnp.isnan(space.table[:, :1])
        return jnp.where(is_plain, done, x), fun, residuals


def uniform(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return stored(draws.uniform(stored(key), shape, dtype))


def lane_draws(key: Array, count: int, like: Array) -> list[Array]:
    """``count`` uniform numbers for each lane of an (n, lanes) array."""
    return list(uniform(key, (count, like.shape[-1]), like.dtype))


def sample(space: Space, key: Array, lanes: int) -> Array:
    """(n, lanes) random points of the domain.

    A wide range may hide its optimum at any scale, so each lane draws how far it reaches from
    the origin.
    """
    dtype, width = space.lower.dtype, space.upper - space.lower
    unit = uniform(key, (len(space.lower) + 3, lanes), dtype)
    reach, literal, sparsity, place = unit[:1], unit[1:2], unit[2:3], unit[3:]
    anchor = jnp.clip(0, space.lower, space.upper)
    spans = stored(tuning.LEAST_SPAN + (1 / reach - 1) ** 3 + tuning.COMMON_SPAN * reach**4)
    span = jnp.maximum(space.unit, abs(anchor)) * spans
    is_whole_range = width <= jnp.where(literal < 0.5, tuning.WIDEST_RANGE, tuning.NARROW_RANGE)
    low = jnp.where(is_whole_range, space.lower, jnp.maximum(space.lower, anchor - span))
    high = jnp.where(is_whole_range, space.upper, jnp.minimum(space.upper, anchor + span))
    half = jnp.where(space.discrete, 0.5, 0).astype(dtype)
    thinning = jnp.maximum(tuning.SPARSE_LANES / sparsity, 1) ** 2
    place *= jnp.where(space.discrete & (space.lower == 0), thinning, 1)
    x = low - half + jnp.where(place < 1, place, 0) * (high - low + 2 * half)
    return stored(space.project(x))


def large_move(width: Array, x: Array) -> Array:
    """The length of a large move in each column."""
    relative = tuning.LEAST_LARGE_MOVE + tuning.LARGE_MOVE_PER_SIZE * abs(x)
    return jnp.where(width <= tuning.NARROW_RANGE, width, jnp.minimum(width, relative))
