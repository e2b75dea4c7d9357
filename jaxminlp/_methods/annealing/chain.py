"""One chain of simulated annealing with heuristic pattern search (SAHPS).

A chain is a state machine that asks for one point at a time, so that chains in different
phases share one batched call of the model. The excess of a `Score` here is the sum of the scaled
violations, and zero if feasible.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.annealing import tuning
from jaxminlp._methods.annealing.region import Region
from jaxminlp._methods.annealing.tuning import Options
from jaxminlp._methods.population import Best
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.ranking import Score, worst_score

# What the pending point is: an exploring point, the trial along it, a trial in one or two
# columns, a sample for eq. 3, the step along its direction, a point of the pruned pattern.
EXPLORE, TRIAL, JUMP, SAMPLE, DESCEND, POLL = range(6)


class Level(NamedTuple):
    """One epoch of the cooling schedule."""

    temperature: Array  # in units of the objective
    ceiling: Array  # the violation above which a chain seeks only to lower it


class Draws(NamedTuple):
    """Uniform numbers in [0, 1) for one move."""

    direction: Array  # (n,)
    lengths: Array  # (n,)
    chance: Array
    kind: Array
    pairing: Array


class Chain(NamedTuple):
    x: Array
    score: Score
    best: Best
    filter: Score  # (filter_size,) pairs of which none dominates another; free slots are infinite
    pending: Array  # (n,) the point whose score the chain waits for
    phase: Array
    count: Array  # of trials in this cycle, or of samples for this direction
    accepted: Array  # some trial of this cycle was accepted
    iterations: Array  # of the pattern search since the last trial
    direction: Array  # (n,) unit vector of the last exploring point, sample or descent step
    offsets: Array  # (samples, n)
    rises: Array  # (samples,)
    pattern: Array  # (n,) the sign of each direction still to poll, else zero
    radius: Array
    mesh: Array


def first_chain(options: Options, x: Array) -> Chain:
    """A chain whose first trial, which it always accepts, is ``x``."""
    unknown, zero = worst_score(x.dtype), jnp.int32(0)
    stride = jnp.asarray(tuning.FIRST_STEP, x.dtype)
    return Chain(
        x=x,
        score=unknown,
        best=Best(x, unknown),
        filter=worst_score(x.dtype, (options.filter_size,)),
        pending=x,
        phase=jnp.int32(JUMP),
        count=zero,
        accepted=jnp.asarray(True),
        iterations=zero,
        direction=jnp.zeros_like(x),
        offsets=jnp.zeros((options.samples, len(x)), x.dtype),
        rises=jnp.zeros(options.samples, x.dtype),
        pattern=jnp.zeros_like(x),
        radius=stride,
        mesh=stride,
    )


def level_at(options: Options, typical_rise: Array, epoch: Array) -> Level:
    """Geometric cooling, from a temperature that accepts a typical rise as often as asked."""
    share = options.cooling ** epoch.astype(typical_rise.dtype)
    return Level(share * typical_rise / -math.log(options.acceptance), jnp.sqrt(share))


def descent_direction(offsets: Array, rises: Array) -> Array:
    """The approximate descent direction of eq. 3, from (m, n) offsets and (m,) changes in f."""
    total = jnp.sum(abs(rises))
    weights = rises / jnp.where(total > 0, total, 1)
    return -jnp.sum(weights[:, None] * _unit(offsets), axis=0)


def pruned_pattern(direction: Array, smooth: Array) -> Array:
    """(n,) signs of those axes whose cosine with a unit direction is at least 1 / sqrt(n).

    No unit vector is further than that from every axis, so one is always left.
    """
    close = direction**2 * jnp.sum(smooth) >= 1 - tuning.COSINE_ROUNDING
    return jnp.where(smooth & close, jnp.sign(direction), 0)


def admits(entries: Score, tried: Score) -> Array:
    """Whether ``tried`` passes the filter of Fletcher and Leyffer (2002)."""
    return jnp.all((tried.fun < entries.fun) | (tried.excess < tuning.ENVELOPE * entries.excess))


def entered(entries: Score, new: Score) -> Score:
    """The filter with ``new``, less what that dominates, or else its most violated entry."""
    dominated = (new.fun <= entries.fun) & (new.excess <= entries.excess)
    kept = select(dominated, Score(jnp.inf, jnp.inf), entries)
    return select(jnp.arange(len(kept.fun)) == jnp.argmax(kept.excess), new, kept)


def acceptance(chain: Chain, tried: Score, level: Level, chance: Array) -> tuple[Array, Array]:
    """Whether a point is progress, and whether Metropolis's rule would accept it regardless."""
    rise, worsening = tried.fun - chain.score.fun, tried.excess - chain.score.excess
    allowed = tried.excess <= level.ceiling
    dominates = (rise <= 0) & (worsening <= 0) & (rise + worsening < 0)
    progress = jnp.where(
        chain.score.excess > level.ceiling,
        worsening < 0,
        allowed & (dominates | admits(chain.filter, tried)),
    )
    barrier = jnp.maximum(rise / level.temperature, worsening / level.ceiling)
    undefined = chain.score.fun == jnp.inf
    return progress, undefined | (chance < jnp.exp(-barrier)) & (allowed | (worsening <= 0))


