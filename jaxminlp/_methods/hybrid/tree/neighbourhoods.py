"""Where a lane searches when the main tree has no node for it.

It dives from a new start, or searches a small sub-tree around a good solution: large-neighbourhood
search, with the freed columns chosen by closeness in the rows, by disagreement with another good
solution (Rothberg, 2007) or by disagreement with the relaxation (Danna et al., 2005).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid.stage import Known, lane_draws, sample, scale_of, uniform
from jaxminlp._methods.hybrid.tree import nodes
from jaxminlp._methods.hybrid.tree.elite import Elite
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._presolve.model import Analysis
from jaxminlp._presolve.space import Space, padded

_MAX_RANKED = 1024  # columns for which a table of closeness is kept


class Venture(NamedTuple):
    nodes: nodes.Nodes
    cutoff: Array  # (lanes,)
    centre: Array  # the objective of the member of the elite that it is around, or NaN
    haste: Array  # the splits that it makes between two solves


def closeness(analysis: Analysis) -> np.ndarray | None:
    """(n, n): for each column, how many discrete columns are nearer to it than each other one.

    Nearness is the chance of a short random walk through the rows.
    """
    size, discrete = analysis.layout.size, analysis.layout.discrete
    if analysis.structure is None or size > _MAX_RANKED:
        return None
    step = np.eye(size) * 1e-6
    for row in analysis.structure.rows:
        columns = list(row.columns)
        step[np.ix_(columns, columns)] += 1 / max(len(columns), 1) ** 2
    step /= step.sum(axis=1, keepdims=True)
    square = step @ step
    nearness = step + square + square @ square / 4 + 2 * np.eye(size)
    nearness += 1e-9 * np.random.default_rng(0).random((size, size))
    ranked = np.argsort(-nearness, axis=1)
    ranks = np.empty((size, size), np.float32)
    np.put_along_axis(ranks, ranked, np.cumsum(discrete[ranked], axis=1) - discrete[ranked], axis=1)
    return padded(padded(ranks, analysis.n).T, analysis.n).T.copy()


def venture(
    space: Space, ranks: Array | None, elite: Elite, relaxed: Array, known: Known, key: Array
) -> Venture:
    """A new search for every lane; ``relaxed`` is an (n,) solution of the root's relaxation."""
    seeds = known.seeds
    kind, pick, other, fresh, picky, hasty, stride = lane_draws(draws.derive(key, 0), 7, seeds)
    members = jnp.sum(elite.fun < jnp.inf)
    member, partner = ((members * share).astype(jnp.int32) for share in (pick**2, other))
    at_best = ((kind < 0.2) | (members == 0)) & (known.score.excess < jnp.inf)
    at_best, member, partner = stored((at_best, member, partner))
    centre = jnp.where(at_best[None], known.best[:, None], elite.x[:, member])
    contrast = jnp.where((kind > 0.6)[None], elite.x[:, partner], relaxed[:, None])
    centre, contrast = stored((centre, contrast))
    random = sample(space, draws.derive(key, 1), seeds.shape[1])
    around = _around(space, ranks, centre, contrast, random, draws.derive(key, 2))
    is_fresh = fresh < jnp.select([members > 0, known.score.feasible], [0.1, 0.25], 0.7)
    own = jnp.where(is_fresh | at_best, jnp.nan, elite.fun[member])
    # Most must beat their centre; the others only have to earn a place in the elite.
    is_picky = picky < 0.6
    cutoff = jnp.where(is_picky, jnp.fmin(own, elite.fun[-1]), elite.fun[-1])
    # An empty elite fills again only if some searches around the best point accept worse ones.
    must_improve = at_best & ~is_fresh & known.score.feasible & ((members > 0) | is_picky)
    cutoff = jnp.where(must_improve, known.score.fun, cutoff)
    haste = jnp.where(hasty < 0.45, 5 * stride / (1.02 - stride), 0)
    afresh = _afresh(space, seeds, random, draws.derive(key, 3))
    return Venture(stored(select(is_fresh, afresh, around)), cutoff, own, haste)


