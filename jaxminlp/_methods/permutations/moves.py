"""Moves and a crossover that keep permutations whole. Points lie along the last axis.

They take their random numbers as arguments, so they serve NumPy on the host and JAX alike.
"""

from enum import IntEnum

import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.permutations import Permutations


class Move(IntEnum):
    """What happens to the entry in place i, given another in place j."""

    SWAP = 0
    INSERT = 1  # it goes to place j, and those between close up
    REVERSAL = 2  # it comes to lie next to the other, as all from i up to that one turn round


def partner(permutations: Permutations, i: Array, share: Array) -> Array:
    """Another place in the permutation of column i, a ``share`` of the way round from it."""
    xp = namespace(i, share)
    first, count = (xp.asarray(a)[i] for a in (permutations.first, permutations.count))
    j = i + 1 + (share * (count - 1)).astype(np.int32)
    return xp.where(j < first + count, j, j - count)


def moved(x: Array, kind: Array, i: Array, j: Array) -> Array:
    """(..., n) points after one move each. The other arguments broadcast to (...)."""
    xp = namespace(x, kind, i, j)
    kind, i, j = (a[..., None] for a in (kind, i, j))
    place = np.arange(x.shape[-1], dtype=np.int32).reshape((1,) * (i.ndim - 1) + (-1,))
    way = xp.sign(j - i)
    is_between = (way * (place - i) >= 0) & (way * (j - place) > 0)  # from i, but short of j
    swapped = xp.where(place == i, j, xp.where(place == j, i, place))
    inserted = xp.where(is_between, place + way, xp.where(place == j, i, place))
    turned = xp.where(is_between, i + j - way - place, place)
    is_swap = (kind == Move.SWAP.value) | (j == i + way)  # neighbours have no other move
    source = xp.where(is_swap, swapped, xp.where(kind == Move.INSERT.value, inserted, turned))
    options = {} if xp is np else {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return xp.take_along_axis(x, source, -1, **options)


def mutated(permutations: Permutations, x: Array, draws: Array) -> Array:
    """(k, n) points after a random move each, from (3, k) uniform numbers."""
    columns = namespace(x, draws).asarray(permutations.columns)
    i = columns[(draws[0] * len(columns)).astype(np.int32)]
    kind = (draws[1] * len(Move)).astype(np.int32)
    return moved(x, kind, i, partner(permutations, i, draws[2]))


def crossed(permutations: Permutations, a: Array, b: Array, draws: Array) -> Array:
    """The order crossover of Davis (1985) on (k, n) parents, from (2, k) uniform numbers.

    A child keeps a run of ``a`` in place, and the other entries come in the order that they have in
    ``b``. What the parents share stays too, since in an assignment only places have a meaning.
    """
    xp, parts, end = namespace(a, b, draws), [], 0
    for span in permutations.spans:
        own, other, count = a[:, span], b[:, span], span.stop - span.start
        along = (np.arange(count, dtype=a.dtype)[None] / count - draws[0][:, None]) % 1
        is_kept = (along < 0.25 + draws[1][:, None] / 2) | (own == other)
        is_used = xp.take_along_axis(is_kept, xp.argsort(own), 1)  # by value
        is_used = xp.take_along_axis(is_used, other.astype(np.int32), 1)  # by its place in b
        rest = xp.take_along_axis(other, xp.argsort(is_used, stable=True), 1)
        filled = xp.take_along_axis(rest, xp.maximum(xp.cumsum(~is_kept, 1) - 1, 0), 1)
        parts += [a[:, end : span.start], xp.where(is_kept, own, filled)]
        end = span.stop
    return xp.concatenate([*parts, a[:, end:]], axis=1)
