"""One chain of simulated annealing with heuristic pattern search (SAHPS).

A chain is a state machine that asks for one point at a time, so that chains in different
phases share one batched call of the model.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.annealing import filter as filters
from jaxminlp._methods.annealing.options import Options
from jaxminlp._methods.annealing.region import Region
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.ranking import Score, better, worst_score

# What the pending point is: an exploring point, the trial along it, a trial in one or two
# columns, a sample for eq. 3, the step along its direction, a point of the pruned pattern.
EXPLORE, TRIAL, JUMP, SAMPLE, DESCEND, POLL = range(6)

_SHORTEST, _LONGEST = 1e-4, 0.5  # limits of the radius and the mesh, in widths
_NEARBY = 0.1  # exploring points and samples lie at this share of the radius and the mesh
_JUMP_DECADES = 2.5  # jumps are log-uniform, from a whole width down
_PAIRED = 0.25  # the share of jumps that move two columns, as a swap needs


class Climate(NamedTuple):
    temperature: Array  # in units of the objective
    ceiling: Array  # the violation above which a chain seeks only to lower it


class Noise(NamedTuple):
    """Uniform numbers in [0, 1) for one move."""

    direction: Array  # (n,)
    lengths: Array  # (n,)
    chance: Array
    kind: Array
    pairing: Array


class Chain(NamedTuple):
    x: Array
    score: Score
    best_x: Array
    best: Score
    entries: Score  # (filter_size,) the filter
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
    unknown, zero, stride = worst_score(x.dtype), jnp.int32(0), jnp.asarray(0.1, x.dtype)
    return Chain(
        x=x,
        score=unknown,
        best_x=x,
        best=unknown,
        entries=worst_score(x.dtype, (options.filter_size,)),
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


def climate_of(options: Options, typical_rise: Array, epoch: Array) -> Climate:
    """Geometric cooling, from a temperature that accepts a typical rise as often as asked."""
    heat = options.cooling ** epoch.astype(typical_rise.dtype)
    return Climate(heat * typical_rise / -math.log(options.acceptance), jnp.sqrt(heat))


def descent_direction(offsets: Array, rises: Array) -> Array:
    """The approximate descent direction of eq. 3, from (m, n) offsets and (m,) changes in f."""
    total = jnp.sum(abs(rises))
    weights = rises / jnp.where(total > 0, total, 1)
    return -jnp.sum(weights[:, None] * _unit(offsets), axis=0)


def pruned_pattern(direction: Array, smooth: Array) -> Array:
    """(n,) signs of those axes whose cosine with a unit direction is at least 1 / sqrt(n).

    No unit vector is further than that from every axis, so one is always left.
    """
    close = direction**2 * jnp.sum(smooth) >= 0.999
    return jnp.where(smooth & close, jnp.sign(direction), 0)


def verdict(chain: Chain, tried: Score, climate: Climate, chance: Array) -> tuple[Array, Array]:
    """Whether a point is progress, and whether Metropolis's rule would accept it regardless."""
    rise, worsening = tried.fun - chain.score.fun, tried.excess - chain.score.excess
    allowed = tried.excess <= climate.ceiling
    dominates = (rise <= 0) & (worsening <= 0) & (rise + worsening < 0)
    progress = jnp.where(
        chain.score.excess > climate.ceiling,
        worsening < 0,
        allowed & (dominates | filters.admits(chain.entries, tried)),
    )
    barrier = jnp.maximum(rise / climate.temperature, worsening / climate.ceiling)
    lost = chain.score.fun == jnp.inf
    return progress, lost | (chance < jnp.exp(-barrier)) & (allowed | (worsening <= 0))


def advanced(
    options: Options, chain: Chain, region: Region, tried: Score, climate: Climate, noise: Noise
) -> Chain:
    """The chain after it learns the score of its pending point, with the next one pending."""
    restoring = chain.score.excess > climate.ceiling
    rise = jnp.where(restoring, tried.excess - chain.score.excess, tried.fun - chain.score.fun)
    progress, lucky = verdict(chain, tried, climate, noise.chance)
    annealing = (chain.phase == TRIAL) | (chain.phase == JUMP)
    moved = (annealing & (progress | lucky)) | ((chain.phase >= DESCEND) & progress)
    chain = _remember(chain, tried, moved, climate)
    chain = _learn(options, chain, region, rise, moved)
    chain = _next_phase(options, chain, region, moved, noise)
    return _propose(chain, region, noise)