def advanced(
    options: Options, chain: Chain, region: Region, tried: Score, level: Level, drawn: Draws
) -> Chain:
    """The chain after it learns the score of its pending point, with the next one pending."""
    restoring = chain.score.excess > level.ceiling
    rise = jnp.where(restoring, tried.excess - chain.score.excess, tried.fun - chain.score.fun)
    progress, uphill = acceptance(chain, tried, level, drawn.chance)
    annealing = (chain.phase == TRIAL) | (chain.phase == JUMP)
    moved = (annealing & (progress | uphill)) | ((chain.phase >= DESCEND) & progress)
    x, score = select(moved, (chain.pending, tried), (chain.x, chain.score))
    enters = moved & admits(chain.filter, tried)
    chain = chain._replace(
        x=x,
        score=score,
        best=chain.best.offered(Best(chain.pending, tried), level.ceiling),
        filter=select(enters, entered(chain.filter, tried), chain.filter),
        accepted=chain.accepted | (moved & (tried.fun != chain.score.fun)),
    )
    chain = _learn(options, chain, region, rise, moved)
    chain = _next_phase(options, chain, region, moved, drawn)
    return _propose(chain, region, drawn)


def _learn(options: Options, chain: Chain, region: Region, rise: Array, moved: Array) -> Chain:
    """Update the direction, the pattern and the two step lengths."""
    sampled = (chain.phase == SAMPLE) & (jnp.arange(options.samples) == chain.count)
    offsets = jnp.where(sampled[:, None], chain.direction[None], chain.offsets)
    rises = jnp.where(sampled, jnp.where(jnp.isfinite(rise), rise, 0), chain.rises)
    downhill = jnp.where(rise <= 0, chain.direction, -chain.direction)
    descent = _unit(descent_direction(offsets, rises))
    pattern = jnp.where(
        chain.phase == DESCEND,
        pruned_pattern(chain.direction, region.smooth),
        jnp.where(_first(chain.pattern != 0), 0, chain.pattern),
    )
    factor = jnp.where(moved, 1 / options.contraction, options.contraction).astype(rises.dtype)
    resized = (chain.phase >= DESCEND) & (moved | jnp.all(pattern == 0))
    limits = tuning.SHORTEST_STEP, tuning.LONGEST_STEP
    return chain._replace(
        direction=jnp.where(chain.phase == EXPLORE, downhill, descent),
        offsets=offsets,
        rises=rises,
        pattern=pattern,
        radius=jnp.clip(jnp.where(chain.phase == TRIAL, factor, 1) * chain.radius, *limits),
        mesh=jnp.clip(jnp.where(resized, factor, 1) * chain.mesh, *limits),
    )


def _next_phase(
    options: Options, chain: Chain, region: Region, moved: Array, drawn: Draws
) -> Chain:
    """A cycle is n trials, and then a pattern search if none of them was accepted."""
    phase, can_step = chain.phase, jnp.any(region.smooth)
    annealing = (phase == TRIAL) | (phase == JUMP)
    count = chain.count + (annealing | (phase == SAMPLE))
    cycled = annealing & (count >= jnp.sum(region.free))
    sampled = (phase == SAMPLE) & (count == options.samples)
    polled = (phase >= DESCEND) & (moved | jnp.all(chain.pattern == 0))
    iterations = jnp.where(annealing, 0, chain.iterations + polled)
    stuck = (cycled & ~chain.accepted & can_step) | polled
    choices = [
        (phase == EXPLORE, TRIAL),
        (sampled, DESCEND),
        ((phase == SAMPLE) | (stuck & (iterations < options.pattern_iterations)), SAMPLE),
        ((phase >= DESCEND) & ~polled, POLL),
        (can_step & (drawn.kind >= options.jumps), EXPLORE),
    ]
    phase = jnp.int32(JUMP)
    for holds, choice in reversed(choices):
        phase = jnp.where(holds, choice, phase)
    return chain._replace(
        phase=phase,
        count=jnp.where(cycled | sampled, 0, count),
        accepted=chain.accepted & ~cycled & ~polled,
        iterations=iterations,
    )


def _propose(chain: Chain, region: Region, drawn: Draws) -> Chain:
    phase = chain.phase
    fresh = _unit(jnp.where(region.smooth, drawn.direction - 0.5, 0))
    direction = jnp.where((phase == EXPLORE) | (phase == SAMPLE), fresh, chain.direction)
    axis = jnp.where(_first(chain.pattern != 0), chain.pattern, 0)
    share = tuning.NEARBY + jnp.where(phase == TRIAL, (1 - tuning.NEARBY) * drawn.lengths[0], 0)
    length = jnp.where(phase <= TRIAL, chain.radius, chain.mesh)
    length = length * jnp.where(phase >= DESCEND, 1, share)
    step = chain.x + length * jnp.where(phase == POLL, axis, direction) * region.width(chain.x)
    pending = jnp.where(phase == JUMP, _jump(chain.x, region, drawn), step)
    return chain._replace(pending=region.project(pending), direction=direction)


def _jump(x: Array, region: Region, drawn: Draws) -> Array:
    """``x`` with one or two columns moved, by any distance up to the width."""
    # One number gives a column both its place in the draw and, by its sign, its direction.
    priority = jnp.where(region.free, abs(drawn.direction - 0.5), -1)
    first = priority == jnp.max(priority)
    second = priority == jnp.max(jnp.where(first, -1, priority))
    chosen = region.free & (first | (second & (drawn.pairing < tuning.PAIRED)))
    upwards = ((drawn.direction > 0.5) | (x <= region.lower)) & (x < region.upper)
    length = region.width(x) * jnp.exp(-tuning.JUMP_DECADES * math.log(10) * drawn.lengths)
    length = jnp.where(region.whole, jnp.ceil(length), length)
    other = region.lower + jnp.floor(drawn.lengths * region.span)
    ordered = x + jnp.where(upwards, length, -length)
    return jnp.where(chosen, jnp.where(region.categorical, other + (other >= x), ordered), x)


def _first(mask: Array) -> Array:
    columns = jnp.arange(len(mask))
    return columns == jnp.min(jnp.where(mask, columns, len(mask)))


def _unit(vectors: Array) -> Array:
    norm = jnp.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / jnp.where(norm > 0, norm, 1)
