"""From members to samples: choose parents, recombine them, and apply the user's mutation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.population import project
from jaxminlp._methods.subspace import tuning
from jaxminlp._methods.tiling import stored
from jaxminlp._methods.variation import recombine, subspace_weights
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat

Mutation = Callable[[Any, Array], Any]


def choose_parents(key: Array, parents: int, size: int, lanes: int) -> Array:
    """(parents, lanes) distinct members of an island: one from each arc of a randomly turned ring.

    Every member is as likely as any other, and no permutation has to be drawn.
    """
    edges = (np.arange(parents + 1) * size // parents).astype(np.int32)[:, None]
    within = draws.below(draws.derive(key, 0), (parents, lanes), np.diff(edges, axis=0))
    return (edges[:-1] + within + draws.below(draws.derive(key, 1), (1, lanes), size)) % size


def members_at(z: Array, chosen: Array) -> Array:
    """The (m, k) chosen rows of (N, n) members, as (m, n, k)."""
    rows = z.at[chosen.astype(np.uint32)].get(mode="promise_in_bounds")
    # A member that has overflowed would make every sample NaN.
    largest = np.finfo(z.dtype).max
    return stored(jnp.clip(stored(rows).transpose(0, 2, 1), -largest, largest))


def weight_table(key: Array, parents: int, samples: int, dtype: np.dtype) -> Array:
    """(m, samples, m - 1) weights for 2 to m parents.

    The subspaces of a step share them, since they cost more to draw than many models do.
    """
    used = np.tile(np.arange(2, parents + 1), samples)
    weights = subspace_weights(key, (parents, len(used)), dtype, used)
    return stored(weights).reshape(parents, samples, -1)


def draw_samples(flat: Flat, key: Array, parents: Array, weights: Array) -> Array:
    """(n, samples, k) points of the subspaces of (m, n, k) parents, by (m, samples, k) weights.

    Extensions 6 and 7: an integer in [l, u] is a real number in [l - 1/2, u + 1/2] that the model
    sees rounded, which is the paper's truncation of [l, u + 1) moved by a half.
    """
    half = flat.discrete.astype(flat.dtype) / 2
    categorical = flat.layout.categorical
    bounds = flat.lower - half, flat.upper + half
    points = recombine(draws.derive(key, 1), parents, stored(weights), *bounds, categorical)
    if not categorical.any():
        return points
    chance, place = draws.uniform(draws.derive(key, 2), (2, *points.shape), flat.dtype)
    lower, upper = flat.lower[:, None, None], flat.upper[:, None, None]
    redrawn = categorical[:, None, None] & (chance < tuning.NEW_CATEGORIES / int(categorical.sum()))
    return jnp.where(redrawn, jnp.floor(lower + place * (upper - lower + 1)), points)


def mutated(flat: Flat, key: Array, points: Array, mutation: Mutation) -> Array:
    """Extension 8: (n, ...) samples after the user's mutation, which sees the user's structure."""

    def mutate(x: Array, key: Array) -> Array:
        natural = flat.layout.flatten(mutation(flat.decode(x), key), "The result of mutation")
        return flat.project(flat.layout.to_index(jnp.asarray(natural, flat.dtype)))

    before = project(flat, points).reshape(flat.size, -1)
    after = jax.vmap(mutate, (1, 0), 1)(before, jax.random.split(key, before.shape[1]))
    changed = jnp.isfinite(after) & (after != before)
    return jnp.where(changed.reshape(points.shape), after.reshape(points.shape), points)
