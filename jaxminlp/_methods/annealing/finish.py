"""The finish of a chain: rounds of Nelder-Mead, each from a fresh and smaller simplex.

Restarts keep a simplex from collapsing, on a bound or anywhere else (Kelley 1999). A simplex
needs one number to sort by, so with constraints it minimises an augmented Lagrangian, whose
multipliers are updated between rounds.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.annealing import simplex as simplices
from jaxminlp._methods.annealing.region import Region
from jaxminlp._methods.annealing.simplex import Simplex
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat

_FIRST_SIZE = 0.02  # in widths
_ROUND_SHRINK = 0.02  # a round ends when its simplex has shrunk to this share
_ROUND_POINTS = 60  # or after so many points for each vertex
_ROUNDS = 40
_FIRST_PENALTY = 100.0
_HOPELESS = 1e4  # a scaled multiplier this large means that nothing nearby is feasible


class Finish(NamedTuple):
    simplex: Simplex
    x: Array  # (n,) the best point of this round
    values: Array  # (1 + m,) the objective and the rows there
    merit: Array
    origin: Array  # (n,) where the round began
    size: Array  # of its first simplex
    points: Array  # evaluated in it
    round: Array  # round 0 only measures the slopes
    slopes: Array  # (1 + m,) the largest change of each value, for each width moved
    multipliers: Array  # (m,) for the values divided by their slopes
    penalty: Array
    residual: Array  # of the rows, at the end of the last round
    done: Array


def first_finish(flat: Flat, x: Array, region: Region) -> Finish:
    x = region.project(x)
    size, unknown = jnp.asarray(_FIRST_SIZE, x.dtype), jnp.asarray(jnp.inf, x.dtype)
    return Finish(
        simplex=simplices.simplex_at(x, size, region),
        x=x,
        values=jnp.full(1 + flat.row_count, jnp.nan, x.dtype),
        merit=unknown,
        origin=x,
        size=size,
        points=jnp.int32(0),
        round=jnp.int32(0 if flat.row_count else 1),
        slopes=jnp.zeros(1 + flat.row_count, x.dtype),
        multipliers=jnp.zeros(flat.row_count, x.dtype),
        penalty=jnp.asarray(_FIRST_PENALTY, x.dtype),
        residual=unknown,
        done=jnp.asarray(False),
    )


def advanced(flat: Flat, tolerance: float, finish: Finish, region: Region, values: Array) -> Finish:
    """The finish after it learns the (1 + m,) values at its simplex's pending point."""
    measuring = finish.round == 0
    merit = _merit(flat, finish, values)
    best = ~finish.done & ((finish.points == 0) | (~measuring & (merit < finish.merit)))
    x, best_values, best_merit = select(
        best, (finish.simplex.pending, values, merit), (finish.x, finish.values, finish.merit)
    )
    slopes = abs(values - best_values) / _FIRST_SIZE
    steeper = measuring & (slopes > finish.slopes) & (slopes < jnp.inf)
    finish = finish._replace(
        simplex=simplices.advanced(finish.simplex, region, merit),
        x=x,
        values=best_values,
        merit=best_merit,
        points=finish.points + 1,
        slopes=jnp.where(steeper, slopes, finish.slopes),
    )
    reach = _in_widths(simplices.extent(finish.simplex, region, x), region, x)
    spent = finish.points >= _ROUND_POINTS * (1 + jnp.sum(region.smooth))
    ended = (finish.simplex.phase == simplices.REFLECT) & (
        measuring | spent | (reach <= _ROUND_SHRINK * finish.size)
    )
    return select(ended & ~finish.done, _next_round(flat, tolerance, finish, region, reach), finish)


def _next_round(
    flat: Flat, tolerance: float, finish: Finish, region: Region, reach: Array
) -> Finish:
    x, measured = finish.x, finish.round == 0
    multipliers = finish.penalty * _overshoot(flat, finish, finish.values)
    residual = jnp.max(abs(multipliers - finish.multipliers), initial=0) / finish.penalty
    travelled = _in_widths(abs(x - finish.origin), region, x)
    size = jnp.maximum(jnp.maximum(3 * reach, 0.3 * travelled), 2 * residual)
    size = jnp.where(measured, _FIRST_SIZE, jnp.minimum(size, 0.25))
    length = jnp.where(region.smooth, size * region.width(x), 0)
    magnitude = jnp.maximum(abs(x), jnp.minimum(region.span, 1))
    feasible = flat.judge(finish.values[0], finish.values[1:]).feasible
    finest = jnp.maximum(jnp.where(feasible, tolerance, 0), 2 * jnp.finfo(x.dtype).eps)
    hopeless = ~(finish.merit < jnp.inf) | jnp.any(abs(multipliers) > _HOPELESS)
    ended = jnp.all(length <= finest * magnitude) | (finish.round >= _ROUNDS)
    slow = residual > 0.25 * finish.residual
    return finish._replace(
        simplex=simplices.simplex_at(x, size, region),
        origin=x,
        size=size,
        points=jnp.int32(0),
        round=finish.round + 1,
        multipliers=jnp.where(measured, 0, multipliers),
        penalty=jnp.where(slow & ~feasible, 5, 1) * finish.penalty,
        residual=jnp.where(measured, jnp.inf, residual),
        done=ended | (hopeless & ~measured),
    )


def _merit(flat: Flat, finish: Finish, values: Array) -> Array:
    squares = jnp.sum(_overshoot(flat, finish, values) ** 2)
    merit = values[0] / _units(finish)[0] + finish.penalty / 2 * squares
    return jnp.where(jnp.isnan(merit), jnp.inf, merit)


def _overshoot(flat: Flat, finish: Finish, values: Array) -> Array:
    """(m,) how far each scaled row, shifted by its multiplier, lies outside its limits."""
    rows, units, shift = values[1:], _units(finish)[1:], finish.multipliers / finish.penalty
    above = jnp.where(flat.row_upper < jnp.inf, (rows - flat.row_upper) / units + shift, 0)
    below = jnp.where(flat.row_lower > -jnp.inf, (rows - flat.row_lower) / units + shift, 0)
    return jnp.maximum(above, 0) + jnp.minimum(below, 0)


def _units(finish: Finish) -> Array:
    return jnp.where(finish.slopes > 0, finish.slopes, 1)


def _in_widths(distance: Array, region: Region, x: Array) -> Array:
    return jnp.max(jnp.where(region.smooth, distance / region.width(x), 0))