def _remember(chain: Chain, tried: Score, moved: Array, climate: Climate) -> Chain:
    new = (chain.pending, tried)
    x, score = select(moved, new, (chain.x, chain.score))
    is_best = better(tried, chain.best, climate.ceiling)
    best_x, best = select(is_best, new, (chain.best_x, chain.best))
    enters = moved & filters.admits(chain.entries, tried)
    entries = select(enters, filters.entered(chain.entries, tried), chain.entries)
    accepted = chain.accepted | (moved & (tried.fun != chain.score.fun))
    return chain._replace(
        x=x, score=score, best_x=best_x, best=best, entries=entries, accepted=accepted
    )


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
    return chain._replace(
        direction=jnp.where(chain.phase == EXPLORE, downhill, descent),
        offsets=offsets,
        rises=rises,
        pattern=pattern,
        radius=jnp.clip(
            jnp.where(chain.phase == TRIAL, factor, 1) * chain.radius, _SHORTEST, _LONGEST
        ),
        mesh=jnp.clip(jnp.where(resized, factor, 1) * chain.mesh, _SHORTEST, _LONGEST),
    )


def _next_phase(
    options: Options, chain: Chain, region: Region, moved: Array, noise: Noise
) -> Chain:
    """A cycle is n trials, and then a pattern search if none of them was accepted."""
    phase, can_glide = chain.phase, jnp.any(region.smooth)
    annealing = (phase == TRIAL) | (phase == JUMP)
    count = chain.count + (annealing | (phase == SAMPLE))
    cycled = annealing & (count >= jnp.sum(region.free))
    sampled = (phase == SAMPLE) & (count == options.samples)
    polled = (phase >= DESCEND) & (moved | jnp.all(chain.pattern == 0))
    iterations = jnp.where(annealing, 0, chain.iterations + polled)
    stuck = (cycled & ~chain.accepted & can_glide) | polled
    choices = [
        (phase == EXPLORE, TRIAL),
        (sampled, DESCEND),
        ((phase == SAMPLE) | (stuck & (iterations < options.pattern_iterations)), SAMPLE),
        ((phase >= DESCEND) & ~polled, POLL),
        (can_glide & (noise.kind >= options.jumps), EXPLORE),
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


def _propose(chain: Chain, region: Region, noise: Noise) -> Chain:
    phase = chain.phase
    fresh = _unit(jnp.where(region.smooth, noise.direction - 0.5, 0))
    direction = jnp.where((phase == EXPLORE) | (phase == SAMPLE), fresh, chain.direction)
    axis = jnp.where(_first(chain.pattern != 0), chain.pattern, 0)
    share = jnp.where(phase == TRIAL, 0.1 + 0.9 * noise.lengths[0], _NEARBY)
    length = jnp.where(phase <= TRIAL, chain.radius, chain.mesh)
    length = length * jnp.where(phase >= DESCEND, 1, share)
    glide = chain.x + length * jnp.where(phase == POLL, axis, direction) * region.width(chain.x)
    pending = jnp.where(phase == JUMP, _jump(chain.x, region, noise), glide)
    return chain._replace(pending=region.project(pending), direction=direction)


def _jump(x: Array, region: Region, noise: Noise) -> Array:
    """``x`` with one or two columns moved, by any distance up to the width."""
    # One number gives a column both its place in the draw and, by its sign, its direction.
    lottery = jnp.where(region.free, abs(noise.direction - 0.5), -1)
    first = lottery == jnp.max(lottery)
    second = lottery == jnp.max(jnp.where(first, -1, lottery))
    chosen = region.free & (first | (second & (noise.pairing < _PAIRED)))
    upwards = ((noise.direction > 0.5) | (x <= region.lower)) & (x < region.upper)
    length = region.width(x) * jnp.exp(-_JUMP_DECADES * math.log(10) * noise.lengths)
    length = jnp.where(region.whole, jnp.ceil(length), length)
    other = region.lower + jnp.floor(noise.lengths * region.span)
    ordered = x + jnp.where(upwards, length, -length)
    return jnp.where(chosen, jnp.where(region.categorical, other + (other >= x), ordered), x)


def _first(mask: Array) -> Array:
    columns = jnp.arange(len(mask))
    return columns == jnp.min(jnp.where(mask, columns, len(mask)))


def _unit(vectors: Array) -> Array:
    norm = jnp.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / jnp.where(norm > 0, norm, 1)
