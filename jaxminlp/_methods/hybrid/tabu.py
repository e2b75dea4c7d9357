"""The stage that improves by tabu search, with one walker in each lane.

A walker tries one random move at a time and takes any that helps. After a run of misses it takes
the best of them even if it hurts, forbids undoing it for a while, and raises the weights of the
rows that it breaks (Morris, 1993).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.moves import Move, open_genes, per_lane, random_move
from jaxminlp._methods.hybrid.stage import PointModel, Shared, lane_draws, sample, uniform
from jaxminlp._methods.steps import Report, repeated
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score, better


class Walkers(NamedTuple):
    genes: Array
    merit: Array  # NaN where the genes have yet to be evaluated
    row_scale: Array  # (m, 1) the first weight of each row
    weights: Array  # (m, lanes) as multiples of that
    free_at: Array  # (n, lanes) the climb after which each gene may move again
    broken_row: Array  # one that the walker violates, or -1
    climbs: Array
    misses: Array
    least_bad: Move
    least_bad_merit: Array
    record: Score  # the best of the walker's present life
    age: Array  # moves since that record


class Seen(NamedTuple):
    """What the walkers have evaluated in this step."""

    best: Array
    scores: Score
    last_fun: Array
    last_residuals: Array


@dataclass(frozen=True)
class Tabu:
    lanes: int
    moves: int  # in one step

    def start(self, n: int, m: int, dtype: np.dtype) -> Walkers:
        genes, zero = np.zeros((n, self.lanes), dtype), np.zeros(self.lanes, dtype)
        return Walkers(
            genes=genes,
            merit=zero + np.nan,
            row_scale=np.zeros((m, 1), dtype),
            weights=np.ones((m, self.lanes), dtype),
            free_at=genes,
            broken_row=np.full(self.lanes, -1, np.int32),
            climbs=zero,
            misses=zero,
            least_bad=Move(np.zeros((2, self.lanes), np.int32), np.stack([zero, zero])),
            least_bad_merit=zero + np.inf,
            record=Score(zero + np.inf, zero + np.inf),
            age=zero + np.inf,
        )

    def advance(
        self, model: PointModel, state: Walkers, shared: Shared, key: Array
    ) -> tuple[Walkers, Report]:
        # The first step only evaluates random points, to weigh the rows by.
        is_first = shared.best.steps == 0
        moves = jnp.where(is_first, 1, self.moves)
        state = _restarted(model, state, shared.best.x, is_first, draws.derive(key, 0))

        def one_move(i: Array, carry: tuple[Walkers, Seen]) -> tuple[Walkers, Seen]:
            move_key = draws.derive(key, i + 1)
            move = random_move(model, carry[0].genes, carry[0].broken_row, move_key)
            return try_move(model, *carry, move, draws.derive(move_key, 0))

        nothing = jnp.full(self.lanes, jnp.inf, state.genes.dtype)
        seen = Seen(state.genes, Score(nothing, nothing), nothing, state.weights)
        state, seen = repeated(moves, one_move, (state, seen))
        row_scale = _spread(seen.last_fun[None], model.space.least_size) / _spread(
            seen.last_residuals, 1
        )
        state = state._replace(
            row_scale=jnp.where(is_first, row_scale, state.row_scale),
            merit=jnp.where(is_first, jnp.nan, state.merit),
        )
        is_discrete = ~jnp.any(open_genes(model)[0] & ~model.space.discrete)
        costs = {"evaluations": moves * self.lanes, "work": moves * model.work}
        return state, shared.report(seen.best, seen.scores, is_discrete, finished=False, **costs)


def _restarted(
    model: PointModel, state: Walkers, best: Array, is_first: Array, key: Array
) -> Walkers:
    """Move the walkers that have long found nothing to a new place, often near the incumbent."""
    space, genome = model.space, model.genome
    source, share = lane_draws(key, 2, state.genes)
    luck = uniform(draws.derive(key, 0), state.genes.shape, share.dtype)
    lower, upper = genome.bounds(space)
    random = sample(space._replace(lower=lower, upper=upper), draws.derive(key, 1), len(share))
    keeps = ((source < tuning.NEAR_BEST) & ~is_first)[None]
    keeps &= luck > tuning.MOST_REDRAWN * share[None] ** 2
    genes = jnp.where(keeps, genome.encode(space, best), random)
    is_spent = state.age > tuning.LIFE_PER_GENE * (open_genes(model)[1] + tuning.LEAST_GENES)
    return state._replace(
        genes=jnp.where(is_spent[None], genes, state.genes),
        merit=jnp.where(is_spent, jnp.nan, state.merit),
        record=select(is_spent, Score(jnp.inf, jnp.inf), state.record),
        age=jnp.where(is_spent, 0, state.age),
    )


def try_move(
    model: PointModel, state: Walkers, seen: Seen, move: Move, key: Array
) -> tuple[Walkers, Seen]:
    """Evaluate a move of each walker, or its least bad one if it is out of patience."""
    space, is_new, count = model.space, jnp.isnan(state.merit), open_genes(model)[1]
    # Walkers differ in how long they look for a way down, from hasty to thorough.
    thoroughness = ((np.arange(len(is_new)) + 0.5) / len(is_new)).astype(state.merit.dtype) ** 2
    patience = tuning.LEAST_MISSES + tuning.MISSES_PER_GENE * count * thoroughness
    climbs = ~is_new & (state.misses >= patience) & (state.least_bad_merit < jnp.inf)
    move, climbs = stored((select(climbs, state.least_bad, move), climbs))
    columns = np.arange(len(state.genes), dtype=np.int32)[:, None]
    first, second = (columns == jnp.where(is_new, -1, gene)[None] for gene in move.genes)
    genes = jnp.where(first, move.values[:1], jnp.where(second, move.values[1:], state.genes))
    x, fun, residuals = model.evaluate(model.genome.decode(space, stored(genes)))
    score, violations = stored(space.score(fun, residuals)), space.violations(residuals)

    is_broken, widest = violations > space.tolerance, tuning.WEIGHT_RANGE.of(fun)
    fall = jnp.where(score.feasible, tuning.FEASIBLE_FALL, tuning.WEIGHT_FALL)
    rise, fall = (
        jnp.where(climbs, f, 1).astype(fun.dtype)[None] for f in (tuning.WEIGHT_RISE, fall)
    )
    weights = jnp.clip(state.weights * jnp.where(is_broken, rise, fall), 1 / widest, widest)
    penalty = weights * violations * jnp.where(is_broken, state.row_scale, 0)
    merit = jnp.where(score.excess < jnp.inf, fun + jnp.sum(penalty, 0), jnp.inf)

    is_record = better(score, state.record)
    is_allowed = jnp.all(per_lane(state.free_at, move.genes) <= state.climbs[None], 0)
    taken = is_new | climbs | ((merit <= state.merit) & (is_allowed | is_record))
    starts_over = is_new | climbs | (taken & (merit < state.merit))
    is_least_bad = is_allowed & ~taken & (merit < state.least_bad_merit)
    length, luck = lane_draws(key, 2, genes)
    tenure = 1 + length * jnp.minimum(tuning.TENURE_PER_GENE * count, tuning.LONGEST_TENURE)
    taken, tenure, is_best = stored((taken, tenure, better(score, seen.scores)))
    free_at = jnp.where(space.discrete & climbs[None], (state.climbs + tenure)[None], state.free_at)
    has_gained = state.record.fun - fun > tuning.WALKER_GAIN * abs(fun)
    state = state._replace(
        genes=jnp.where(taken[None], genes, state.genes),
        merit=jnp.where(taken, merit, state.merit),
        weights=weights,
        free_at=jnp.where(first | second, free_at, state.free_at),
        broken_row=jnp.where(taken, _some_row(is_broken, luck), state.broken_row),
        climbs=state.climbs + (climbs | (state.misses > tuning.STUCK_CLIMBS * patience)),
        misses=jnp.where(starts_over, 0, state.misses + 1),
        least_bad=select(is_least_bad, move, state.least_bad),
        least_bad_merit=jnp.where(
            taken, jnp.inf, jnp.where(is_least_bad, merit, state.least_bad_merit)
        ),
        record=select(is_record, score, state.record),
        age=jnp.where(is_record & (has_gained | ~state.record.feasible), 0, state.age + 1),
    )
    best, scores = select(is_best, (x, score), (seen.best, seen.scores))
    return state, Seen(best, scores, fun, residuals)


def _some_row(mask: Array, luck: Array) -> Array:
    """For each lane, the last true row before a random place, going round; -1 if there is none."""
    size = len(mask)
    rows, place = np.arange(size, dtype=np.int32)[:, None], (luck * size).astype(np.int32)[None]
    found = jnp.max(jnp.where(mask, jnp.where(rows <= place, rows + size, rows), -1), 0)
    return jnp.where(found >= size, found - size, found)


def _spread(values: Array, default: Array) -> Array:
    """(k, 1): the geometric mean of the differences between the lanes of each row."""
    gaps = abs(values - jnp.roll(values, 1, 1))
    is_usable = (gaps > 0) & (gaps < jnp.inf)
    logs = jnp.sum(jnp.where(is_usable, jnp.log(gaps), 0), 1, keepdims=True)
    count = jnp.sum(is_usable, 1, keepdims=True, dtype=logs.dtype)
    return jnp.where(count > 0, jnp.exp(logs / count), default)
