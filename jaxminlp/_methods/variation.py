"""How populations make new candidates. No kernel here sees the model.

The population is on the last axis. Bounds, which may be infinite, and masks are (n,) arrays, and
may be traced. Categories count as discrete. The hybrid runs these kernels too, so they keep to
elementwise operations, reductions and indexing.
"""

import functools

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._model.arrays import Array, is_traced

_ATTEMPTS = 3  # with 10 parents one fails 26% of the time, and so all three under 2%


def rank_radius(ranks: Array, families: int, span: Array, discrete: Array) -> Array:
    """Half the width of each family's box: eqs. 4 and 5 of Shahriari et al. (2016).

    The paper truncates, so that an integer steps only downwards once its box is small. We round
    outwards, and keep a step of at least one value.

    The (k,) ``ranks`` count from 0 for the best of all ``families``, and ``span`` is the (n,) width
    of the last one's box. The result is (n, k).
    """
    radius = span[:, None] * ((ranks + 1).astype(span.dtype) / (2 * families))[None]
    return jnp.where(discrete[:, None], jnp.maximum(jnp.ceil(radius), 1), radius)


def box_child(
    key: Array,
    x: Array,
    radius: Array,
    lower: Array,
    upper: Array,
    discrete: Array,
    categorical: Array,
    rate: Array = 1.0,
) -> Array:
    """A random child in each father's box, as in the first line-up method (Yan and Ma, 2001).

    Fathers, radii and children are (n, k). Each variable is drawn again with the chance ``rate``, a
    number or (k,), and one always is. A category has no neighbours, so its box is all its values.
    """
    size, count = x.shape
    lower, upper, discrete, categorical = (
        a[:, None] for a in (lower, upper, discrete, categorical)
    )
    place, chance = (draws.uniform(draws.derive(key, i), x.shape, x.dtype) for i in range(2))
    # Real boxes are clipped after the draw, so that a bound, where optima often lie, can be hit.
    real = x + (2 * place - 1) * radius
    low = jnp.where(categorical, lower, jnp.maximum(x - radius, lower))
    high = jnp.where(categorical, upper, jnp.minimum(x + radius, upper))
    drawn = jnp.where(discrete, jnp.floor(low + place * (high - low + 1)), real)
    forced = np.arange(size)[:, None] == draws.below(draws.derive(key, 2), (1, count), size)
    moves = forced | (chance < jnp.atleast_2d(rate))
    return jnp.where(moves, jnp.clip(drawn, lower, upper), x)


def subspace_weights(
    key: Array, shape: tuple[int, ...], dtype: np.dtype, used: Array | None = None
) -> Array:
    """Guo's coefficients: along the first axis they sum to 1, and each lies in [-0.5, 1.5].

    They are uniform over that set. Exponential draws, normalised, are uniform over the simplex
    that meets the sum and the lower limit, so only the upper one is left to rejection. That has no
    bound on its time, so the last of a few attempts is drawn in towards equal weights if it fails.

    ``shape`` is (m, ...) for m parents. Only the first ``used`` of them, at least 2, get a weight;
    that broadcasts to ``shape[1:]``.
    """
    used = jnp.broadcast_to(shape[0] if used is None else used, shape[1:]).astype(dtype)
    counts = jnp.expand_dims(np.arange(shape[0], dtype=dtype), range(1, len(shape))) < used[None]

    def attempt(number: int) -> tuple[Array, Array]:
        drawn = -jnp.log(draws.uniform(draws.derive(key, number), shape, dtype)) * counts
        # Over so short an axis, reductions make one vectorised loop only when they are written out.
        factor = (1 + used / 2) / sum(drawn)
        return drawn * factor[None] - 0.5, functools.reduce(jnp.maximum, drawn) * factor - 0.5

    weights, most = attempt(0)
    for number in range(1, _ATTEMPTS):
        again, its_most = attempt(number)
        weights = jnp.where(most[None] > 1.5, again, weights)
        most = jnp.where(most > 1.5, its_most, most)
    equal = 1 / used
    share = (1.5 - equal) / (jnp.maximum(most, 1.5) - equal)
    return jnp.where(counts, equal[None] + (weights - equal[None]) * share[None], 0)


def recombine(key: Array, parents: Array, weights: Array, categorical: Array) -> Array:
    """Points of the subspace that the parents span (Li and Kang, section 1).

    They may be fractional or out of bounds, for the caller to project. Categories cannot be
    averaged: each is copied from one parent, and one of greater weight is the likelier.

    The m parents lie along the first axis of ``parents`` and ``weights``. The caller chooses the
    other axes, which must broadcast together with the mask.
    """
    pairs = list(zip(parents, weights, strict=True))
    # Offsets from one parent keep a variable exact once all the parents agree on it.
    origin = pairs[0][0]
    mixed = origin + sum((parent - origin) * weight for parent, weight in pairs[1:])
    if not is_traced(categorical) and not np.any(categorical):
        return mixed
    left = draws.uniform(key, mixed.shape, mixed.dtype) * sum(abs(w) for _, w in pairs)
    copied = origin
    for parent, weight in pairs:
        copied = jnp.where((left > 0) & (weight != 0), parent, copied)
        left = left - abs(weight)
    return jnp.where(categorical, copied, mixed)
