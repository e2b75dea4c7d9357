"""Populations side by side: who is replaced in each, and how each adapts and ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.population import first_best, take
from jaxminlp._methods.subspace.fitness import Fitness
from jaxminlp._model.arrays import Array
from jaxminlp._model.ranking import Score, best_index, better


class Shape(NamedTuple):
    """Island i holds members from ``i * size`` on, and lanes from ``i * subspaces`` on."""

    islands: int
    size: int
    subspaces: int

    @property
    def members(self) -> int:
        return self.islands * self.size

    @property
    def lanes(self) -> int:
        return self.islands * self.subspaces


def _reversed(scores: Score) -> Score:
    return Score(-scores.fun, -scores.excess)


def victims(shape: Shape, scores: Score) -> tuple[Array, Score]:
    """The member that each lane may replace, and its score: the worst of the lane's own share.

    With one subspace that is the worst of the island, as in the paper. With more, the shares are
    disjoint, so no sort is needed.
    """
    lanes = jnp.arange(shape.lanes, dtype=np.int32)
    island, first = lanes // shape.subspaces, lanes % shape.subspaces
    share = first[None] + np.arange(0, shape.size, shape.subspaces, dtype=np.int32)[:, None]
    members = island[None] * shape.size + jnp.where(share < shape.size, share, first[None])
    j, worst = first_best(_reversed(take(scores, members)), -np.inf)
    return island * shape.size + first + j * shape.subspaces, _reversed(worst)


def replaced(
    shape: Shape, z: Array, fitness: Fitness, factor: Array, winners: Array, theirs: Fitness
) -> tuple[Array, Fitness]:
    """The (N, n) members after each lane's winner, (n, lanes), has challenged its victim."""
    index, worst = victims(shape, fitness.ranked(jnp.repeat(factor, shape.size)))
    wins = better(theirs.ranked(jnp.repeat(factor, shape.subspaces)), worst, 0.0)
    index = jnp.where(wins, index, shape.members)
    return jax.tree.map(
        lambda old, new: old.at[index].set(new, mode="drop"), (z, fitness), (winners.T, theirs)
    )


class Census(NamedTuple):
    """Each field is (islands,)."""

    leader: Array  # the index of the best member
    best: Score
    spread: Array  # from the best to the worst, in F, or in W while W differs


def census(shape: Shape, fitness: Fitness, factor: Array) -> Census:
    grid = jax.tree.map(lambda a: a.reshape(shape.islands, shape.size), fitness)
    scores = grid.ranked(factor[:, None])
    leader = best_index(scores, 0.0, axis=1) + shape.size * jnp.arange(shape.islands)
    best = take(jax.tree.map(jnp.ravel, scores), leader)
    worst = jax.tree.map(lambda a: a.max(axis=1), scores)
    in_violation = jnp.where(best.excess > 0, (worst.excess - best.excess) / best.excess, np.inf)
    in_value = (worst.fun - best.fun) / jnp.maximum(1, abs(best.fun))
    return Census(leader, best, jnp.where(worst.excess > best.excess, in_violation, in_value))
