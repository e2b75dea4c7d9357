"""Tabu search with candidate lists (Glover and Laguna, 1997), for a batch of walkers.

The model is evaluated whole for every candidate, and most moves are bad for a long time. So a
walker remembers what each one last did to its merit, by the two entries that it brings together,
and spends its evaluations on those that did best.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws, tiling
from jaxminlp._methods.permutations import moves, tuning
from jaxminlp._methods.permutations.moves import Move
from jaxminlp._methods.population import ALLOWANCE, Best, Values, judged, widths
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, better

_STEP, _SLIDE = len(Move), len(Move) + 1  # further kinds of move: in discrete and in real columns


class Walkers(NamedTuple):
    """Each but the last has a first axis for the w walkers."""

    x: Array
    fun: Array  # infinite until it has moved
    margins: Array  # (w, m)
    weights: Array  # (w, m) of the margins, in units of `scales`
    memory: Array  # (w, entries) the change of merit
    visited: Array  # (w, TABU) hashes
    climbs: Array  # its chance to go uphill
    best: Best
    idle: Array  # moves since that changed
    scales: Array  # (m,) the objective's change for a unit of each row; NaN before the first move


class Tally(NamedTuple):
    """Recent counts for each kind of discrete move."""

    tried: Array
    taken: Array


def first_tally(flat: Flat) -> Tally:
    return Tally(*np.ones((2, _SLIDE), flat.dtype))


def walkers_at(flat: Flat, key: Array, x: Array) -> Walkers:
    count, m, dtype, lengths = len(x), flat.row_count, flat.dtype, flat.layout.permutations.count
    entries = min(len(Move) * flat.size * int(lengths.max()), tuning.LARGEST_MEMORY)
    least, most = tuning.CLIMBS
    return Walkers(
        x=x,
        fun=jnp.full(count, np.inf, dtype),
        margins=jnp.zeros((count, m), dtype),
        weights=jnp.ones((count, m), dtype),
        memory=jnp.zeros((count, entries), np.float32),
        visited=jnp.zeros((count, tuning.TABU), np.uint32),
        climbs=least * (most / least) ** draws.uniform(key, (count,), dtype),
        best=Best.none(flat, count)._replace(x=x),
        idle=jnp.zeros(count, np.int32),
        scales=jnp.full(m, np.nan, dtype),
    )


def advance(flat: Flat, walkers: Walkers, tally: Tally, key: Array) -> tuple[Walkers, Tally]:
    """Each walker tries its candidates, and takes one of them or stays."""
    count, dtype = len(walkers.x), flat.dtype
    own, kind = np.arange(count), stored(_kinds(flat, tally, draws.derive(key, 0), count))
    x, entry = _candidates(flat, walkers, kind, draws.derive(key, 1))
    fun, rows = jax.vmap(flat.values, 0, -1)(x.reshape(-1, flat.size))
    values = jax.tree.map(
        lambda a: a.T.reshape(*kind.shape, *a.shape[:-1]), judged(flat, fun, rows)
    )
    scores, margins = (
        values.score,
        jnp.maximum(values.margins - ALLOWANCE * flat.tolerance[None, None], 0),
    )

    scales = jnp.where(jnp.isnan(walkers.scales), _scales(values), walkers.scales)
    prices = walkers.weights * scales[None]
    change = scores.fun - walkers.fun[:, None]
    change += jnp.sum(prices[:, None] * (margins - walkers.margins[:, None]), axis=2)
    # Where the model is undefined, any move will do.
    is_lost = (walkers.fun == np.inf)[:, None]
    merit = scores.fun + jnp.sum(prices[:, None] * margins, axis=2)
    change = jnp.where(is_lost, merit, jnp.where(jnp.isnan(change), np.inf, change))

    hashes = _hashes(flat, x)
    is_tabu = jnp.any(hashes[..., None] == walkers.visited[:, None], axis=2) & (kind != _SLIDE)
    is_open = ~is_tabu & (kind != _SLIDE)
    noise = tuning.NOISE * np.finfo(dtype).eps * abs(walkers.fun)[:, None]
    is_stuck = ~jnp.any(is_open & (change < -noise), axis=1) & ~is_lost[:, 0]
    climbs = is_stuck & (draws.uniform(draws.derive(key, 2), (count,), dtype) < walkers.climbs)
    # A climb passes over the level moves, of which a symmetric model always has some.
    is_allowed = jnp.where(
        climbs[:, None], is_open & (change > noise), ~is_tabu & (change <= noise) | is_lost
    )
    chosen = jnp.argmin(jnp.where(is_allowed, change, np.inf), axis=1)
    goes = (is_allowed & (is_lost | (change < np.inf)))[own, chosen]
    is_taken = goes[:, None] & (np.arange(tuning.CANDIDATES)[None] == chosen[:, None])

    def after(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(goes, range(1, old.ndim)), new[own, chosen], old)

    remembered = jnp.where(is_tabu, tuning.TABU_FACTOR * abs(change), change)
    remembered = jnp.where(is_lost, 0, jnp.where(is_taken, abs(change), remembered))
    visited = jnp.concatenate([hashes[own, chosen][:, None], walkers.visited[:, :-1]], axis=1)
    leader = best_index(scores, axis=1)
    seen = Best(x[own, leader], Score(*(part[own, leader] for part in scores)))
    margins = after(margins, walkers.margins)
    weights = walkers.weights * jnp.where(margins > 0, tuning.WEIGHT_RISE, tuning.WEIGHT_FALL)
    is_kind = kind[..., None] == np.arange(_SLIDE)[None, None]
    counts = (jnp.sum(a, (0, 1), dtype) for a in (is_kind, is_kind & is_taken[..., None]))
    return walkers._replace(
        x=after(x, walkers.x),
        fun=after(scores.fun, walkers.fun),
        margins=jnp.where(margins < np.inf, margins, 0),
        weights=jnp.clip(weights, *tuning.WEIGHT_RANGE),
        memory=walkers.memory.at[own[:, None], entry].set(
            remembered.astype(np.float32), mode="drop"
        ),
        visited=jnp.where((goes & is_open[own, chosen])[:, None], visited, walkers.visited),
        best=jax.vmap(Best.offered)(walkers.best, seen),
        idle=jnp.where(is_gain(seen.score, walkers.best.score, flat), 0, walkers.idle + 1),
        scales=scales,
    ), Tally(*(tuning.SHARE_DECAY * old + new for old, new in zip(tally, counts, strict=True)))


def is_gain(new: Score, old: Score, flat: Flat) -> Array:
    """Whether a score is better by enough to start a wait again."""
    least = tuning.GAIN if flat.discrete.all() else tuning.REAL_GAIN
    is_lower = ~old.feasible | (new.fun < old.fun - least * abs(old.fun))
    is_nearer = new.excess < tuning.INFEASIBLE_GAIN * old.excess
    return better(new, old) & jnp.where(new.feasible, is_lower, is_nearer)


def _other_columns(flat: Flat) -> tuple[np.ndarray, np.ndarray]:
    """The discrete ones and the real ones."""
    is_other = ~flat.layout.permutations.mask
    return np.flatnonzero(is_other & flat.discrete), np.flatnonzero(~flat.discrete)


def _kinds(flat: Flat, tally: Tally, key: Array, count: int) -> Array:
    """(count, CANDIDATES) kinds of move, each about as often as it has lately been taken."""
    has_steps, has_slides = (len(columns) > 0 for columns in _other_columns(flat))
    rates = (tally.taken + 1) / (tally.tried + tuning.CANDIDATES)
    shares = (rates / jnp.sum(rates)) ** 2
    shares = jnp.maximum(shares / jnp.sum(shares), tuning.LEAST_SHARE)[: _STEP + has_steps]
    edges = jnp.cumsum(shares) * (1 - tuning.REAL_SHARE * has_slides) / jnp.sum(shares)
    chance = draws.uniform(key, (count, tuning.CANDIDATES), flat.dtype)
    kind = jnp.sum(chance[..., None] > edges[None, None, :-1], axis=2, dtype=np.int32)
    return jnp.where(has_slides & (chance > edges[-1]), _SLIDE, kind)


def _candidates(flat: Flat, walkers: Walkers, kind: Array, key: Array) -> tuple[Array, Array]:
    """(w, CANDIDATES, n) points of the domain, and the entry of each in its walker's memory."""
    permutations, (count, entries) = flat.layout.permutations, walkers.memory.shape
    shape, longest = (tuning.RIVALS, *kind.shape), int(permutations.count.max())
    keys, single = stored([draws.derive(key, k) for k in (0, 1)]), np.dtype(np.float32)
    place, share = stored(draws.uniform(keys[0], (2, *shape), single))
    nearby, reach = stored(draws.uniform(keys[1], (2, *kind.shape), single))
    short = stored((longest ** abs(2 * reach - 1) - 1) / max(2 * longest - 2, 1))
    is_nearby = nearby < tuning.NEARBY
    share = jnp.where(is_nearby[None], jnp.where(reach < 0.5, short, 1 - short - 1e-6)[None], share)
    i = jnp.asarray(permutations.columns)[(place * len(permutations.columns)).astype(np.int32)]
    i, j = stored((i, moves.partner(permutations, i, share)))

    own = np.arange(count, dtype=np.int32)[None, :, None]
    a, b = stored([_at(walkers.x, own, k).astype(np.int32) for k in (i, j)])
    is_turned = jnp.where(
        kind[None] == Move.SWAP.value,
        a > b,
        (kind[None] == Move.REVERSAL.value) & ((a > b) != (i > j)),
    )
    a, b = (
        jnp.where(is_turned, b, a) + jnp.asarray(permutations.first)[i],
        jnp.where(is_turned, a, b),
    )
    entry = jax.lax.rem((a * longest + b) * len(Move) + kind[None], np.int32(entries))
    rivals = zip(*stored((_at(walkers.memory, own, entry), i, j, entry)), strict=True)
    _, i, j, entry = stored(
        functools.reduce(lambda a, b: select(is_nearby | (a[0] <= b[0]), a, b), rivals)
    )

    here = walkers.x[:, None]
    x = moves.moved(here, kind, i, j)
    is_inside = jnp.all((flat.lower[None, None] <= x) & (x <= flat.upper[None, None]), axis=2)
    x = jnp.where((is_inside & (kind < _STEP))[..., None], x, here)
    for own_kind, columns in zip((_STEP, _SLIDE), _other_columns(flat), strict=True):
        if len(columns):
            stepped = _stepped(flat, walkers.x, columns, draws.derive(key, own_kind))
            x = jnp.where((kind == own_kind)[..., None], stepped, x)
    return tiling.stored(x), jnp.where(kind < _STEP, entry, entries)


