"""The finish of a chain: rounds of Nelder-Mead, each from a fresh and smaller simplex.

Restarts keep a simplex from collapsing, on a bound or anywhere else (Kelley 1999). A simplex
needs one number to sort by, so with constraints it minimises an augmented Lagrangian, whose
multipliers are updated between rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods.annealing import simplex as simplices
from jaxminlp._methods.annealing import tuning
from jaxminlp._methods.annealing.region import Region
from jaxminlp._methods.annealing.simplex import Simplex
from jaxminlp._methods.population import Scales, magnitude
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score
from jaxminlp._nlp import augmented


class Point(NamedTuple):
    x: Array  # (n,)
    fun: Array
    rows: Array  # (m,)


class Finish(NamedTuple):
    simplex: Simplex
    best: Point  # of this round
    merit: Array
    origin: Array  # (n,) where the round began
    size: Array  # of its first simplex
    points: Array  # evaluated in it
    round: Array  # round 0 only measures the slopes
    slopes: Scales  # the largest change of each value, for each width moved
    multipliers: Array  # (m,) for the values divided by their slopes
    penalty: Array
    residual: Array  # of the rows, at the end of the last round
    relaxed: Array  # some discrete variable may be fractional, so that an estimate will do
    done: Array


def first_finish(flat: Flat, x: Array, region: Region) -> Finish:
    x = region.project(x)
    size, unknown = jnp.asarray(tuning.FIRST_SIMPLEX, x.dtype), jnp.asarray(jnp.inf, x.dtype)
    zeros = jnp.zeros(flat.row_count, x.dtype)
    return Finish(
        simplex=simplices.simplex_at(x, size, region),
        best=Point(x, unknown, zeros),
        merit=unknown,
        origin=x,
        size=size,
        points=jnp.int32(0),
        round=jnp.int32(0 if flat.row_count else 1),
        slopes=Scales(jnp.zeros_like(size), zeros),
        multipliers=zeros,
        penalty=jnp.asarray(tuning.FIRST_PENALTY, x.dtype),
        residual=unknown,
        relaxed=jnp.any(region.smooth & flat.discrete),
        done=jnp.asarray(False),
    )


def advanced(flat: Flat, finish: Finish, region: Region, tried: Point) -> tuple[Finish, Array]:
    """The finish after it learns the values at its pending point, and whether its round ends."""
    measuring = finish.round == 0
    merit = _merit(flat, finish, tried)
    is_best = ~finish.done & ((finish.points == 0) | (~measuring & (merit < finish.merit)))
    best, least = select(is_best, (tried, merit), (finish.best, finish.merit))

    def steepest(known: Array, change: Array) -> Array:
        slope = abs(change) / tuning.FIRST_SIMPLEX
        return jnp.where(measuring & (slope > known) & (slope < jnp.inf), slope, known)

    changes = Scales(tried.fun - best.fun, tried.rows - best.rows)
    finish = finish._replace(
        simplex=simplices.advanced(finish.simplex, region, merit),
        best=best,
        merit=least,
        points=finish.points + 1,
        slopes=jax.tree.map(steepest, finish.slopes, changes),
    )
    spent = finish.points >= tuning.ROUND_POINTS * (1 + jnp.sum(region.smooth))
    shrunk = _extent(finish, region) <= tuning.ROUND_SHRINK * finish.size
    between_moves = finish.simplex.phase == simplices.REFLECT
    return finish, between_moves & (measuring | spent | shrunk) & ~finish.done


def next_round(
    flat: Flat, tolerance: float, finish: Finish, region: Region, cutoff: Array
) -> Finish:
    """The start of the next round. A point that is still infeasible must promise the ``cutoff``."""
    (x, fun, rows), measured = finish.best, finish.round == 0
    reach = _extent(finish, region)
    multipliers = _next_multipliers(flat, finish, rows)
    residual = jnp.max(abs(multipliers - finish.multipliers), initial=0) / finish.penalty
    travelled = _in_widths(abs(x - finish.origin), region, x)
    size = jnp.maximum(tuning.RESTART_EXTENT * reach, tuning.RESTART_TRAVEL * travelled)
    size = jnp.minimum(
        jnp.maximum(size, tuning.RESTART_RESIDUAL * residual), tuning.LARGEST_SIMPLEX
    )
    size = jnp.where(measured, tuning.FIRST_SIMPLEX, size)
    length = jnp.where(region.smooth, size * region.width(x), 0)
    feasible = score(flat, finish._replace(residual=residual)).feasible
    eps = 2 * jnp.finfo(x.dtype).eps
    accuracy = jnp.where(feasible, jnp.maximum(tolerance, finish.relaxed * tuning.RELAXED), eps)
    finest = accuracy.astype(x.dtype) * magnitude(x, region.lower, region.upper)
    hopeless = ~(finish.merit < jnp.inf) | jnp.any(abs(multipliers) > tuning.HOPELESS)
    hopeless |= ~feasible & (fun - tuning.PROMISE * size * finish.slopes.fun > cutoff)
    ended = jnp.all(length <= jnp.maximum(finest, eps * abs(x))) | (finish.round >= tuning.ROUNDS)
    slow = (residual > tuning.SLOW_FALL * finish.residual) & ~flat.judge(fun, rows).feasible
    return finish._replace(
        simplex=simplices.simplex_at(x, size, region),
        origin=x,
        size=size,
        points=jnp.int32(0),
        round=finish.round + 1,
        multipliers=jnp.where(measured, 0, multipliers),
        penalty=jnp.where(slow, tuning.PENALTY_GROWTH, 1) * finish.penalty,
        residual=jnp.where(measured, jnp.inf, residual),
        done=ended | (hopeless & ~measured),
    )


def score(flat: Flat, finish: Finish) -> Score:
    """Of the best point. A relaxation counts as feasible once its scaled residual is small."""
    fun, excess = flat.judge(finish.best.fun, finish.best.rows)
    lenient = jnp.where(finish.relaxed, finish.residual / tuning.RELAXED, jnp.inf)
    return Score(fun, jnp.fmin(excess, lenient))


def _merit(flat: Flat, finish: Finish, point: Point) -> Array:
    """The scaled augmented Lagrangian, but for a term that is constant within a round."""
    squares = jnp.sum(_next_multipliers(flat, finish, point.rows) ** 2)
    merit = point.fun / _positive(finish.slopes.fun) + squares / (2 * finish.penalty)
    return jnp.where(jnp.isnan(merit), jnp.inf, merit)


def _next_multipliers(flat: Flat, finish: Finish, rows: Array) -> Array:
    units = _positive(finish.slopes.rows)
    weights = augmented.Weights(finish.multipliers, finish.penalty / 2 / units)
    return augmented.next_multipliers(flat, rows, weights)


def _positive(slope: Array) -> Array:
    return jnp.where(slope > 0, slope, 1)


def _extent(finish: Finish, region: Region) -> Array:
    x = finish.best.x
    return _in_widths(simplices.extent(finish.simplex, region, x), region, x)


def _in_widths(distance: Array, region: Region, x: Array) -> Array:
    return jnp.max(jnp.where(region.smooth, distance / region.width(x), 0))