def _afresh(space: Space, seeds: Array, random: Array, key: Array) -> nodes.Nodes:
    source, fixing, nearness = lane_draws(key, 3, seeds)
    x = jnp.where((source < 0.5)[None] & ~jnp.isnan(seeds), seeds, random)
    fixed = space.pinned | (space.discrete & (fixing < 0.3)[None])
    lower, upper = jnp.where(fixed, x, space.lower), jnp.where(fixed, x, space.upper)
    return nodes.plain(lower, upper, x, jnp.where(nearness < 0.3, 1e-3, nodes.COLD))


def _around(
    space: Space, ranks: Array | None, centre: Array, contrast: Array, random: Array, key: Array
) -> nodes.Nodes:
    *places, size, kind, way, radius, shake, nearness, caution = lane_draws(key, 10, centre)
    jitter, luck = uniform(draws.derive(key, 0), (2, *centre.shape), centre.dtype)
    is_open = space.lower < space.upper
    choices = space.discrete & is_open
    count = jnp.sum(choices)
    tally = jnp.cumsum(jnp.where(count > 0, choices, is_open)[:, 0])
    # Columns off their lower bound are few and decide most, so they are the likelier seeds.
    is_set = choices & (centre > space.lower)
    hubs = [jnp.sum(tally[:, None] <= (tally[-1] * place)[None], 0) for place in places]
    hubs[0] = jnp.where(
        (way < 0.4) & jnp.any(is_set, 0), jnp.argmax(jnp.where(is_set, luck, -1), 0), hubs[0]
    )
    hubs, columns = stored(hubs), jnp.arange(len(centre))[:, None]
    distances = [
        abs(columns - hub[None]) * 2.0 if ranks is None else stored(ranks[hub]).T for hub in hubs
    ]
    distance = jnp.minimum(distances[0], jnp.where((kind < 0.5)[None], distances[1], jnp.inf))
    distance = jnp.minimum(distance, jnp.where((kind < 0.2)[None], distances[2], jnp.inf))
    extent = 1.5 * jnp.exp(size * jnp.log(1 + 0.4 * count))
    distance, extent, steps = stored((distance, extent, jnp.floor(1 / radius**2)))
    is_near = distance * (0.6 + 0.8 * jitter) < extent[None]
    differs = (kind > 0.75)[None] & (abs(centre - contrast) > 0.05)
    freed = ~space.discrete | is_near | differs

    steps = jnp.where(space.discrete & ~space.categorical, steps[None], jnp.inf)
    lower = jnp.where(freed, jnp.maximum(space.lower, centre - steps), centre)
    upper = jnp.where(freed, jnp.minimum(space.upper, centre + steps), centre)
    is_forced = (columns == hubs[0][None]) & choices & (shake > 0.1)[None]
    goes_up = (centre == space.lower) | ((centre < space.upper) & (jitter < 0.5))
    lower = jnp.where(is_forced & goes_up, centre + 1, lower)
    upper = jnp.where(is_forced & ~goes_up, centre - 1, upper)

    lower, upper = stored((lower, upper))

    # Real columns start elsewhere now and then, since a nonconvex model has other basins.
    is_shaken = ((shake < 0.25) | (count == 0))[None] & (luck < nearness[None] + 0.1)
    nudged = centre + (2 * jitter - 1) * size[None] ** 2 * scale_of(space, centre)
    x = jnp.where(is_shaken, jnp.where((way < 0.5)[None], random, nudged), centre)
    x = jnp.where(space.pinned & ((luck < 0.3) | is_forced), random, x)
    x = stored(jnp.clip(space.project(x), lower, upper))
    lower, upper = jnp.where(space.pinned, x, lower), jnp.where(space.pinned, x, upper)
    return nodes.plain(lower, upper, x, jnp.where(caution < 0.3, 1e-3, nodes.COLD))
