"""From members to samples: choose parents, recombine them, and apply the user's mutation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.subspace import tuning
from jaxminlp._methods.subspace.islands import Shape
from jaxminlp._methods.tiling import stored, tile_of
from jaxminlp._methods.variation import recombine, subspace_weights
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat

Mutation = Callable[[Any, Array], Any]


class Draw(NamedTuple):
    """What is drawn once in a step, for all its blocks of subspaces.

    The subspaces of a block take as parents the members next to those that were chosen for it. So
    its parents and samples are long runs of memory, which vectorise however few the variables are.
    """

    members: Array  # as one vector
    starts: Array  # (m, blocks) of the runs in that
    table: Array  # of `weight_table`
    used: Array  # (blocks,) how many parents get a weight
    bounds: Array  # (2, 1, 1, block * n) along a run


def draw_of(flat: Flat, shape: Shape, key: Array, z: Array, used: Array, samples: int) -> Draw:
    """From the (N, n) members, and the number of parents that each island uses."""
    island = shape.island_of(jnp.arange(0, shape.lanes, shape.block, dtype=np.int32))
    chosen = choose_parents(draws.derive(key, 0), shape.parents, shape.size, len(island))
    first = jnp.clip(chosen - shape.block // 2, 0, shape.size - shape.block)
    starts = (island[None] * shape.size + first).astype(np.uint32) * flat.size
    table = weight_table(draws.derive(key, 1), shape.parents, samples, z.dtype)
    bounds = jnp.tile(_finite_bounds(flat), shape.block)[:, None, None]
    return Draw(z.reshape(-1), starts, table, used[island], stored(bounds))


def choose_parents(key: Array, parents: int, size: int, count: int) -> Array:
    """(parents, count) distinct members of an island: one from each arc of a randomly turned ring.

    Every member is as likely as any other, and no permutation has to be drawn.
    """
    edges = (np.arange(parents + 1) * size // parents).astype(np.int32)[:, None]
    within = draws.below(draws.derive(key, 0), (parents, count), np.diff(edges, axis=0))
    return (edges[:-1] + within + draws.below(draws.derive(key, 1), (1, count), size)) % size


def rows_at(table: Array, chosen: Array) -> Array:
    return table.at[chosen.astype(np.uint32)].get(mode="promise_in_bounds")


def weight_table(key: Array, parents: int, samples: int, dtype: np.dtype) -> Array:
    """(m - 1, m, samples) weights for 2 to m parents.

    The subspaces of a step share them, since they cost more to draw than many models do.
    """
    used = np.tile(np.arange(2, parents + 1), samples)
    weights = subspace_weights(key, (parents, len(used)), dtype, used)
    return stored(stored(weights).reshape(parents, samples, -1).transpose(2, 0, 1))


def draw_samples(
    flat: Flat, key: Array, draw: Draw, first: Array, blocks: int
) -> tuple[Array, Array]:
    """(blocks * samples * block, n) samples from the ``first`` block on, and their points."""
    # A permutation is searched as random keys (Bean, 1994), which blend like any real numbers.
    is_category = flat.layout.categorical & ~flat.layout.permutations.mask
    lower, upper = draw.bounds
    discrete, categorical = (np.resize(mask, lower.shape) for mask in (flat.discrete, is_category))
    starts, used = tile_of((draw.starts, draw.used), first, blocks)
    runs = jax.lax.GatherDimensionNumbers((2,), (), (0,))
    parents = jax.lax.gather(
        draw.members, starts[..., None], runs, (lower.size,), mode="promise_in_bounds"
    )
    weights = rows_at(draw.table, used - 2).swapaxes(0, 1)[..., None]
    parents, weights = stored(parents), stored(weights)
    z = recombine(draws.derive(key, 1), parents[:, :, None], weights, categorical)
    if categorical.any():
        chance, place = draws.uniform(draws.derive(key, 2), (2, *z.shape), flat.dtype)
        is_new = categorical & (chance < tuning.NEW_CATEGORIES / int(is_category.sum()))
        z = jnp.where(is_new, jnp.floor(lower + place * (upper - lower + 1)), z)
    z = stored(z)
    if flat.layout.permutations:
        return z.reshape(-1, flat.size), jax.vmap(flat.project)(z.reshape(-1, flat.size))
    points = stored(jnp.clip(jnp.where(discrete, jnp.rint(z) + 0.0, z), lower, upper))
    return z.reshape(-1, flat.size), points.reshape(-1, flat.size)


def as_members(flat: Flat, z: Array) -> Array:
    """(k, n) samples within the bounds of a member.

    Extensions 6 and 7: an integer in [l, u] is a real number in [l - 1/2, u + 1/2] that the model
    sees rounded, which is the paper's truncation of [l, u + 1) moved by a half.
    """
    (lower, upper), half = _finite_bounds(flat), flat.discrete.astype(flat.dtype) / 2
    return jnp.clip(z, (lower - half)[None], (upper + half)[None])


def _finite_bounds(flat: Flat) -> Array:
    """A member that had overflowed would make every sample NaN."""
    largest = np.finfo(flat.dtype).max
    return jnp.clip(jnp.stack([flat.lower, flat.upper]), -largest, largest)


def mutated(flat: Flat, key: Array, points: Array, mutation: Mutation) -> Array:
    """Extension 8: (k, n) samples after the user's mutation, which sees the user's structure."""

    def mutate(x: Array, key: Array) -> Array:
        natural = flat.layout.flatten(mutation(flat.decode(x), key), "The result of mutation")
        return flat.project(flat.layout.to_index(jnp.asarray(natural, flat.dtype)))

    before = jax.vmap(flat.project)(points)
    after = jax.vmap(mutate)(before, jax.random.split(key, len(before)))
    return jnp.where(jnp.isfinite(after) & (after != before), after, points)
