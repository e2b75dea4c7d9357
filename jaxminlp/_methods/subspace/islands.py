"""Populations side by side: how members rank, who is replaced, and how each adapts and ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.population import ALLOWANCE, Values, first_best, take
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, better, score_of


class Shape(NamedTuple):
    """Island i holds members from ``i * size`` on, and lanes from ``i * subspaces`` on."""

    islands: int
    size: int
    subspaces: int
    parents: int

    @property
    def members(self) -> int:
        return self.islands * self.size

    @property
    def lanes(self) -> int:
        return self.islands * self.subspaces

    def island_of(self, first: Array, count: int) -> Array:
        """The island of each of so many lanes from the ``first`` on."""
        return (first + jnp.arange(count, dtype=np.int32)) // self.subspaces


class Fitness(NamedTuple):
    """The parts of the paper's ranking, kept apart because the penalty factor changes."""

    fun: Array
    violation: Array  # W, the sum of the normalised violations of inequalities
    residual: Array  # the sum of the squared normalised residuals of equalities

    def ranked(self, factor: Array) -> Score:
        """F and W; with an allowance of zero, `better` on these is the paper's function."""
        return score_of(self.fun + factor * self.residual, self.violation)


def fitness_of(flat: Flat, values: Values, row_scales: Array) -> Fitness:
    """Extensions 3 and 4. A row that is within its tolerance adds nothing."""
    batch = range(1, values.margins.ndim)
    columns = flat.tolerance, row_scales, flat.row_lower == flat.row_upper
    tolerance, scale, equality = (jnp.expand_dims(column, batch) for column in columns)
    margins = jnp.where(values.margins > ALLOWANCE * tolerance, values.margins / scale, 0)
    violation = jnp.where(equality, 0, margins).sum(axis=0)
    return Fitness(values.score.fun, violation, jnp.where(equality, margins**2, 0).sum(axis=0))


def replaced(
    shape: Shape, z: Array, fitness: Fitness, factor: Array, winners: Array, theirs: Fitness
) -> tuple[Array, Fitness]:
    """The (N, n) members after each of the (n, lanes) winners has met the worst of its share.

    With one subspace that is the worst of the island, as in the paper. With more, the shares are
    disjoint, so no sort is needed.
    """
    island, first = jnp.divmod(jnp.arange(shape.lanes, dtype=np.int32), shape.subspaces)
    share = first[None] + np.arange(0, shape.size, shape.subspaces, dtype=np.int32)[:, None]
    members = island[None] * shape.size + jnp.where(share < shape.size, share, first[None])
    fun, violation = take(fitness.ranked(jnp.repeat(factor, shape.size)), members)
    j, negated = first_best(Score(-fun, -violation), -np.inf)
    wins = better(theirs.ranked(factor[island]), Score(-negated.fun, -negated.excess), 0.0)
    index = jnp.where(wins, members[0] + j * shape.subspaces, shape.members)
    return jax.tree.map(
        lambda old, new: old.at[index].set(new, mode="drop"), (z, fitness), (winners.T, theirs)
    )


def extremes(shape: Shape, fitness: Fitness, factor: Array) -> tuple[Array, Score, Score]:
    """For each island, the index of its best member, its score, and the greatest F and W."""
    grid = jax.tree.map(lambda a: a.reshape(shape.islands, shape.size), fitness)
    scores = grid.ranked(factor[:, None])
    leader = best_index(scores, 0.0, axis=1) + shape.size * jnp.arange(shape.islands)
    best = take(jax.tree.map(jnp.ravel, scores), leader)
    return leader, best, jax.tree.map(lambda a: a.max(axis=1), scores)
