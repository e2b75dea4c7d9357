"""Populations side by side: how members rank, who is replaced, and how each adapts and ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.population import ALLOWANCE, Values, first_best, take
from jaxminlp._methods.subspace import tuning
from jaxminlp._model.arrays import Array, stored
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

    @property
    def block(self) -> int:
        """The subspaces that draw their parents together; see `Draw`."""
        most = min(tuning.LARGEST_BLOCK, 2 * self.size // self.parents - 1)  # or parents repeat
        return max(k for k in range(1, most + 1) if self.subspaces % k == 0)

    def island_of(self, lanes: Array) -> Array:
        return jax.lax.div(lanes, np.int32(self.subspaces))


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
    """The (N, n) members after each of the (lanes, n) winners has met the worst of its share.

    With one subspace that is the worst of the island, as in the paper. With more, the shares are
    disjoint, so no sort is needed.
    """
    share, lanes = -(-shape.size // shape.subspaces), (shape.islands, 1, shape.subspaces)
    places = np.arange(share * shape.subspaces).reshape(1, share, -1)

    def in_shares(members: Array) -> Array:
        """(islands, share, subspaces, ...); the last shares may be short, and are padded."""
        grid = members.reshape(shape.islands, shape.size, -1)
        grid = jnp.pad(grid, [(0, 0), (0, places.size - shape.size), (0, 0)])
        return grid.reshape(shape.islands, share, shape.subspaces, *members.shape[1:])

    factor = factor[:, None, None]
    ranked = jax.tree.map(in_shares, fitness).ranked(factor)
    negated = (jnp.where(places < shape.size, -part, np.inf).swapaxes(0, 1) for part in ranked)
    found = first_best(Score(*(part.reshape(share, -1) for part in negated)), -np.inf)
    j, worst = jax.tree.map(lambda part: part.reshape(lanes), found)
    rivals = jax.tree.map(lambda part: part.reshape(lanes), theirs).ranked(factor)
    wins = better(rivals, Score(-worst.fun, -worst.excess), 0.0)
    leaves = stored(wins & (j == np.arange(share)[None, :, None]))

    def by_member(grid: Array) -> Array:
        whole = jnp.broadcast_to(grid, (*leaves.shape, *grid.shape[3:]))
        islands = whole.reshape(shape.islands, places.size, -1)[:, : shape.size]
        return islands.reshape(shape.members, *grid.shape[3:])

    def renewed(old: Array, new: Array) -> Array:
        """XLA's scatter on a CPU is a loop over the lanes, and far slower than this select."""
        new = by_member(new.reshape(*lanes, *old.shape[1:]))
        return jnp.where(jnp.expand_dims(mask, range(1, old.ndim)), new, old)

    mask = by_member(leaves)
    return jax.tree.map(renewed, (z, fitness), (winners, theirs))


def extremes(shape: Shape, fitness: Fitness, factor: Array) -> tuple[Array, Score, Score]:
    """For each island, the index of its best member, its score, and the greatest F and W."""
    grid = jax.tree.map(lambda a: a.reshape(shape.islands, shape.size), fitness)
    scores = grid.ranked(factor[:, None])
    leader = best_index(scores, 0.0, axis=1) + shape.size * jnp.arange(shape.islands)
    best = take(jax.tree.map(jnp.ravel, scores), leader)
    return leader, best, jax.tree.map(lambda a: a.max(axis=1), scores)
