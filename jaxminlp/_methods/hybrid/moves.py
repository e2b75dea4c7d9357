"""The walkers' random moves: change one gene, step two against each other, or swap two."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.hybrid.genome import SAMPLES
from jaxminlp._methods.hybrid.points import SearchModel
from jaxminlp._methods.hybrid.stage import scale_of, uniform
from jaxminlp._model.arrays import Array, stored


class Move(NamedTuple):
    genes: Array  # (2, lanes); twice the same for a move of one gene
    values: Array


def per_lane(array: Array, rows: Array) -> Array:
    return jnp.take_along_axis(array, rows, 0, mode="promise_in_bounds")


def random_move(
    model: SearchModel, genes: Array, broken_row: Array, choices: Array, count: Array, key: Array
) -> Move:
    """A move for each lane, among the first ``count`` genes of ``choices``."""
    space, genome = model.space, model.genome
    lower, upper = genome.bounds(space)
    unit = uniform(key, (14, genes.shape[1]), genes.dtype)
    both = stored(_two_genes(model, genes, broken_row, choices, count, unit[:8]))
    size, side, (kind, opposes) = unit[8:10], unit[10:12], unit[12:]
    old, low, high = stored((per_lane(genes, both), lower[both, 0], upper[both, 0]))
    is_whole, is_unordered = (
        space.discrete[both, 0],
        ((genome.last > 0) | space.categorical)[both, 0],
    )

    scale = scale_of(space._replace(lower=low, upper=high), old)
    side = jnp.stack([side[0], jnp.where(opposes < 0.8, 1 - side[0], side[1])])
    stride = jnp.where(size < 0.75, 1, jnp.ceil(scale * (4 * size - 3) ** 3))
    length = jnp.where(is_whole, stride, scale * jnp.exp(-24 * size**3) * abs(2 * side - 1))
    goes_up = (old == low) | ((old < high) & (side < 0.5))
    stepped = jnp.clip(old + jnp.where(goes_up, length, -length), low, high)
    other = jnp.floor(low + size * (high - low))
    values = jnp.where(is_unordered, jnp.minimum(other + (other >= old), high), stepped)

    swaps = (old[0] != old[1]) & (is_whole[0] == is_whole[1]) & (kind > 0.75)
    values = jnp.where(swaps[None], jnp.clip(old[::-1], low, high), values)
    is_single = (kind < 0.45) | (both[0] == both[1])
    return Move(*(jnp.where(is_single[None], part[:1], part) for part in (both, values)))


def _two_genes(
    model: SearchModel, genes: Array, broken_row: Array, choices: Array, count: Array, unit: Array
) -> Array:
    """Most often a gene of a broken row, and then one that shares a row with it."""
    genome, (seeks_set, mends, pairs) = model.genome, unit[5:]
    tried = choices[(unit[:5] * count).astype(jnp.int32)]
    samples = (unit[3:5] * SAMPLES).astype(jnp.int32)
    # In a sparse solution the few genes that are set matter most, so try a few for one of them.
    lowest = genome.bounds(model.space)[0][tried[:3], 0]
    is_set = (per_lane(genes, tried[:3]) > lowest) & (seeks_set < 0.5)[None]
    first = jnp.select(list(is_set), list(tried[:3]), tried[3])
    mender = genome.row_genes[broken_row, samples[0]]
    first = stored(jnp.where((broken_row >= 0) & (mender >= 0) & (mends < 0.6), mender, first))
    partner = genome.partners[first, samples[1]]
    return jnp.stack([first, jnp.where((pairs < 0.7) & (partner >= 0), partner, tried[4])])
