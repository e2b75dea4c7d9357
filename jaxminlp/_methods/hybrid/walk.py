"""The stage that improves by tabu search, with one walker in each lane.

A walker tries one random move at a time and takes any that helps. After a run of misses it takes
the best of them even if it hurts, forbids undoing it for a while, and raises the weights of the
rows that it breaks (Morris, 1993).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid.moves import Move, per_lane, random_move
from jaxminlp._methods.hybrid.points import SearchModel
from jaxminlp._methods.hybrid.stage import Findings, Known, lane_draws, sample, uniform
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score, better


class WalkState(NamedTuple):
    genes: Array
    merit: Array  # NaN where the genes have yet to be evaluated
    weights: Array  # (m, lanes); all zero before the first step
    free_at: Array  # (n, lanes) the climb after which each gene may move again
    broken_row: Array  # one that the walker violates, or -1
    climbs: Array
    misses: Array
    least_bad: Move
    least_bad_merit: Array
    record: Score  # the best of the walker's present life
    age: Array  # moves since that record


class _Haul(NamedTuple):
    x: Array
    scores: Score


@dataclass(frozen=True)
class Walk:
    lanes: int
    moves: int = 32  # in one step

    def start(self, model: SearchModel, known: Known) -> WalkState:
        genes = jnp.zeros_like(known.seeds)
        zero = genes[0]
        return WalkState(
            genes=genes,
            merit=zero + jnp.nan,
            weights=jnp.zeros((len(model.space.tolerance), self.lanes), genes.dtype),
            free_at=genes,
            broken_row=jnp.full(self.lanes, -1, jnp.int32),
            climbs=zero,
            misses=zero,
            least_bad=Move(jnp.zeros((2, self.lanes), jnp.int32), jnp.stack([zero, zero])),
            least_bad_merit=zero + jnp.inf,
            record=Score(zero + jnp.inf, zero + jnp.inf),
            age=zero + jnp.inf,
        )

    def step(
        self, model: SearchModel, state: WalkState, known: Known, key: Array
    ) -> tuple[WalkState, Findings]:
        lower, upper = model.genome.bounds(model.space)
        is_open = (lower < upper)[:, 0]
        count = jnp.maximum(jnp.sum(is_open), 1).astype(lower.dtype)
        choices = jnp.flatnonzero(is_open, size=len(is_open)).astype(jnp.int32)
        # Walkers differ in how long they look for a way down, from hasty to thorough.
        temper = (jnp.arange(self.lanes, dtype=lower.dtype) + 0.5) / self.lanes
        patience = 3 + 4 * count * temper**2
        state = _reborn(model, state, known, count, draws.derive(key, 0))

        def one_move(i: Array, carry: tuple[WalkState, _Haul]) -> tuple[WalkState, _Haul]:
            move_key = draws.derive(key, i + 1)
            move = random_move(model, carry[0].genes, carry[0].broken_row, choices, count, move_key)
            return _try(model, *carry, move, patience, count, draws.derive(move_key, 0))

        nothing = jnp.full(self.lanes, jnp.inf, lower.dtype)
        haul = _Haul(state.genes, Score(nothing, nothing))
        state, haul = jax.lax.fori_loop(0, self.moves, one_move, (state, haul))
        is_discrete = ~jnp.any(is_open & ~model.space.discrete[:, 0])
        evaluations, work = self.moves * self.lanes, self.moves * 1.6 * model.cost
        is_optimum = is_discrete & haul.scores.feasible
        return state, Findings(haul.x, haul.scores, is_optimum, evaluations, work, False)


def _reborn(
    model: SearchModel, state: WalkState, known: Known, count: Array, key: Array
) -> WalkState:
    """Move the walkers that have long found nothing to a new place, often near the incumbent."""
    space, genome = model.space, model.genome
    source, share = lane_draws(key, 2, state.genes)
    luck = uniform(draws.derive(key, 0), state.genes.shape, share.dtype)
    lower, upper = genome.bounds(space)
    random = sample(space._replace(lower=lower, upper=upper), draws.derive(key, 1), len(share))
    is_first = jnp.all(state.weights == 0)
    keeps = (source < 0.5)[None] & (luck > 0.5 * share[None] ** 2) & ~is_first
    is_spent = state.age > 300 * (count + 3)
    genes = jnp.where(keeps, genome.encode(space, known.best[:, None]), random)
    return state._replace(
        genes=jnp.where(is_spent[None], genes, state.genes),
        merit=jnp.where(is_spent, jnp.nan, state.merit),
        record=jax.tree.map(lambda part: jnp.where(is_spent, jnp.inf, part), state.record),
        age=jnp.where(is_spent, 0, state.age),
    )


def _try(
    model: SearchModel,
    state: WalkState,
    haul: _Haul,
    move: Move,
    patience: Array,
    count: Array,
    key: Array,
) -> tuple[WalkState, _Haul]:
    space, is_new = model.space, jnp.isnan(state.merit)
    climbs = ~is_new & (state.misses >= patience) & (state.least_bad_merit < jnp.inf)
    move, climbs = stored((select(climbs, state.least_bad, move), climbs))
    columns = jnp.arange(len(state.genes))[:, None]
    first, second = ((columns == gene[None]) & ~is_new[None] for gene in move.genes)
    genes = stored(
        jnp.where(first, move.values[:1], jnp.where(second, move.values[1:], state.genes))
    )
    x, fun, residuals = model.evaluate(model.genome.decode(space, genes))
    score, violations = stored(space.score(fun, residuals)), space.violations(residuals)

    is_broken = violations > space.tolerance
    factor = jnp.where(is_broken, 1.3, jnp.where(score.feasible, 0.9, 0.99)[None])
    weights = jnp.where(climbs[None], jnp.clip(state.weights * factor, 1e-12, 1e18), state.weights)
    weights = jax.lax.cond(
        state.weights[0, 0] == 0, lambda: _first_weights(fun, residuals, weights), lambda: weights
    )
    merit = fun + jnp.sum(jnp.where(is_broken, weights * violations, 0), 0)
    merit = jnp.where(score.excess < jnp.inf, merit, jnp.inf)

    is_record = better(score, state.record)
    is_allowed = jnp.all(per_lane(state.free_at, move.genes) <= state.climbs[None], 0)
    taken = is_new | climbs | ((merit <= state.merit) & (is_allowed | is_record))
    starts_over = is_new | climbs | (taken & (merit < state.merit))
    is_least_bad = is_allowed & ~taken & (merit < state.least_bad_merit)
    length, luck = lane_draws(key, 2, genes)
    tenure = 1 + length * jnp.minimum(count / 4, 6)
    taken, tenure, is_haul = stored((taken, tenure, better(score, haul.scores)))
    broken_row = _some_row(is_broken, luck)
    is_tabu = (first | second) & climbs[None] & space.discrete
    is_stuck = state.misses > 4 * patience
    gains = is_record & ((state.record.fun - fun > 1e-7 * abs(fun)) | ~state.record.feasible)
    state = WalkState(
        genes=jnp.where(taken[None], genes, state.genes),
        merit=jnp.where(taken, merit, state.merit),
        weights=weights,
        free_at=jnp.where(is_tabu, (state.climbs + tenure)[None], state.free_at),
        broken_row=jnp.where(taken, broken_row, state.broken_row),
        climbs=state.climbs + (climbs | is_stuck),
        misses=jnp.where(starts_over, 0, state.misses + 1),
        least_bad=select(is_least_bad, move, state.least_bad),
        least_bad_merit=jnp.select([taken, is_least_bad], [jnp.inf, merit], state.least_bad_merit),
        record=select(is_record, score, state.record),
        age=jnp.where(gains, 0, state.age + 1),
    )
    return state, select(is_haul, _Haul(x, score), haul)


def _some_row(mask: Array, luck: Array) -> Array:
    """For each lane, the last true row before a random place, going round; -1 if there is none."""
    size = len(mask)
    rows, place = jnp.arange(size, dtype=jnp.int32)[:, None], (luck * size).astype(jnp.int32)[None]
    found = jnp.max(jnp.where(mask, jnp.where(rows <= place, rows + size, rows), -1), 0)
    return jnp.where(found >= size, found - size, found)


def _first_weights(fun: Array, residuals: Array, like: Array) -> Array:
    """Weights that make each row vary over the first random points as much as the objective."""

    def spread(values: Array) -> Array:
        gaps = abs(values - jnp.roll(values, 1, -1))
        is_usable = (gaps > 0) & (gaps < jnp.inf)
        logs = jnp.sum(jnp.where(is_usable, jnp.log(gaps), 0), -1, keepdims=True)
        return jnp.exp(logs / jnp.maximum(jnp.sum(is_usable, -1, keepdims=True), 1))

    return jnp.broadcast_to(
        jnp.clip(spread(fun[None]) / spread(residuals), 1e-12, 1e18), like.shape
    )
