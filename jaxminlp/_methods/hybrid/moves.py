"""The walkers' random moves: change one gene, step two against each other, or swap two."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.stage import PointModel, large_move, uniform
from jaxminlp._model.arrays import Array, stored
from jaxminlp._presolve.genome import SAMPLES


class Move(NamedTuple):
    genes: Array  # (2, lanes); twice the same for a move of one gene
    values: Array


def per_lane(array: Array, rows: Array) -> Array:
    return jnp.take_along_axis(
        array, rows, 0, mode="promise_in_bounds", wrap_negative_indices=False
    )


def open_genes(model: PointModel) -> tuple[Array, Array]:
    """The (n, 1) mask of the genes that can move, and their count, which is at least 1."""
    lower, upper = model.genome.bounds(model.space)
    return lower < upper, jnp.maximum(jnp.sum(lower < upper), 1).astype(lower.dtype)


def random_move(model: PointModel, genes: Array, broken_row: Array, key: Array) -> Move:
    space, genome = model.space, model.genome
    lower, upper = genome.bounds(space)
    both = stored(_two_genes(model, genes, broken_row, draws.derive(key, 1)))
    size, side, (kind, opposes) = uniform(key, (3, 2, genes.shape[1]), genes.dtype)
    old, low, high = stored((per_lane(genes, both), lower[both, 0], upper[both, 0]))
    is_whole = space.discrete[both, 0]
    is_unordered = ((genome.last > 0) | space.categorical)[both, 0]

    scale = large_move(high - low, old)
    side = jnp.stack([side[0], jnp.where(opposes < tuning.OPPOSED, 1 - side[0], side[1])])
    beyond = (size - tuning.UNIT_STRIDE) / (1 - tuning.UNIT_STRIDE)
    stride = jnp.where(beyond < 0, 1, jnp.ceil(scale * beyond**3))
    real_stride = scale * jnp.exp(-tuning.REAL_STRIDE_DECAY * size**3) * abs(2 * side - 1)
    length = jnp.where(is_whole, stride, real_stride)
    goes_up = (old == low) | ((old < high) & (side < 0.5))
    stepped = jnp.clip(old + jnp.where(goes_up, length, -length), low, high)
    other = jnp.floor(low + size * (high - low))
    values = jnp.where(is_unordered, jnp.minimum(other + (other >= old), high), stepped)

    swaps = (old[0] != old[1]) & (is_whole[0] == is_whole[1]) & (kind > tuning.SWAP)
    values = jnp.where(swaps[None], jnp.clip(old[::-1], low, high), values)
    is_single = (kind < tuning.ONE_GENE) | (both[0] == both[1])
    return Move(*(jnp.where(is_single[None], part[:1], part) for part in (both, values)))


def _two_genes(model: PointModel, genes: Array, broken_row: Array, key: Array) -> Array:
    """Most often a gene of a broken row, and then one that shares a row with it."""
    genome, unit = model.genome, uniform(key, (8, genes.shape[1]), genes.dtype)
    places, (seeks_set, mends, pairs) = unit[:5], unit[5:]
    tried = model.choices[(places * open_genes(model)[1]).astype(jnp.int32)]
    candidates, first, second = tried[:3], tried[3], tried[4]
    of_row, of_partner = (places[3:] * SAMPLES).astype(jnp.int32)
    # In a sparse solution the few genes that are set matter most, so try a few for one of them.
    is_set = per_lane(genes, candidates) > genome.bounds(model.space)[0][candidates, 0]
    for candidate, is_wanted in zip(candidates, is_set, strict=True):
        first = jnp.where(is_wanted & (seeks_set < tuning.SET_GENE), candidate, first)
    mender = genome.row_genes[broken_row, of_row]
    can_mend = (broken_row >= 0) & (mender >= 0)
    first = stored(jnp.where(can_mend & (mends < tuning.MENDING_GENE), mender, first))
    partner = genome.partners[first, of_partner]
    second = jnp.where((pairs < tuning.PARTNER_GENE) & (partner >= 0), partner, second)
    return jnp.stack([first, second])
