"""One generation's competition within each family: the father against his children."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.permutations import moves
from jaxminlp._methods.population import (
    ALLOWANCE,
    Best,
    Values,
    evaluate,
    first_best,
    pick,
    project,
)
from jaxminlp._methods.tiling import batch_points, even_share, stored
from jaxminlp._methods.variation import box_child
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, better, score_of


class Fathers(NamedTuple):
    x: Array  # (n, k)
    merit: Score  # what the families are ranked by
    score: Score


class Children(NamedTuple):
    """The children of k families, held in 2 + scouts arrays in place of 2n + scouts."""

    x: Array  # (n, k) fathers
    upper: Array  # (n, k) eq. 5
    lower: Array  # (n, k) eq. 4
    scouts: Array  # (n, scouts, k)
    flat: Flat

    def at(self, numbers: Array) -> Array:
        """(n, g, k) points for numbers that broadcast to (g, k); a negative one is the father.

        Eqs. 6 and 7: child i takes variable i to the top of the box, child n + i to its foot.
        """
        n = len(self.x)
        moved = numbers[None] - np.arange(n, dtype=np.int32)[:, None, None]
        points = jnp.where(moved == n, self.lower[:, None], self.x[:, None])
        points = jnp.where(moved == 0, self.upper[:, None], points)
        if self.flat.layout.permutations:
            points = self._reordered(points, jnp.broadcast_to(numbers, points.shape[1:]))
        if self.scouts.size == 0:
            return points
        scout = numbers[None] - 2 * n
        return jnp.where(scout >= 0, jnp.take_along_axis(self.scouts, scout, 1, "clip"), points)

    def _reordered(self, points: Array, numbers: Array) -> Array:
        """In a permutation the box holds two other places: child i swaps with the first, and child
        n + i inserts or reverses up to the second."""
        flat, i, is_first = self.flat, numbers % len(self.x), numbers < len(self.x)
        one, other = (
            jnp.take_along_axis(a, i, 0).astype(np.int32) for a in (self.upper, self.lower)
        )
        kind, j = jnp.where(is_first, 0, 1 + one % 2), jnp.where(is_first, one, other)
        is_entry = jnp.asarray(flat.layout.permutations.mask)[i] & (numbers >= 0)
        x = moves.moved(self.x.T[None], kind, i, jnp.where(is_entry, j, i))
        is_inside = jnp.all((flat.lower[None, None] <= x) & (x <= flat.upper[None, None]), axis=2)
        x = jnp.where(is_inside[None], jnp.moveaxis(x, 2, 0), self.x[:, None])
        return jnp.where(is_entry[None], x, points)


def children_of(flat: Flat, key: Array, x: Array, radius: Array, scouts: int) -> Children:
    """The children of (n, k) fathers, in boxes of the given radii."""
    lower, upper = flat.lower[:, None], flat.upper[:, None]
    top, foot = jnp.minimum(x + radius, upper), jnp.maximum(x - radius, lower)
    if flat.layout.categorical.any():
        # Categories have no order, so their two children take other values at random.
        count, mask = upper - lower + 1, flat.layout.categorical[:, None]
        jump = 1 + jnp.floor(draws.uniform(draws.derive(key, 0), x.shape, x.dtype) * (count - 1))
        top = jnp.where(mask, lower + (x - lower + jump) % count, top)
        foot = jnp.where(mask, lower + (x - lower - jump) % count, foot)
    if permutations := flat.layout.permutations:
        shares = draws.uniform(draws.derive(key, 2), (2, *x.shape), x.dtype)
        places = moves.partner(permutations, np.arange(len(x))[None, :, None], shares)
        top, foot = jnp.where(permutations.mask[None, :, None], places, jnp.stack([top, foot]))
    drawn = scout(flat, draws.derive(key, 1), jnp.tile(x, scouts), jnp.tile(radius, scouts))
    return Children(x, top, foot, drawn.reshape(len(x), scouts, x.shape[1]), flat)


def scout(flat: Flat, key: Array, x: Array, radius: Array) -> Array:
    """(n, k) random children in the boxes. Some move two or three variables and some move all."""
    rate = flat.size ** -draws.uniform(draws.derive(key, 0), x.shape[1:], x.dtype)
    domain = flat.lower, flat.upper, flat.discrete, flat.layout.categorical
    drawn = box_child(draws.derive(key, 1), x, radius, *domain, rate)
    return project(flat, drawn) if flat.layout.permutations else drawn


def merit_of(flat: Flat, values: Values, penalty: float | None) -> Score:
    """Eq. 11, or with no penalty its limit: by the sum of the violations, then by objective."""
    fun, excess = values.score
    if flat.row_count == 0:
        return values.score
    if penalty is not None:
        return score_of(fun + penalty * values.margins.sum(axis=0), jnp.zeros_like(fun))
    total = jnp.sum(values.margins / jnp.expand_dims(flat.tolerance, range(1, fun.ndim + 1)), 0)
    return score_of(fun, jnp.where(excess <= ALLOWANCE, excess, total))


class _Winner(NamedTuple):
    """The best of each family so far, by one ranking."""

    number: Array  # (k,), negative for the father
    rank: Score
    score: Score

    @staticmethod
    def of(fathers: Fathers) -> "_Winner":
        return _Winner(jnp.full(fathers.x.shape[1], -1, np.int32), fathers.merit, fathers.score)

    def challenged(self, first: Array, ranks: Score, scores: Score) -> "_Winner":
        """After (g, k) more children, numbered from ``first``."""
        j, rank = first_best(ranks, ALLOWANCE)
        # A child wins a tie with its father, so that a family can cross a plateau.
        ties = (self.number < 0) & (rank.fun < np.inf) & ~better(self.rank, rank, ALLOWANCE)
        rival = _Winner(first + j, rank, pick(scores, j))
        return select(ties | better(rank, self.rank, ALLOWANCE), rival, self)


def chosen(
    flat: Flat, points: Array, values: Values, fathers: Fathers, penalty: float | None
) -> Fathers:
    """`contest` for (n, g, k) children whose values are known."""
    differs = jnp.any(points != fathers.x[:, None], axis=0) | (fathers.merit.fun == np.inf)[None]
    merits = jax.tree.map(lambda a: jnp.where(differs, a, np.inf), merit_of(flat, values, penalty))
    winner = _Winner.of(fathers).challenged(np.int32(0), merits, values.score)
    x = jnp.where(winner.number[None] < 0, fathers.x, pick(points, winner.number))
    return Fathers(x, winner.rank, winner.score)


def contest(
    flat: Flat, children: Children, fathers: Fathers, best: Best, penalty: float | None, new: Array
) -> tuple[Best, Fathers]:
    """Evaluate the children, a few of every family at a time, and keep each family's best.

    While the fathers are ``new`` they are evaluated themselves, and have no children. With
    constraints the merit may pass over the truly best child, so that is followed too.
    """
    x, upper, lower, scouts, _ = children
    # A child that a bound has pushed back onto its father must not take a tie from the others.
    differs = jnp.concatenate([upper != x, lower != x, np.ones(scouts.shape[1:], bool)])
    size, lanes = differs.shape
    group = even_share(size, batch_points(flat) // lanes)

    def one_group(index: Array, winners: tuple[_Winner, _Winner]) -> tuple[_Winner, _Winner]:
        first = jnp.where(new, -group, jnp.minimum(index * group, size - group)).astype(np.int32)
        values = evaluate(flat, children.at(first + np.arange(group, dtype=np.int32)[:, None]))
        both = jnp.stack([*values.score, *merit_of(flat, values, penalty)])
        counts = new | jax.lax.dynamic_slice_in_dim(differs, first, group)
        both = stored(jnp.where(counts[None], both, np.inf))
        scores, merits = Score(*both[:2]), Score(*both[2:])
        by_merit, by_score = winners
        by_merit = by_merit.challenged(first, merits, scores)
        return by_merit, by_score.challenged(first, scores, scores) if flat.row_count else by_merit

    father = _Winner.of(fathers)
    groups, start = jnp.where(new, 1, -(-size // group)), father._replace(rank=fathers.score)
    by_merit, by_score = jax.lax.fori_loop(0, groups, one_group, (father, start))
    x = children.at(by_merit.number[None])[:, 0]
    best = best.updated(children.at(by_score.number[None]), by_score.score)
    return best, Fathers(x, by_merit.rank, by_merit.score)
