"""Children that follow the constraints: our addition to the paper.

A move in one variable cannot stay on an equality, or slide along a slanted inequality. So a few
children step downhill and are then put back on the rows that they broke, by the Newton repair of
Chootinan and Chen (2006). Slopes are differences: the model need have no derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jaxminlp._methods import draws
from jaxminlp._methods.lineup import tuning
from jaxminlp._methods.lineup.contest import Fathers, merit_of
from jaxminlp._methods.population import ALLOWANCE, Best, Values, evaluate
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import better
from jaxminlp._nlp.quasi_newton import typical_change


class _Walk(NamedTuple):
    x: Array  # (n, k)
    limit: Array  # (m, k) the limit that a row has broken and is now held to, else NaN
    pinned: Array  # (n, k) variables that a bound has stopped
    winners: Fathers
    best: Best


def stencil_size(flat: Flat) -> int:
    """The points that one round evaluates for one child."""
    return 1 + int(np.sum(~flat.discrete))


def repair(
    flat: Flat, key: Array, x: Array, width: Array, rivals: Fathers, penalty: float | None
) -> tuple[Best, Fathers]:
    """Walk from (n, k) points, discrete variables fixed; each walk's best, or else its rival."""
    real = np.flatnonzero(~flat.discrete)
    lower, upper = flat.lower[real, None], flat.upper[real, None]
    # A random metric and stride give a different path each time, so no child is stuck for good.
    metric = draws.uniform(draws.derive(key, 0), (len(real), x.shape[1]), x.dtype)
    scale = width[real, None] * (tuning.LEAST_METRIC + metric)
    stride = tuning.SHORTEST_REPAIR ** draws.uniform(draws.derive(key, 1), x.shape[1:], x.dtype)

    def one_round(index: Array, walk: _Walk) -> _Walk:
        here, gradient, jacobian = _slopes(flat, walk.x, scale, real)
        found = Fathers(walk.x, merit_of(flat, here, penalty), here.score)
        won = better(found.merit, walk.winners.merit, ALLOWANCE)
        winners = jax.vmap(select, -1, -1)(won, found, walk.winners)
        nearest = jnp.clip(here.rows, flat.row_lower[:, None], flat.row_upper[:, None])
        limit = jnp.where((nearest != here.rows) & (index > 0), nearest, walk.limit)
        back = jax.vmap(newton_step, -1, -1)(jacobian, limit - here.rows, walk.pinned)
        gradient /= abs(gradient).max(axis=0, keepdims=True)  # or its squares may underflow
        downhill = -gradient * (stride / jnp.linalg.norm(gradient, axis=0))[None]
        step = scale * select(index == 0, downhill, back)
        moved = walk.x[real] + jnp.where(jnp.isfinite(step), step, 0)
        pinned = walk.pinned | (moved < lower) | (moved > upper)
        x = walk.x.at[real].set(jnp.clip(moved, lower, upper))
        return _Walk(x, limit, pinned, winners, walk.best.updated(walk.x, here.score))

    free = jnp.full((flat.row_count, x.shape[1]), np.nan, x.dtype)
    start = _Walk(x, free, jnp.zeros(scale.shape, bool), rivals, Best.none(flat))
    end = jax.lax.fori_loop(0, tuning.REPAIR_ROUNDS, one_round, start)
    return end.best, end.winners


def _slopes(flat: Flat, x: Array, scale: Array, real: np.ndarray) -> tuple[Values, Array, Array]:
    """The values at x, and one-sided differences by ``scale``: (r, k) and (m, r, k)."""
    lower, upper, at = flat.lower[real, None], flat.upper[real, None], x[real]
    # This balances the rounding of x against the curvature, wherever the origin lies.
    change = typical_change(at, lower, upper)
    nudge = jnp.sqrt(np.finfo(x.dtype).eps * (1 + abs(at) / change)) * change
    probe = jnp.clip(jnp.where(upper - at > at - lower, at + nudge, at - nudge), lower, upper)
    moves = np.arange(flat.size)[:, None] == np.append(-1, real)[None]
    values = evaluate(flat, jnp.where(moves[..., None], x.at[real].set(probe)[:, None], x[:, None]))
    both = jnp.concatenate([values.score.fun[None], values.rows])
    slopes = (both[:, 1:] - both[:, :1]) * (scale / (probe - at))[None]
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return jax.tree.map(lambda a: a[..., 0, :], values), slopes[0], slopes[1:]


def newton_step(jacobian: Array, gap: Array, pinned: Array) -> Array:
    """The shortest (r,) step that closes the (m,) gaps, or does so in the least-squares sense.

    Rows whose gap is NaN are free, and pinned variables stay.
    """
    matrix = jnp.where(jnp.isfinite(gap)[:, None] & ~pinned[None], jacobian, 0)
    norm = jnp.linalg.norm(matrix, axis=1)
    weight = jnp.where(norm > 0, 1 / norm, 0)
    matrix, gap = matrix * weight[:, None], jnp.where(norm > 0, gap * weight, 0)

    def solve(square: Array, right: Array) -> Array:
        ridge = np.finfo(gap.dtype).eps ** (2 / 3) * np.eye(len(square), dtype=gap.dtype)
        factor = jax.lax.linalg.cholesky(square + ridge, symmetrize_input=False)
        return cho_solve((factor, True), right)

    if len(gap) <= len(pinned):
        return solve(matrix @ matrix.T, gap) @ matrix
    return solve(matrix.T @ matrix, gap @ matrix)