def _at(table: Array, row: Array, column: Array) -> Array:
    places = (row * table.shape[1] + column).astype(np.uint32)
    return table.reshape(-1).at[places].get(mode="promise_in_bounds")


def _stepped(flat: Flat, x: Array, columns: np.ndarray, key: Array) -> Array:
    """(w, CANDIDATES, n) points with a step in one of some columns, or opposed steps in two."""
    shape, own = (2, len(x), tuning.CANDIDATES), np.arange(len(x))[None, :, None]
    place, size, way, second = draws.uniform(key, (4, *shape), flat.dtype)
    j = jnp.asarray(columns)[(place * len(columns)).astype(np.int32)]
    lower, upper, old = jnp.asarray(flat.lower)[j], jnp.asarray(flat.upper)[j], x[own, j]
    width = jax.vmap(widths, (None, 0))(flat, x)[own, j]
    sign = jnp.where(way[:1] < 0.5, 1, -1) * np.array([1, -1])[:, None, None]
    if flat.discrete[columns[0]]:
        reach = jnp.maximum(size - tuning.UNIT_STRIDES, 0) / (1 - tuning.UNIT_STRIDES)
        stride = sign * jnp.floor(jnp.maximum(width, 1) ** reach)
        new = jnp.where(jnp.where(sign > 0, old < upper, old > lower), old + stride, old - stride)
        other = lower + (old - lower + 1 + jnp.floor(size * width)) % (width + 1)
        new = jnp.where(jnp.asarray(flat.layout.categorical)[j], other, new)
    else:
        new = old + sign * width * tuning.SHORTEST_STRIDE ** size[:1]
    new, points = jnp.clip(new, lower, upper), x[:, None]
    j = j.at[1].set(jnp.where(second[1] < tuning.TWO_COLUMNS, j[1], -1))
    for k in (1, 0):
        is_moved = j[k][..., None] == np.arange(flat.size)[None, None]
        points = jnp.where(is_moved, new[k][..., None], points)
    return points


def _hashes(flat: Flat, x: Array) -> Array:
    """Of the discrete columns."""
    factors = np.random.SeedSequence(0).generate_state(flat.size) * flat.discrete
    return jnp.sum(x.astype(np.int32).astype(np.uint32) * factors[None, None], 2, np.uint32)


def _scales(values: Values) -> Array:
    """From how much the objective and the rows vary among the candidates."""
    both = jnp.concatenate([values.score.fun[..., None], values.rows], axis=2)
    both = jnp.where(jnp.isfinite(both), both, np.nan)
    spread = jnp.nanmean(abs(both - jnp.nanmean(both, axis=1, keepdims=True)), axis=(0, 1))
    spread = jnp.where(
        spread > tuning.NOISE * np.finfo(both.dtype).eps * jnp.nanmax(abs(both), (0, 1)), spread, 1
    )
    return spread[0] / spread[1:]
