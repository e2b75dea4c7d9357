"""The search of one node, in four stages whose chains all share one call of the model.

The survey samples the box for the scales of the objective and the rows. The chains then anneal
and are finished, which solves the relaxation. Last, each is rounded and finished again.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.annealing import chain as chains
from jaxminlp._methods.annealing import finish as finishes
from jaxminlp._methods.annealing.options import Options
from jaxminlp._methods.annealing.region import Region
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, better, score_of, worst_score

SURVEY, ANNEAL, FINISH, ROUND = range(4)

_SURVEY_TICKS = 12
_REACH = 10.0  # of the first samples, into an unbounded range
_LENIENCE = 1e3  # tolerances that a relaxation may miss, since a simplex is slow to meet them


class Survey(NamedTuple):
    """Geometric means of the change between samples, which a few huge values do not sway."""

    points: Array  # (chains, n) pending
    values: Array  # (chains, 1 + m) at the samples before
    logs: Array  # (1 + m,)
    counts: Array  # (1 + m,)

    @property
    def scales(self) -> Array:
        return jnp.exp(self.logs / jnp.maximum(self.counts, 1))


class Node(NamedTuple):
    lower: Array
    upper: Array
    stage: Array
    ticks: Array  # in this stage; in a tick each chain evaluates one point
    survey: Survey
    chains: chains.Chain
    finishes: finishes.Finish
    relaxed_x: Array  # (n,) the relaxation's answer, once the stage is ROUND
    relaxed: Score
    found_x: Array  # (chains, n) each chain's best point of the domain
    found: Score

    @property
    def estimate(self) -> Array:
        """The relaxation's value, which is infinite if it seems infeasible. It is no bound."""
        return jnp.where(self.relaxed.excess <= _LENIENCE, self.relaxed.fun, jnp.inf)


def opened(
    options: Options, flat: Flat, lower: Array, upper: Array, starts: Array, key: Array
) -> Node:
    """A node whose first chains begin at the (k, n) starts, as far as these are not NaN."""
    box = _within(flat, lower, upper)
    samples = box.sample(key, options.chains, _REACH)
    regions = _regions(options, box, SURVEY)
    points = jax.vmap(Region.project)(regions, box.seeded(samples, starts))
    zeros = jnp.zeros(1 + flat.row_count, flat.dtype)
    unknown = jnp.full((options.chains, len(zeros)), jnp.nan, flat.dtype)
    return Node(
        lower=lower,
        upper=upper,
        stage=jnp.int32(SURVEY),
        ticks=jnp.int32(0),
        survey=Survey(jax.vmap(box.project)(points), unknown, zeros, zeros),
        chains=jax.vmap(functools.partial(chains.first_chain, options))(points),
        finishes=jax.vmap(functools.partial(finishes.first_finish, flat))(points, regions),
        relaxed_x=points[0],
        relaxed=worst_score(flat.dtype),
        found_x=samples,
        found=worst_score(flat.dtype, (options.chains,)),
    )


def stage_is_over(options: Options, node: Node) -> Array:
    annealed = _epoch(options, node) >= options._epochs
    finished = jnp.all(node.finishes.done)
    later = jnp.where(node.stage == ANNEAL, annealed, finished)
    return jnp.where(node.stage == SURVEY, node.ticks >= _SURVEY_TICKS, later)


def tick(options: Options, flat: Flat, node: Node, key: Array) -> tuple[Node, Array]:
    """Evaluate each chain's pending point; also gives how many of them were of use."""
    box = _within(flat, node.lower, node.upper)
    regions = _regions(options, box, node.stage)
    finishing = node.stage >= FINISH
    points = jnp.where(node.stage == SURVEY, node.survey.points, node.chains.pending)
    points = jnp.where(finishing, node.finishes.simplex.pending, points)
    fun, rows = jax.vmap(flat.values)(points)
    scores = jax.vmap(flat.judge)(fun, rows)
    values = jnp.concatenate([fun[:, None], rows], axis=1)
    live = ~(finishing & node.finishes.done)
    node = _with_found(flat, node, points, scores, live)

    def survey() -> Node:
        samples = box.sample(key, options.chains, _REACH)
        return node._replace(survey=_surveyed(node.survey, values, samples))

    def anneal() -> Node:
        scales = node.survey.scales
        tried = jax.vmap(_filter_pair, (None, None, 0, 0))(flat, scales[1:], scores, rows)
        climate = chains.climate_of(options, scales[0], _epoch(options, node))
        advance = jax.vmap(functools.partial(chains.advanced, options), (0, 0, 0, None, 0))
        noise = _noise(key, points)
        return node._replace(chains=advance(node.chains, regions, tried, climate, noise))

    def finish() -> Node:
        advance = jax.vmap(functools.partial(finishes.advanced, flat, options.finish_tolerance))
        return node._replace(finishes=advance(node.finishes, regions, values))

    node = jax.lax.switch(node.stage, [survey, anneal, finish])
    return node._replace(ticks=node.ticks + 1), jnp.sum(live, dtype=jnp.int32)


