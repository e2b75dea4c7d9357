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

from jaxminlp._methods.annealing import chain as chains
from jaxminlp._methods.annealing import finish as finishes
from jaxminlp._methods.annealing import tuning
from jaxminlp._methods.annealing.region import Region
from jaxminlp._methods.annealing.tuning import Options
from jaxminlp._methods.depth_first import Node
from jaxminlp._methods.population import REACH, Best, Scales, scales_of
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import score_of

SAMPLE, ANNEAL, FINISH, ROUND = range(4)


class NodeSearch(NamedTuple):
    node: Node  # in the stage ROUND it has the relaxation's answer; inf if that seems infeasible
    stage: Array
    points: Array  # that each chain has evaluated in this stage
    sample: finishes.Point  # (SAMPLES, chains, ...)
    scales: Scales
    chains: chains.Chain
    finishes: finishes.Finish
    found: Best  # each chain's best point of the domain


def opened(options: Options, flat: Flat, node: Node, starts: Array, key: Array) -> NodeSearch:
    """A search whose first chains begin at the (k, n) starts, as far as these are not NaN."""
    box, shape = _within(flat, node), (tuning.SAMPLES, options.chains)
    samples = box.sample(key, math.prod(shape), REACH).reshape(*shape, -1)
    regions = _regions(options, box, SAMPLE)
    x = jax.vmap(Region.project)(regions, box.seeded(samples[0], starts))
    fun, rows = jnp.zeros(shape, flat.dtype), jnp.zeros((*shape, flat.row_count), flat.dtype)
    return NodeSearch(
        node=node,
        stage=jnp.int32(SAMPLE),
        points=jnp.int32(0),
        sample=finishes.Point(samples.at[0].set(jax.vmap(box.project)(x)), fun, rows),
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
    options: Options, flat: Flat, search: NodeSearch, key: Array
) -> tuple[NodeSearch, Array]:
    """Evaluate each chain's pending point; also gives how many of them were of use."""
    regions = _regions(options, _within(flat, search.node), search.stage)
    finishing = search.stage >= FINISH
    x = jnp.where(search.stage == SAMPLE, search.sample.x[search.points], search.chains.pending)
    x = jnp.where(finishing, search.finishes.simplex.pending, x)
    tried = finishes.Point(x, *jax.vmap(flat.values)(x))
    scores = jax.vmap(flat.judge)(tried.fun, tried.rows)
    live = ~(finishing & search.finishes.done)
    in_domain = jnp.all((jax.vmap(flat.project)(x) == x) & jnp.isfinite(x), axis=1)
    offer = jax.vmap(Best.offered, (0, 0, None, 0))
    search = search._replace(found=offer(search.found, Best(x, scores), 1.0, live & in_domain))

    def sample() -> NodeSearch:
        filled = jax.tree.map(lambda old, new: old.at[search.points].set(new), search.sample, tried)
        return search._replace(sample=filled)

    def anneal() -> NodeSearch:
        inside = jnp.clip(tried.rows, flat.row_lower[None], flat.row_upper[None])
        violation = jnp.sum(abs(tried.rows - inside) / search.scales.rows[None], axis=1)
        pairs = score_of(scores.fun, jnp.where(scores.feasible, 0, violation))
        level = chains.level_at(options, search.scales.fun, _epoch(options, search))
        unit = jax.random.uniform(key, (len(x), 2 * flat.size + 3), x.dtype)
        drawn = chains.Draws(*jnp.split(unit[:, 3:], 2, axis=1), *unit[:, :3].T)
        advance = jax.vmap(functools.partial(chains.advanced, options), (0, 0, 0, None, 0))
        return search._replace(chains=advance(search.chains, regions, pairs, level, drawn))

    def finish() -> NodeSearch:
        advance = jax.vmap(functools.partial(finishes.advanced, flat, options.finish_tolerance))
        return search._replace(finishes=advance(search.finishes, regions, tried))

    search = jax.lax.switch(search.stage, [sample, anneal, finish])
    return search._replace(points=search.points + 1), jnp.sum(live, dtype=jnp.int32)


def next_stage(options: Options, flat: Flat, search: NodeSearch) -> NodeSearch:
    """The search at the start of the stage after this one, which must not be the last."""
    stage, node, ends = search.stage + 1, search.node, search.finishes.best
    starts = jnp.where(stage == ROUND, ends.x, search.chains.best.x)
    regions = _regions(options, _within(flat, node), stage)
    fresh = jax.vmap(functools.partial(finishes.first_finish, flat))(starts, regions)
    unchanged = (stage == ROUND) & jnp.all(fresh.best.x == ends.x, axis=1)
    scores = jax.vmap(flat.judge)(ends.fun, ends.rows)
    x, score = Best(ends.x, scores).overall(tuning.RELAXED_EXCESS)
    value = jnp.where(score.excess <= tuning.RELAXED_EXCESS, score.fun, jnp.inf)
    is_point = jnp.all(node.lower >= node.upper)  # which needs no annealing
    return search._replace(
        node=node._replace(x=x, value=value),
        stage=jnp.where(is_point, jnp.maximum(stage, FINISH), stage),
        points=jnp.int32(0),
        scales=scales_of(search.sample.fun.ravel(), jnp.concatenate(search.sample.rows).T),
        finishes=fresh._replace(done=unchanged),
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
