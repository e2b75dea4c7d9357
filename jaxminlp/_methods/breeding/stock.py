"""A breeding stock: the parents of one generation, their children, and the next parents.

Each parent is the winner of a tournament among children, and none outlives its generation. So the
stock follows the broad shape of a rugged objective, and the larger it is, the deeper the ripples
that it averages out. There are two kinds of children:

- a *mosaic* takes each gene from another parent (gene pool recombination), which suits variables
  that matter one by one;
- a *blend* has the parents' mean and covariance, which suits those that matter together.

No kernel here sees the model, sorts, or compares all pairs. The hybrid runs them too, so they keep
to what its interpreter knows.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.breeding import tuning
from jaxminlp._methods.population import pick, reshaped
from jaxminlp._model.arrays import Array, namespace, select, stored
from jaxminlp._model.ranking import Score


class Domain(NamedTuple):
    """Each is (n, 1). A whole number is a real one that the model sees rounded."""

    lower: Array
    upper: Array
    width: Array  # finite, and zero for what is not searched
    discrete: Array
    categorical: Array


class Winners(NamedTuple):
    """The best child so far of each of k tournaments."""

    z: Array  # (n, k)
    merit: Array
    fun: Array
    misses: Array  # (m, k) by how much each row is above its limits, or below them if negative
    is_blend: Array


class Stock(NamedTuple):
    ring: Array  # (n, 2 * parents) the parents twice, so that any run of them is a slice
    mean: Array  # (n, 1)
    shift: Array  # (n, 1) of half of the blends, or the spread would vanish on a long slope
    blends: Array  # their share of the children
    fixed: Array  # the share of the genes that no longer vary
    weights: Array  # (m, 1) of the rows' misses
    least_gain: Array
    record: Score  # at the last gain
    idle: Array
    age: Array
    has_ended: Array

    @property
    def parents(self) -> int:
        return self.ring.shape[1] // 2


def parent_count(children: int, genes: int) -> int:
    """More children buy both more parents, for safety, and larger tournaments, for speed."""
    rounds = max(math.isqrt(children // genes), tuning.LEAST_ROUNDS)
    return -(-children // rounds)


def first_stock(z: Array, rows: int) -> Stock:
    """Of (n, parents) random points, which are the first round of their own children."""
    xp, (zero, half, never) = namespace(z), (z.dtype.type(value) for value in (0, 0.5, np.inf))
    ring, mean = xp.concatenate([z, z], axis=1), xp.mean(z, axis=1, keepdims=True)
    shift, weights = np.zeros(mean.shape, z.dtype), np.zeros((rows, 1), z.dtype)
    record = Score(never, never)
    return Stock(ring, mean, shift, half, zero, weights, zero, record, zero, zero, np.False_)


def children(
    stock: Stock, domain: Domain, key: Array, rounds: Array, first: Array, count: int
) -> tuple[Array, Array]:
    """The (n, g * count) children in (g,) rounds of the tournaments from the ``first`` on, and
    which of them are blends. Both indices are uint32.

    The children of a round take their parents in turn from a random start. So each parent is used
    equally, and is read from contiguous memory.
    """
    n, parents, dtype = len(stock.ring), stock.parents, stock.ring.dtype
    keys = stored([draws.derive(key, stream) for stream in range(6)])
    genes, is_founding = np.arange(n, dtype=np.uint32), (stock.age == 0) & (rounds == 0)
    numbers = (rounds * parents + first)[:, None] + np.arange(count, dtype=np.uint32)[None]
    kind, chance, stride = (draws.uniform_at(k, numbers, dtype) for k in keys[:3])
    is_blend = (kind < stock.blends) & ~is_founding[:, None]
    is_odd = (jax.lax.rem(rounds, np.uint32(2)) == 1)[:, None]

    # Only odd rounds mutate, so that no tournament is left with only bad mutants.
    rate = tuning.RARE_MUTATION + (1 - tuning.RARE_MUTATION) * stock.fixed
    mutated = jnp.where(is_odd & (chance < rate), draws.below_at(keys[3], numbers, n), -1)
    share = jnp.exp(math.log(tuning.SHORTEST_MUTATION) * (2 * stride - 1) ** 2)
    donors = draws.below_at(keys[4], genes[:, None] + n * rounds[None], parents)
    donors = jnp.where(is_founding[None], 0, donors)
    four = draws.below_at(
        keys[5], np.arange(4, dtype=np.uint32)[:, None] + 4 * rounds[None], parents
    )
    is_blend, mutated, share, stride, donors, four = stored(
        (
            is_blend,
            mutated,
            share,
            stride,
            donors + first.astype(np.int32),
            four + first.astype(np.int32),
        )
    )

    lower, upper, width, discrete, categorical = (column[:, None] for column in domain)
    half = discrete.astype(dtype) / 2
    mosaic = _runs(stock.ring, donors, count)
    step = jnp.maximum(width * share[None], 2 * half)
    mutant = jnp.where(stride[None] < 0.5, mosaic - step, mosaic + step)
    mutant = jnp.where(categorical, lower - half + stride[None] * (width + 1), mutant)
    mosaic = jnp.where(genes.astype(np.int32)[:, None, None] == mutated[None], mutant, mosaic)
    a, b, c, d = (_runs(stock.ring, jnp.broadcast_to(start, donors.shape), count) for start in four)
    centre = stock.mean[:, None] + jnp.where(is_odd[None], stock.shift[:, None], 0)
    z = jnp.where(is_blend[None] & ~categorical, centre + ((a - b) + (c - d)) / 2, mosaic)
    return jnp.clip(z, lower - half, upper + half).reshape(n, -1), is_blend.reshape(-1)


def _runs(ring: Array, starts: Array, count: int) -> Array:
    """(n, g, count) values of each gene, from its (n, g) starts on."""
    starts = starts + ring.shape[1] * np.arange(len(ring), dtype=np.int32)[:, None]
    numbers = jax.lax.GatherDimensionNumbers((2,), (), (0,))
    return jax.lax.gather(
        ring.reshape(-1), starts[..., None], numbers, (count,), mode="promise_in_bounds"
    )


def entrants(stock: Stock, z: Array, is_blend: Array, score: Score, misses: Array) -> Winners:
    """Children with their merit: the objective, and the weighted misses of their (m, k) rows."""
    merit = score.fun + jnp.sum(stock.weights * abs(misses), axis=0)
    return Winners(z, jnp.where(merit == merit, merit, np.inf), score.fun, misses, is_blend)


def challenged(held: Winners, rivals: Winners) -> Winners:
    """A rival wins a tie, and so takes the place of `no_winners` even if it is undefined."""
    wins = rivals.merit <= held.merit
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(wins, a.shape), a, b), rivals, held)


def finalists(rivals: Winners, count: int) -> Winners:
    """The best in each of ``count`` tournaments, of rivals that lie round after round."""
    if len(rivals.merit) == count:
        return rivals
    rounds = reshaped(rivals, (len(rivals.merit) // count, count))
    return pick(rounds, jnp.argmin(rounds.merit, axis=0))


def no_winners(n: int, m: int, count: int, dtype: np.dtype) -> Winners:
    z, misses = (np.zeros((size, count), dtype) for size in (n, m))
    never = np.full(count, np.inf, dtype)
    return Winners(z, never, never, misses, np.zeros(count, bool))


def next_stock(stock: Stock, domain: Domain, winners: Winners, best: Score) -> Stock:
    """After a generation whose best child had the score ``best``."""
    z, dtype = winners.z, winners.z.dtype
    is_free = domain.width > 0
    genes = jnp.maximum(jnp.sum(is_free.astype(dtype)), 1)
    mean = z[:, :1] + jnp.mean(z - z[:, :1], axis=1, keepdims=True)
    width = jnp.where(is_free, domain.width, 1)
    move = (mean - stock.mean) / width
    variance = jnp.mean(((z - mean) / width) ** 2, axis=1, keepdims=True)
    # A move is followed as far as it is more than chance, which would only add to the spread.
    evidence = z.shape[1] * jnp.sum(jnp.where(is_free & (variance > 0), move**2 / variance, 0))
    shift = tuning.SHIFT * (1 - genes / jnp.maximum(evidence, genes)) * move * width
    least = jnp.where(domain.discrete, tuning.FIXED_WHOLE / width, tuning.FIXED_REAL)
    fixed = jnp.sum((is_free & (variance < least**2)).astype(dtype)) / genes
    won = jnp.mean(winners.is_blend.astype(dtype))
    blends = stock.blends + tuning.SHARE_RATE * (won - stock.blends)
    blends = jnp.clip(blends, tuning.LEAST_SHARE, 1 - tuning.LEAST_SHARE)

    spread = _spread(winners.fun)
    least_gain = jnp.where(stock.least_gain > 0, stock.least_gain, tuning.GAIN * spread)
    old, age = stock.record, stock.age + 1
    is_lower = best.feasible & (best.fun < old.fun - least_gain)
    is_nearer = best.feasible | (best.excess < tuning.INFEASIBLE_GAIN * old.excess)
    gains = jnp.where(old.feasible, is_lower, is_nearer)
    idle = jnp.where(gains, 0, stock.idle + 1 + (tuning.FIXED_IMPATIENCE - 1) * fixed)
    has_ended = idle > tuning.PATIENCE[0] + tuning.PATIENCE[1] * genes
    has_ended |= age > tuning.LONGEST[0] + tuning.LONGEST[1] * genes
    weights, record = _weights(stock.weights, winners, spread), select(gains, best, old)
    ring = jnp.concatenate([z, z], axis=1)
    return Stock(
        ring, mean, shift, blends, fixed, weights, least_gain, record, idle, age, has_ended
    )


def _spread(fun: Array) -> Array:
    """The mean distance from the least, of the values that are finite."""
    is_finite = jnp.isfinite(fun)
    least = jnp.min(jnp.where(is_finite, fun, np.inf))
    return jnp.mean(jnp.where(is_finite, fun - least, 0))


def _weights(weights: Array, winners: Winners, spread: Array) -> Array:
    """Each rises until the parents lie on both sides of their row, where they keep their spread."""
    dtype, misses = weights.dtype, jnp.where(jnp.isfinite(winners.misses), winners.misses, 0)
    above, below = (jnp.mean(s.astype(dtype), 1, keepdims=True) for s in (misses > 0, misses < 0))
    grown = weights * jnp.exp(
        tuning.WEIGHT_RATE * (jnp.maximum(above, below) - tuning.VIOLATING_SHARE)
    )
    largest = jnp.max(abs(misses), axis=1, keepdims=True)
    budget = tuning.LEAST_WEIGHT * spread / max(len(weights), 1)
    least = jnp.where(spread > 0, budget / largest, jnp.where(weights > 0, 0, 1 / largest))
    return jnp.maximum(grown, jnp.where(least < np.inf, least, 0))