def next_stage(options: Options, flat: Flat, node: Node) -> Node:
    """The node at the start of the stage after this one, which must not be the last."""
    stage = node.stage + 1
    regions = _regions(options, _within(flat, node.lower, node.upper), stage)
    ends = node.finishes
    starts = jnp.where(stage == ROUND, ends.x, node.chains.best_x)
    fresh = jax.vmap(functools.partial(finishes.first_finish, flat))(starts, regions)
    unchanged = (stage == ROUND) & jnp.all(fresh.x == ends.x, axis=1)
    scores = jax.vmap(flat.judge)(ends.values[:, 0], ends.values[:, 1:])
    winner = best_index(scores, _LENIENCE)
    relaxed_x, relaxed = jax.tree.map(lambda leaf: leaf[winner], (ends.x, scores))
    # A single point needs no annealing.
    is_point = jnp.all(node.lower >= node.upper)
    return node._replace(
        stage=jnp.where(is_point, jnp.maximum(stage, FINISH), stage),
        ticks=jnp.int32(0),
        finishes=fresh._replace(done=unchanged),
        relaxed_x=relaxed_x,
        relaxed=relaxed,
    )


def _within(flat: Flat, lower: Array, upper: Array) -> Flat:
    return dataclasses.replace(flat, lower=lower, upper=upper)


def _regions(options: Options, box: Flat, stage: Array) -> Region:
    """A region for each chain. Every second chain never relaxes, and so finds incumbents early."""
    lower, upper = box.finite_box(_REACH)
    unrelaxed = (np.arange(options.chains) % 2 == 1) | (stage == ROUND)
    whole = ~box.layout.relaxable[None] | (box.discrete[None] & unrelaxed[:, None])
    region = Region(box.lower, box.upper, upper - lower, whole, box.layout.categorical)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, whole.shape), region)


def _epoch(options: Options, node: Node) -> Array:
    free = jnp.maximum(jnp.sum(node.lower < node.upper), 1)
    return node.ticks // (options.epoch * free)


def _with_found(flat: Flat, node: Node, points: Array, scores: Score, live: Array) -> Node:
    in_domain = jax.vmap(lambda x: jnp.all(flat.project(x) == x) & jnp.all(jnp.isfinite(x)))
    improved = live & in_domain(points) & better(scores, node.found)
    found_x = jnp.where(improved[:, None], points, node.found_x)
    return node._replace(found_x=found_x, found=select(improved, scores, node.found))


def _surveyed(survey: Survey, values: Array, samples: Array) -> Survey:
    logs = jnp.log(abs(values - survey.values))
    usable = jnp.isfinite(logs)
    return Survey(
        points=samples,
        values=jnp.where(jnp.isfinite(values), values, survey.values),
        logs=survey.logs + jnp.sum(jnp.where(usable, logs, 0), axis=0),
        counts=survey.counts + jnp.sum(usable, axis=0),
    )


def _filter_pair(flat: Flat, scales: Array, score: Score, rows: Array) -> Score:
    outside = abs(rows - jnp.clip(rows, flat.row_lower, flat.row_upper))
    return score_of(score.fun, jnp.where(score.feasible, 0, jnp.sum(outside / scales)))


def _noise(key: Array, points: Array) -> chains.Noise:
    count, n = points.shape
    drawn = jax.random.uniform(key, (count, 2 * n + 3), points.dtype)
    return chains.Noise(drawn[:, :n], drawn[:, n : 2 * n], *drawn[:, 2 * n :].T)
