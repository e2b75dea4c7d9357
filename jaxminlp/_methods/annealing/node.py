"""The search of one node, in four stages whose chains all share one call of the model.

A random sample gives the scales of the objective and the rows. The chains then anneal and are
finished, which solves the relaxation. Last, each is rounded and finished again.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.annealing import chain as chains
from jaxminlp._methods.annealing import finish as finishes
from jaxminlp._methods.annealing import tuning
from jaxminlp._methods.annealing.finish import Finish, Point
from jaxminlp._methods.annealing.region import Region
from jaxminlp._methods.annealing.tuning import Options
from jaxminlp._methods.depth_first import Node
from jaxminlp._methods.population import REACH, Best, Scales, in_box, scales_of
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import score_of

SAMPLE, ANNEAL, FINISH, ROUND = range(4)


class NodeSearch(NamedTuple):
    node: Node  # in the stage ROUND it has the relaxation's answer; inf if that seems infeasible
    stage: Array
    points: Array  # that each chain has evaluated in this stage
    sample: Point  # (SAMPLES, chains, ...)
    scales: Scales
    chains: chains.Chain
    finishes: Finish
    found: Best  # each chain's best point of the domain


def opened(options: Options, flat: Flat, node: Node, starts: Array, key: Array) -> NodeSearch:
    """A search whose first chains begin at the (k, n) starts, as far as these are not NaN."""
    box, shape = _within(flat, node), (tuning.SAMPLES, options.chains)
    unit = draws.uniform(key, (math.prod(shape), flat.size), flat.dtype)
    samples = jax.vmap(box.project)(in_box(box, unit)).reshape(*shape, -1)
    regions = _regions(options, box, SAMPLE)
    x = jax.vmap(Region.project)(regions, box.seeded(samples[0], starts))
    fun, rows = jnp.zeros(shape, flat.dtype), jnp.zeros((*shape, flat.row_count), flat.dtype)
    return NodeSearch(
        node=node,
        stage=jnp.int32(SAMPLE),
        points=jnp.int32(0),
        sample=Point(samples.at[0].set(jax.vmap(box.project)(x)), fun, rows),
        scales=Scales(fun[0, 0], rows[0, 0]),
        chains=jax.vmap(functools.partial(chains.first_chain, options))(x),
        finishes=jax.vmap(functools.partial(finishes.first_finish, flat))(x, regions),
        found=Best.none(flat, options.chains),
    )


def epochs(options: Options) -> int:
    """How many temperatures a chain passes through."""
    return math.ceil(math.log(options.final_temperature) / math.log(options.cooling))


def stage_is_over(options: Options, search: NodeSearch) -> Array:
    annealed = _epoch(options, search) >= epochs(options)
    later = jnp.where(search.stage == ANNEAL, annealed, jnp.all(search.finishes.done))
    return jnp.where(search.stage == SAMPLE, search.points >= tuning.SAMPLES, later)


def advanced(
    options: Options, flat: Flat, search: NodeSearch, incumbent: Array, key: Array
) -> tuple[NodeSearch, Array]:
    """The search after a few more points of each chain, and how many of them were of use."""
    regions = _regions(options, _within(flat, search.node), search.stage)
    last, finishing = search.points + tuning.STEP_POINTS, search.stage >= FINISH

    def one_point(carry: tuple[NodeSearch, Array]) -> tuple[NodeSearch, Array]:
        now, spent = carry
        x = jnp.where(now.stage == SAMPLE, now.sample.x[now.points], now.chains.pending)
        x = jnp.where(finishing, now.finishes.simplex.pending, x)
        tried = Point(x, *jax.vmap(flat.values)(x))
        scores, live = jax.vmap(flat.judge)(tried.fun, tried.rows), ~(finishing & now.finishes.done)
        in_domain = jnp.all((jax.vmap(flat.project)(x) == x) & jnp.isfinite(x), axis=1)
        offer = jax.vmap(Best.offered, (0, 0, None, 0))
        slot = jnp.where(now.stage == SAMPLE, now.points, tuning.SAMPLES)
        annealed = functools.partial(_annealed, options, flat, regions, now, key)
        finished = functools.partial(_finished, options, flat, regions, now.finishes, incumbent)
        return now._replace(
            points=now.points + 1,
            sample=jax.tree.map(lambda a, b: a.at[slot].set(b, mode="drop"), now.sample, tried),
            chains=jax.lax.cond(now.stage == ANNEAL, annealed, lambda _: now.chains, tried),
            finishes=jax.lax.cond(finishing, finished, lambda _: now.finishes, tried),
            found=offer(now.found, Best(x, scores), 1.0, live & in_domain),
        ), spent + jnp.sum(live, dtype=jnp.int32)

    def goes_on(carry: tuple[NodeSearch, Array]) -> Array:
        return (carry[0].points < last) & ~stage_is_over(options, carry[0])

    return jax.lax.while_loop(goes_on, one_point, (search, jnp.int32(0)))


def _annealed(
    options: Options, flat: Flat, regions: Region, search: NodeSearch, key: Array, tried: Point
) -> chains.Chain:
    inside = jnp.clip(tried.rows, flat.row_lower[None], flat.row_upper[None])
    violation = jnp.sum(abs(tried.rows - inside) / search.scales.rows[None], axis=1)
    feasible = jax.vmap(flat.judge)(tried.fun, tried.rows).feasible
    pairs = score_of(tried.fun, jnp.where(feasible, 0, violation))
    level = chains.level_at(options, search.scales.fun, _epoch(options, search))
    shape = options.chains, 2 * flat.size + 3
    unit = draws.uniform(draws.derive(key, search.points), shape, flat.dtype)
    drawn = chains.Draws(*jnp.split(unit[:, 3:], 2, axis=1), *unit[:, :3].T)
    advance = jax.vmap(functools.partial(chains.advanced, options), (0, 0, 0, None, 0))
    return advance(search.chains, regions, pairs, level, stored(drawn))


def _finished(
    options: Options, flat: Flat, regions: Region, old: Finish, incumbent: Array, tried: Point
) -> Finish:
    new, ended = jax.vmap(functools.partial(finishes.advanced, flat))(old, regions, tried)

    def restarted(finish: Finish, region: Region, ends: Array) -> Finish:
        restart = finishes.next_round(flat, options.finish_tolerance, finish, region, incumbent)
        return select(ends, restart, finish)

    # Few points end a round, and a new simplex costs as much as a move.
    return jax.lax.cond(ended.any(), lambda: jax.vmap(restarted)(new, regions, ended), lambda: new)


def next_stage(options: Options, flat: Flat, search: NodeSearch, incumbent: Array) -> NodeSearch:
    """The search at the start of the stage after this one, which must not be the last."""
    stage, box, ends = search.stage + 1, _within(flat, search.node), search.finishes.best
    starts = jnp.where(stage == ROUND, ends.x, search.chains.best.x)
    first_finish = jax.vmap(functools.partial(finishes.first_finish, flat))
    fresh = first_finish(starts, _regions(options, box, stage))
    scores = jax.vmap(functools.partial(finishes.score, flat))(search.finishes)
    x, score = Best(ends.x, scores).overall()
    value = jnp.where(score.feasible, score.fun, jnp.inf)
    # Rounding is of no use to a whole chain, nor at a node that is about to be pruned.
    needless = ~search.finishes.relaxed | (value > incumbent)
    # Each chain begins at the best point of its sample, so that its finish can do no worse.
    seeds = jnp.where(search.found.score.fun[:, None] < jnp.inf, search.found.x, starts)
    is_point = jnp.all(box.lower >= box.upper)  # which needs no annealing
    return search._replace(
        node=search.node._replace(x=x, value=value),
        stage=jnp.where(is_point, jnp.maximum(stage, FINISH), stage),
        points=jnp.int32(0),
        scales=scales_of(search.sample.fun.ravel(), jnp.concatenate(search.sample.rows).T),
        chains=jax.vmap(functools.partial(chains.first_chain, options))(seeds),
        finishes=fresh._replace(done=(stage == ROUND) & needless),
    )


def _within(flat: Flat, node: Node) -> Flat:
    return dataclasses.replace(flat, lower=node.lower, upper=node.upper)


def _regions(options: Options, box: Flat, stage: Array) -> Region:
    """A region for each chain. Every second chain never relaxes, and so finds incumbents early."""
    lower, upper = box.finite_box(REACH)
    unrelaxed = (np.arange(options.chains) % 2 == 1) | (stage == ROUND)
    whole = ~box.layout.relaxable[None] | (box.discrete[None] & unrelaxed[:, None])
    region = Region(box.lower, box.upper, upper - lower, whole, box.layout.categorical)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, whole.shape), region)


def _epoch(options: Options, search: NodeSearch) -> Array:
    free = jnp.maximum(jnp.sum(search.node.lower < search.node.upper), 1)
    return search.points // (options.epoch * free)
