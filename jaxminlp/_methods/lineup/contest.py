"""One generation's contest within each family: the father against his children."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.population import ALLOWANCE, Best, Values, evaluate, first_best, pick
from jaxminlp._methods.tiling import batch_points, even_share, stored
from jaxminlp._methods.variation import box_child
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, better, score_of


class Brood(NamedTuple):
    """The children of k families, held in 2 + scouts arrays in place of 2n + scouts."""

    x: Array  # (n, k) fathers
    upper: Array  # (n, k) eq. 5
    lower: Array  # (n, k) eq. 4
    scouts: Array  # (n, scouts, k)

    @property
    def size(self) -> int:
        return 2 * len(self.x) + self.scouts.shape[1]

    def children(self, first: Array, count: int) -> Array:
        """(n, count, k) children of every family, numbered from ``first``."""
        numbers = first + jnp.arange(count, dtype=np.int32)
        points = self._pattern(numbers[:, None])
        if self.scouts.size == 0:
            return points
        scout = numbers - 2 * len(self.x)
        scouts = jnp.take(self.scouts, scout, axis=1, mode="clip")
        return jnp.where(scout[None, :, None] >= 0, scouts, points)

    def chosen(self, numbers: Array) -> Array:
        """(n, k) one child of each family; a negative number stands for the father."""
        points = self._pattern(numbers[None])[:, 0]
        for j in range(self.scouts.shape[1]):
            points = jnp.where(numbers[None] == 2 * len(self.x) + j, self.scouts[:, j], points)
        return points

    def _pattern(self, numbers: Array) -> Array:
        """Eqs. 6 and 7: child i takes variable i to the top of the box, child n + i to its foot."""
        n = len(self.x)
        moved = numbers[None] - np.arange(n, dtype=np.int32)[:, None, None]
        lowered = jnp.where(moved == n, self.lower[:, None], self.x[:, None])
        return jnp.where(moved == 0, self.upper[:, None], lowered)


def brood_of(flat: Flat, key: Array, x: Array, radius: Array, scouts: int) -> Brood:
    """The children of (n, k) fathers, in boxes of the given radii."""
    lower, upper = flat.lower[:, None], flat.upper[:, None]
    top, foot = jnp.minimum(x + radius, upper), jnp.maximum(x - radius, lower)
    if flat.layout.categorical.any():
        # Categories have no order, so their two children take other values at random.
        count, mask = upper - lower + 1, flat.layout.categorical[:, None]
        jump = 1 + jnp.floor(draws.uniform(draws.derive(key, 0), x.shape, x.dtype) * (count - 1))
        top = jnp.where(mask, lower + (x - lower + jump) % count, top)
        foot = jnp.where(mask, lower + (x - lower - jump) % count, foot)
    if scouts == 0:
        return Brood(x, top, foot, jnp.zeros((len(x), 0, x.shape[1]), x.dtype))
    drawn = scout(flat, draws.derive(key, 1), jnp.tile(x, scouts), jnp.tile(radius, scouts))
    return Brood(x, top, foot, drawn.reshape(len(x), scouts, -1))


def scout(flat: Flat, key: Array, x: Array, radius: Array) -> Array:
    """(n, k) random children in the boxes. Some move two or three variables and some move all."""
    rate = flat.size ** -draws.uniform(draws.derive(key, 0), x.shape[1:], x.dtype)
    domain = flat.lower, flat.upper, flat.discrete, flat.layout.categorical
    return box_child(draws.derive(key, 1), x, radius, *domain, rate)


def merit_of(flat: Flat, values: Values, penalty: float | None) -> Score:
    """Eq. 11, or with no penalty its limit: by the sum of the violations, then by objective."""
    fun, excess = values.score
    if flat.row_count == 0:
        return values.score
    if penalty is not None:
        return score_of(fun + penalty * values.margins.sum(axis=0), jnp.zeros_like(fun))
    total = jnp.sum(values.margins / jnp.expand_dims(flat.tolerance, range(1, fun.ndim + 1)), 0)
    return score_of(fun, jnp.where(excess <= ALLOWANCE, excess, total))


class Outcome(NamedTuple):
    """The winner of each family."""

    x: Array  # (n, k)
    merit: Score
    score: Score


class _Leader(NamedTuple):
    """The best child of each family so far, by one ranking."""

    number: Array  # (k,), negative for the father
    rank: Score
    score: Score | None  # the true one, where it differs from the rank

    def challenged(self, first: Array, ranks: Score, scores: Score) -> "_Leader":
        """After (g, k) more children, numbered from ``first``."""
        j, rank = first_best(ranks, ALLOWANCE)
        rival = _Leader(first + j, rank, None if self.score is None else pick(scores, j))
        return select(better(rank, self.rank, ALLOWANCE), rival, self)


def contest(
    flat: Flat, brood: Brood, fathers: Outcome, best: Best, penalty: float | None, newborn: Array
) -> tuple[Outcome, Best]:
    """Evaluate the children, a few of every family at a time, and keep each family's best.

    While the fathers are ``newborn`` they are evaluated themselves, and have no children. With
    constraints the merit may pass over the truly best child, so that is followed too.
    """
    lanes = brood.x.shape[1]
    group = even_share(brood.size, batch_points(flat) // lanes)

    def one_group(index: Array, leaders: list[_Leader]) -> list[_Leader]:
        first = jnp.where(newborn, -group, jnp.minimum(index * group, brood.size - group))
        first = first.astype(np.int32)
        values = evaluate(flat, brood.children(first, group))
        both = stored(jnp.stack([*values.score, *merit_of(flat, values, penalty)]))
        scores, merits = Score(*both[:2]), Score(*both[2:])
        pairs = zip(leaders, (scores, merits), strict=False)
        return [leader.challenged(first, ranks, scores) for leader, ranks in pairs]

    father = jnp.full(lanes, -1, np.int32)
    leaders = [_Leader(father, fathers.score, None)]
    if flat.row_count:
        leaders.append(_Leader(father, fathers.merit, fathers.score))
    groups = jnp.where(newborn, 1, -(-brood.size // group))
    leaders = jax.lax.fori_loop(0, groups, one_group, leaders)
    truest, winner = leaders[0], leaders[-1]
    outcome = Outcome(brood.chosen(winner.number), winner.rank, winner.score or winner.rank)
    return outcome, best.updated(brood.chosen(truest.number), truest.rank)
