"""What the hybrid does with a model that has a `Permutation`, which has no relaxation to branch on.

It is a memetic search, as in Merz and Freisleben (2000). In a generation each walker starts from a
crossover of two members of the elite, and walks until it gains no more. The real variables of what
they find are polished, and the best points form the next elite. A small space is enumerated.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels.platforms import Batch
from jaxminlp._methods import draws
from jaxminlp._methods.base import Method
from jaxminlp._methods.permutations import enumeration, moves, tuning
from jaxminlp._methods.permutations import walkers as walks
from jaxminlp._methods.permutations.enumeration import Tried
from jaxminlp._methods.permutations.polish import polished
from jaxminlp._methods.permutations.walkers import Tally, Walkers
from jaxminlp._methods.population import Best, in_box, take
from jaxminlp._methods.steps import Record, Report, repeated
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, order
from jaxminlp._presolve.work import model_size


class _Population(NamedTuple):
    walkers: Walkers
    tally: Tally
    elite: Best  # best first
    record: Score  # at the last gain
    idle: Array  # generations since then


class _State(NamedTuple):
    population: _Population | None  # None if all points are tried at once
    tried: Tried | None  # None if they are too many


@dataclass(frozen=True, kw_only=True)
class PermutationSearch(Method):
    walkers: int
    searches: bool
    enumerates: bool

    @staticmethod
    def of(flat: Flat, lanes: int, *, for_run: bool) -> "PermutationSearch":
        """In `run` the bounds may be traced, so the declared ones count."""
        box: Any = flat.layout if for_run else flat
        points = flat.layout.point_count(box.lower, box.upper)
        most = min(tuning.MOST_POINTS, tuning.MOST_OPERATIONS / _operations(flat))
        quick = min(tuning.QUICK_ENUMERATION, most)
        return PermutationSearch(
            walkers=-(-lanes // tuning.LANES_PER_WALKER),
            searches=points > quick,
            enumerates=points <= (quick if for_run else most),
        )

    def _start(self, flat: Flat, key: Array, starts: Array) -> _State:
        tried = enumeration.nothing_tried(flat) if self.enumerates else None
        if not self.searches:
            return _State(None, tried)
        x = jax.vmap(flat.project)(flat.seeded(self._random(flat, draws.derive(key, 0)), starts))
        walkers = walks.walkers_at(flat, draws.derive(key, 1), x)
        size = max(tuning.ELITE_PER_WALKER * self.walkers, tuning.LEAST_ELITE)
        none = Best.none(flat, size)._replace(x=jnp.resize(x, (size, flat.size)))
        first = _Population(
            walkers, walks.first_tally(flat), none, take(none.score, 0), np.int32(0)
        )
        return _State(first, tried)

    def _advance(self, flat: Flat, state: _State, key: Array) -> tuple[_State, Report]:
        def search() -> tuple[_State, Report]:
            assert state.population is not None
            population, report = self._searched(flat, state.population, key)
            finished = report.finished & (not self.enumerates)
            return state._replace(population=population), _typed(report._replace(finished=finished))

        def try_more() -> tuple[_State, Report]:
            assert state.tried is not None
            tried, report = enumeration.advance(flat, state.tried)
            return state._replace(tried=tried), _typed(report)

        if state.population is None or state.tried is None:
            return search() if self.searches else try_more()
        return jax.lax.cond(state.population.idle < tuning.LEAST_PATIENCE, search, try_more)

    def _optima(self, flat: Flat, state: _State) -> Array:
        found = [enumeration.optima(state.tried)] if state.tried else []
        if (population := state.population) is not None:
            found += [population.elite.x, population.walkers.best.x]
        return jnp.concatenate(found)

    def _default_budget(self, flat: Flat) -> float:
        if not self.searches:
            return float(tuning.QUICK_ENUMERATION)
        return tuning.RUN_PATIENCES * self._patience(flat) * self._generation_size(flat)

    def _restarts_of_batch(self, batch: Batch) -> Record:
        return batch.each(self._restarts)  # their generations end at different steps

    def _generation_size(self, flat: Flat) -> int:
        """About how many evaluations one takes."""
        return 2 * _idle_moves(flat) * self.walkers * tuning.CANDIDATES

    def _patience(self, flat: Flat) -> float:
        wanted = tuning.PATIENCE + tuning.PATIENCE_PER_SQUARE * flat.discrete.sum() ** 2
        affordable = tuning.PATIENT_OPERATIONS / _operations(flat) / self._generation_size(flat)
        return float(max(min(wanted, affordable), tuning.LEAST_PATIENCE))

    def _random(self, flat: Flat, key: Array) -> Array:
        """Points that are yet to be projected."""
        return in_box(flat, draws.uniform(key, (self.walkers, flat.size), flat.dtype))

    def _searched(self, flat: Flat, old: _Population, key: Array) -> tuple[_Population, Report]:
        def move(index: Array, carry: tuple[Walkers, Tally]) -> tuple[Walkers, Tally]:
            return walks.advance(flat, *carry, draws.derive(key, index))

        def breed(_: Array, carry: tuple[_Population, Array]) -> tuple[_Population, Array]:
            return self._next_generation(flat, carry[0], draws.derive(key, tuning.MOVES))

        walkers, tally = repeated(tuning.MOVES, move, (old.walkers, old.tally))
        has_ended = jnp.mean(walkers.idle) >= _idle_moves(flat)
        walked = old._replace(walkers=walkers, tally=tally)
        new, spent = repeated(has_ended.astype(np.int32), breed, (walked, np.int32(0)))
        best = take(new.elite, 0).offered(walkers.best.overall())
        spent += tuning.MOVES * self.walkers * tuning.CANDIDATES
        return new, Report(best.x, best.score, spent, new.idle >= self._patience(flat))

    def _next_generation(
        self, flat: Flat, old: _Population, key: Array
    ) -> tuple[_Population, Array]:
        """And the evaluations that it has taken."""
        keys = [draws.derive(key, stream) for stream in range(5)]
        found, spent = old.walkers.best, jnp.int32(0)
        if not flat.discrete.all():
            count = tuning.MUTANTS_PER_WALKER * self.walkers
            rank, *chances = draws.uniform(keys[0], (4, count), flat.dtype)
            parents = old.elite.x[(rank**3 * len(old.elite.x)).astype(np.int32)]
            mutants = moves.mutated(flat.layout.permutations, parents, jnp.stack(chances))
            starts = jnp.concatenate([found.x, old.walkers.x, jax.vmap(flat.project)(mutants)])
            ends, trials = jax.vmap(polished, (None, 0))(flat, starts)
            found, spent = _joined(ends, found), jnp.sum(trials, dtype=np.int32)
        elite = _elite(flat, _joined(found, old.elite), len(old.elite.x))
        leader = take(elite.score, 0)
        gains = walks.is_gain(leader, old.record, flat)
        record = jax.tree.map(lambda new, last: jnp.where(gains, new, last), leader, old.record)

        known = jnp.maximum(jnp.sum(elite.score.fun < np.inf), 1)
        a, b = elite.x[draws.below(keys[1], (2, self.walkers), known)]
        chances = draws.uniform(keys[2], (3 + flat.size, self.walkers), flat.dtype)
        x = moves.crossed(flat.layout.permutations, a, b, chances[1:3])
        is_mixed = flat.discrete & ~flat.layout.permutations.mask  # reals hold together on rows
        x = jnp.where(is_mixed[None] & (chances[3:].T < 0.5), b, x)
        is_fresh = (chances[0] < tuning.FRESH) | (leader.fun == np.inf)
        x = jax.vmap(flat.project)(jnp.where(is_fresh[:, None], self._random(flat, keys[3]), x))
        walkers = walks.walkers_at(flat, keys[4], x)
        return _Population(
            walkers, old.tally, elite, record, jnp.where(gains, 0, old.idle + 1)
        ), spent


def _joined(*points: Best) -> Best:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *points)


def _elite(flat: Flat, points: Best, size: int) -> Best:
    """The best few. Equal scores count as one point, since most are mirror images or copies."""
    points = take(points, order(points.score))
    fun, excess = points.score.fun, jnp.maximum(points.score.excess, 1)
    near = tuning.NOISE * np.finfo(flat.dtype).eps if flat.discrete.all() else tuning.REAL_GAIN
    is_same = (abs(jnp.diff(fun)) <= near * abs(fun[1:])) & (jnp.diff(excess) <= near * excess[1:])
    is_copy = jnp.append(False, is_same)
    points = points._replace(
        score=Score(*(jnp.where(is_copy, np.inf, part) for part in points.score))
    )
    return take(points, jnp.argsort(is_copy, stable=True)[:size])


def _idle_moves(flat: Flat) -> int:
    """Without a gain, after which a walk has ended."""
    swaps = int(np.sum(flat.layout.permutations.count)) / 2 + flat.size
    return max(int(tuning.IDLE_SWEEPS * swaps / tuning.CANDIDATES), tuning.LEAST_IDLE_MOVES)


def _operations(flat: Flat) -> float:
    """For one point."""
    return model_size(flat) + tuning.OWN_OPERATIONS * flat.size


def _typed(report: Report) -> Report:
    """With the same types from either branch."""
    spent, bound = (jnp.asarray(a, report.x.dtype) for a in (report.evaluations, report.bound))
    return report._replace(evaluations=spent, bound=bound)
