"""Where a lane searches when the main tree has no node for it.

It dives from a new start, or searches a small sub-tree around a good solution: large-neighbourhood
search, with the freed columns chosen by nearness in the rows, by disagreement with another good
solution (Rothberg, 2007) or by disagreement with the relaxation (Danna et al., 2005).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.stage import Shared, lane_draws, large_move, sample, uniform
from jaxminlp._methods.hybrid.tree import nodes
from jaxminlp._methods.hybrid.tree.elite import Elite
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._presolve.space import Space


class Subproblems(NamedTuple):
    nodes: nodes.Nodes
    cutoff: Array  # (lanes,)
    centre: Array  # the objective of the member of the elite that it is around, or NaN
    haste: Array  # the splits that it makes between two solves


def new_subproblems(
    space: Space, nearness: Array | None, elite: Elite, relaxed: Array, shared: Shared, key: Array
) -> Subproblems:
    """One for every lane; ``relaxed`` is an (n,) solution of the root's relaxation."""
    seeds, best = shared.seeds, shared.best
    kind, pick, other, fresh, picky, hasty, stride = lane_draws(draws.derive(key, 0), 7, seeds)
    members = jnp.sum(elite.fun < jnp.inf)
    member, partner = ((members * share).astype(jnp.int32) for share in (pick**2, other))
    at_best = ((kind < tuning.AT_BEST) | (members == 0)) & (best.score.excess < jnp.inf)
    at_best, member, partner = stored((at_best, member, partner))
    centre = jnp.where(at_best[None], best.x[:, None], elite.x[:, member])
    contrast = jnp.where((kind > tuning.CROSSOVER)[None], elite.x[:, partner], relaxed[:, None])
    centre, contrast = stored((centre, contrast))
    random = sample(space, draws.derive(key, 1), seeds.shape[1])
    nearby = around(space, nearness, centre, contrast, random, draws.derive(key, 2))
    without_elite = jnp.where(
        best.score.feasible, tuning.FRESH_WITH_BEST, tuning.FRESH_WITH_NOTHING
    )
    is_fresh = fresh < jnp.where(members > 0, tuning.FRESH_WITH_ELITE, without_elite)
    own = jnp.where(is_fresh | at_best, jnp.nan, elite.fun[member])
    is_picky = picky < tuning.MUST_IMPROVE
    cutoff = jnp.where(is_picky & (own < elite.fun[-1]), own, elite.fun[-1])
    # An empty elite fills again only if some searches around the best point accept worse ones.
    must_beat_best = at_best & ~is_fresh & best.score.feasible & ((members > 0) | is_picky)
    cutoff = jnp.where(must_beat_best, best.score.fun, cutoff)
    anew = afresh(space, seeds, random, draws.derive(key, 3))
    chosen = stored(select(is_fresh, anew, nearby))
    return Subproblems(chosen, cutoff, own, haste_of(hasty, stride))


def haste_of(hasty: Array, stride: Array) -> Array:
    """From two uniform draws."""
    haste = tuning.TYPICAL_HASTE * stride / (tuning.HASTE_TAIL - stride)
    return jnp.where(hasty < tuning.HASTY, haste, 0)


def afresh(space: Space, seeds: Array, random: Array, key: Array) -> nodes.Nodes:
    """Start from a seed or a random point, with the discrete columns held there now and then."""
    source, fixing, caution = lane_draws(key, 3, seeds)
    x = jnp.where((source < tuning.FROM_SEED)[None] & (seeds == seeds), seeds, random)
    fixed = space.pinned | (space.discrete & (fixing < tuning.FIXED_START)[None])
    lower, upper = jnp.where(fixed, x, space.lower), jnp.where(fixed, x, space.upper)
    return nodes.roots(lower, upper, x, _first_barrier(caution))


def _first_barrier(caution: Array) -> Array:
    return jnp.where(caution < tuning.STAYS_NEARBY, tuning.NEARBY, tuning.COLD)


def around(
    space: Space, nearness: Array | None, centre: Array, contrast: Array, random: Array, key: Array
) -> nodes.Nodes:
    """Free the columns near one to three hubs, and force the first hub off its value."""
    *places, size, kind, way, radius, shake, violence, caution = lane_draws(key, 10, centre)
    jitter, luck = uniform(draws.derive(key, 0), (2, *centre.shape), centre.dtype)
    is_open, columns = space.lower < space.upper, np.arange(len(centre))[:, None]
    choices = space.discrete & is_open
    count = jnp.sum(choices, 0)
    passed = jnp.cumsum(jnp.where((count > 0)[None], choices, is_open), 0)
    hubs = [jnp.sum(passed < (passed[-1] * place)[None], 0) for place in places]
    weight_if_set = jnp.where(choices & (centre > space.lower), luck, -1)
    prefers_set = (way < tuning.HUB_IS_SET) & (jnp.max(weight_if_set, 0) >= 0)
    hubs = stored([jnp.where(prefers_set, jnp.argmax(weight_if_set, 0), hubs[0]), *hubs[1:]])
    second = jnp.where(kind < tuning.TWO_HUBS, hubs[1], hubs[0])
    third = jnp.where(kind < tuning.THREE_HUBS, hubs[2], hubs[0])
    first, *others = (
        2.0 * abs(columns - hub[None]) if nearness is None else nearness[:, hub]
        for hub in (hubs[0], second, third)
    )
    distance = jnp.minimum(first, jnp.minimum(*others))
    extent = tuning.LEAST_EXTENT * jnp.exp(size * jnp.log(1 + tuning.MOST_FREED * count))
    distance, extent, steps = stored((distance, extent, jnp.floor(1 / radius**2)))
    is_near = distance * (1 - tuning.RANK_JITTER + 2 * tuning.RANK_JITTER * jitter) < extent[None]
    differs = (
        abs(centre - contrast) > jnp.where(kind > tuning.CONTRAST, tuning.DIFFERENT, jnp.inf)[None]
    )
    steps = jnp.where(space.categorical, jnp.inf, steps[None])
    steps = jnp.where(space.discrete, jnp.where(is_near | differs, steps, 0), jnp.inf)
    lower, upper = (
        jnp.maximum(space.lower, centre - steps),
        jnp.minimum(space.upper, centre + steps),
    )

    is_forced = columns == jnp.where((shake > tuning.UNFORCED) & (count > 0), hubs[0], -1)[None]
    goes_up = (centre == space.lower) | ((centre < space.upper) & (jitter < 0.5))
    lower = stored(jnp.where(is_forced & goes_up, centre + 1, lower))
    upper = stored(jnp.where(is_forced & ~goes_up, centre - 1, upper))

    # Real columns start elsewhere now and then, since a nonconvex model has other basins.
    shaken = jnp.where((shake < tuning.SHAKEN) | (count == 0), violence + tuning.LEAST_SHAKE, 0)
    nudge = (2 * jitter - 1) * size[None] ** 2 * large_move(space.upper - space.lower, centre)
    elsewhere = jnp.where((way < tuning.FAR_SHAKE)[None], random, centre + nudge)
    x = jnp.where(luck < shaken[None], elsewhere, centre)
    x = jnp.where(space.pinned & ((luck < tuning.REDRAWN_PINNED) | is_forced), random, x)
    x = stored(jnp.clip(jnp.where(space.discrete, jnp.round(x), x), lower, upper))
    lower, upper = jnp.where(space.pinned, x, lower), jnp.where(space.pinned, x, upper)
    return nodes.roots(lower, upper, x, _first_barrier(caution))
