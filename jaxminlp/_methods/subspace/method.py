"""`Subspace`: its options, and one step from the choice of parents to the stopping rule."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws, population, tiling
from jaxminlp._methods.breeding.method import BreedingMethod, switch
from jaxminlp._methods.fields import Checked, count, number, option
from jaxminlp._methods.population import Best, Scales, Values
from jaxminlp._methods.steps import Report
from jaxminlp._methods.subspace import sampling, tuning
from jaxminlp._methods.subspace.islands import Fitness, Shape, extremes, fitness_of, replaced
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, score_of
from jaxminlp._model.starts import START_ROWS
from jaxminlp._options import require_within


class Islands(NamedTuple):
    """Each leaf is (islands,)."""

    factor: Array  # the paper's r
    used: Array  # the paper's m
    record: Score  # the best member when it last made progress
    idle: Array  # steps since then
    done: Array


class SubspaceState(NamedTuple):
    z: Array  # (N, n): members are rows, so that a parent is read in one piece
    fitness: Fitness
    scales: Scales
    islands: Islands
    step: Array  # the paper's t; -1 until the members are evaluated


def _function(name: str, function: Any, arguments: tuple[str, ...] = ("x", "key")) -> Any:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{name} is {function!r}, but must be a function of ({', '.join(arguments)})."
        ) from None
    return function


def _number_or_schedule(name: str, value: Any) -> Any:
    if callable(value):
        return _function(name, value, ("step",))
    require_within(name, value, 0)
    return float(value)


@dataclass(frozen=True, kw_only=True, repr=False)
class Subspace(Checked, BreedingMethod):
    """Multi-parent subspace search (Li and Kang, after Guo). It needs no derivatives.

    Samples are drawn from the span of random parents, and the best replaces the worst member.

    ``islands=1, subspaces=1, patience=None`` with a ``penalty`` is the paper's method, but for
    these readings: weights are rejected twice at most, which bounds the time; the best and
    worst are chosen by ``better``, not by F alone; a row is divided by its spread over the first
    members, since a function has no largest coefficient; and differences of F are relative to
    ``abs(F)``, since the paper's 1e-14 is below the rounding of its own example.

    Args:
        population: the number of members of all islands together. By default 16 islands on a CPU
            and 512 on an accelerator, each of 64 members or 12 for each variable; fewer islands
            beyond ten variables.
        islands: independent populations of equal size, each ending at an optimum of its own.
        subspaces: how many each island draws in a step; by default one for every 4 members.
        parents: the paper's m, at the start. By default 10, or all of a smaller island.
        samples: the paper's s, the points drawn from each subspace.
        convergence: the paper's epsilon. An island ends when its members differ by no more.
        narrowing: the paper's eta. While they differ by no more, m falls by one a step, to 2.
        penalty: the factor r of the equalities, as a number or a function of the step t. By
            default each island raises its own as it converges, until the equalities hold.
        mutation: ``mutation(x, key)`` gets each sample as the model would, and returns a point in
            the same structure to take its place. It is traced, like the model.
        patience: an island also ends when its best has made no progress while this many samples
            for each member were drawn.
        breeding: first spend each step's samples on recombination across all islands, until that
            gains no more, and start the first islands from the result. On a rugged problem, this
            is what makes a larger population give a better answer.
    """

    population: int | None = count(None, least=2)
    islands: int | None = count(None)
    subspaces: int | None = count(None)
    parents: int | None = count(None, least=2)
    samples: int = count(8)
    convergence: float = number(1e-10, closed=True)
    narrowing: float = number(1e-8, closed=True)
    penalty: float | Callable[[Array], Array] | None = option(None, _number_or_schedule)
    mutation: sampling.Mutation | None = option(None, _function)
    patience: int | None = count(500)
    breeding: bool = switch()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population is None:
            return
        size, left_over = divmod(self.population, self.islands or 1)
        if left_over or size < 2:
            raise ValueError(
                f"population={self.population} does not divide into islands={self.islands} of "
                "equal size and at least 2 members. Give a multiple of islands, or leave it out."
            )
        for name in ("parents", "subspaces"):
            if (getattr(self, name) or 0) > size:
                raise ValueError(
                    f"{name} is {getattr(self, name)}, but an island has only {size} members. "
                    f"Give fewer {name} or a larger population."
                )

    def _shape(self, flat: Flat) -> Shape:
        size = max(tuning.LEAST_MEMBERS, tuning.MEMBERS_PER_VARIABLE * flat.size)
        size = max(size, self.parents or 0, self.subspaces or 0)
        if self.population is None:
            fitting = max(tiling.by_device(*tuning.MEMBERS) // size, tuning.FEWEST_ISLANDS)
            islands = self.islands or min(tiling.by_device(*tuning.ISLANDS), fitting)
        else:
            islands = self.islands or _equal_islands(self.population, size)
            size = self.population // islands
        subspaces = self.subspaces or max(size // tuning.MEMBERS_PER_SUBSPACE, 1)
        return Shape(islands, size, subspaces, self.parents or min(tuning.PARENTS, size))

    def _check(self, flat: Flat) -> None:
        if self.population is None:
            tiling.require_small(flat, "Subspace, unless it is given a population,")
        shape = self._shape(flat)
        scratch = 4 * (self.samples + shape.parents) * (flat.size + flat.row_count)
        scratch += shape.lanes * flat.size
        state = shape.members * (flat.size + 4)
        request, remedy = f"population={shape.members}", "Use a smaller one, or fewer samples."
        tiling.require_memory(flat, state, scratch, request, remedy)
        if self.mutation is not None:
            mutate = functools.partial(sampling.mutated, mutation=self.mutation)
            jax.eval_shape(mutate, flat, np.zeros(2, np.uint32), flat.lower[None])

    def _own_budget(self, flat: Flat) -> float:
        fixed, per_variable = tuning.BUDGET
        return float(self._shape(flat).members * (fixed + per_variable * flat.size))

    def _own_start(self, flat: Flat, key: Array, starts: Array) -> SubspaceState:
        shape = self._shape(flat)
        unit = draws.uniform(key, (shape.members, flat.size), flat.dtype)
        z = flat.seeded(population.in_box(flat, unit), starts)
        blank = jnp.zeros(shape.members, flat.dtype)
        islands = Islands(
            factor=jnp.ones(shape.islands, flat.dtype),
            used=jnp.full(shape.islands, shape.parents, np.int32),
            record=Best.none(flat, shape.islands).score,
            idle=jnp.zeros(shape.islands, np.int32),
            done=jnp.zeros(shape.islands, bool),
        )
        scales = Scales(jnp.ones((), flat.dtype), jnp.ones(flat.row_count, flat.dtype))
        return SubspaceState(z, Fitness(blank, blank, blank), scales, islands, jnp.int32(-1))

    def _own_advance(self, flat: Flat, state: SubspaceState, key: Array) -> tuple[Any, Report]:
        shape = self._shape(flat)
        spent = float(shape.lanes * self.samples) + float(shape.members) * (state.step < 0)
        # A loop that runs once at most: under vmap, a cond would run at every step.
        state, best = jax.lax.while_loop(
            lambda held: held[0].step < 0,
            lambda held: _with_members_evaluated(flat, held[0]),
            (state, Best.none(flat)),
        )
        state, draw = self._with_factor(flat, state), self._draw(flat, state, key)
        blocks, batch = shape.lanes // shape.block, tiling.batch_points(flat)
        points = tiling.by_device(tuning.CALLS_PER_TILE, 1) * batch
        tile = tiling.even_share(blocks, points // (self.samples * shape.block))

        def one_tile(best: Best, first: Array) -> tuple[Best, Any]:
            z, points = self._samples(flat, draw, key, first, tile)
            values = population.evaluate_rows(flat, points, batch)
            winners = self._winners(flat, state, first * shape.block, z, values)
            by_block = jax.tree.map(lambda leaf: leaf.reshape(tile, -1), winners)
            return best.updated(points.T, values.score) if flat.row_count else best, by_block

        best, winners = tiling.over_tiles(one_tile, best, blocks, tile, axis=0)
        z, fitness = winners[0].reshape(shape.lanes, -1), jax.tree.map(jnp.ravel, winners[1])
        if flat.row_count == 0:  # the best sample is then a winner
            lane = jnp.argmin(fitness.fun)
            best = best.offered(
                Best(flat.project(z[lane]), score_of(fitness.fun[lane], flat.dtype.type(0)))
            )
        state, finished = self._following(flat, state, z, fitness)
        return state, Report(best.x, best.score, spent, finished)

    def _candidate_count(self, flat: Flat) -> int:
        return self._shape(flat).lanes * self.samples

    def _own_candidates(self, flat: Flat, state: SubspaceState, key: Array) -> Array:
        return population.project(flat, self._asked(flat, state, key).T)

    def _asked(self, flat: Flat, state: SubspaceState, key: Array) -> Array:
        """(count, n) samples. The members that may be starts take the place of the very first."""
        draw = self._draw(flat, state, key)
        z = self._samples(flat, draw, key, np.int32(0), len(draw.used))[0]
        starts = state.z[: min(START_ROWS, len(z))]
        return jnp.where(state.step < 0, z.at[: len(starts)].set(starts), z)

    def _own_selected(
        self, flat: Flat, state: SubspaceState, key: Array, points: Array, values: Values
    ) -> SubspaceState:
        z = self._asked(flat, state, key)
        z = jnp.where(jax.vmap(flat.project)(z) == points.T, z, points.T)
        # The first members are never evaluated: they are parents until winners have replaced them.
        unknown = state.fitness._replace(fun=jnp.full_like(state.fitness.fun, np.inf))
        begun = _begun(state, unknown, _scales_of(values))
        state = self._with_factor(flat, select(state.step < 0, begun, state))
        return self._following(flat, state, *self._winners(flat, state, np.int32(0), z, values))[0]

    def _with_factor(self, flat: Flat, state: SubspaceState) -> SubspaceState:
        if self.penalty is None:
            return state
        factor = self.penalty(state.step) if callable(self.penalty) else self.penalty
        factors = jnp.full(len(state.islands.factor), factor, flat.dtype)
        return state._replace(islands=state.islands._replace(factor=factors))

    def _draw(self, flat: Flat, state: SubspaceState, key: Array) -> sampling.Draw:
        shape = self._shape(flat)
        key = draws.derive(key, shape.lanes)  # which no tile starts at
        return sampling.draw_of(flat, shape, key, state.z, state.islands.used, self.samples)

    def _samples(
        self, flat: Flat, draw: sampling.Draw, key: Array, first: Array, blocks: int
    ) -> tuple[Array, Array]:
        z, points = sampling.draw_samples(flat, draws.derive(key, first), draw, first, blocks)
        if self.mutation is None:
            return z, points
        z = sampling.mutated(flat, jax.random.fold_in(key, first), z, self.mutation)
        return z, jax.vmap(flat.project)(z)

    def _winners(
        self, flat: Flat, state: SubspaceState, first: Array, z: Array, values: Values
    ) -> tuple[Array, Fitness]:
        """Extension 1: the best sample of each subspace."""
        shape = self._shape(flat)
        fitness = fitness_of(flat, values, state.scales.rows)
        numbered = np.arange(len(z), dtype=np.int32), fitness
        numbers, fitness = jax.tree.map(
            lambda a: a.reshape(-1, self.samples, shape.block).swapaxes(0, 1), numbered
        )
        numbers, fitness = jax.tree.map(lambda a: a.reshape(self.samples, -1), (numbers, fitness))
        island = shape.island_of(first + np.arange(numbers.shape[1], dtype=np.int32))
        j, _ = population.first_best(fitness.ranked(state.islands.factor[island][None]), 0.0)
        won, fitness = population.pick((numbers, fitness), j)
        return tiling.stored(sampling.as_members(flat, sampling.rows_at(z, stored(won)))), fitness

    def _following(
        self, flat: Flat, state: SubspaceState, winners: Array, theirs: Fitness
    ) -> tuple[SubspaceState, Array]:
        """The state once the winners have taken their places, and whether the run has finished."""
        factor = state.islands.factor
        z, fitness = replaced(self._shape(flat), state.z, state.fitness, factor, winners, theirs)
        islands = self._adapted(flat, state, fitness)
        enough = islands.done.mean() >= tuning.QUORUM
        finished = enough & islands.done[best_index(islands.record, 0.0)]
        return SubspaceState(z, fitness, state.scales, islands, state.step + 1), finished

    def _adapted(self, flat: Flat, state: SubspaceState, fitness: Fitness) -> Islands:
        """Extensions 2 and 5, and the stopping rule."""
        shape, islands, eps = self._shape(flat), state.islands, float(np.finfo(flat.dtype).eps)
        leader, best, worst = extremes(shape, fitness, islands.factor)
        size = jnp.maximum(abs(best.fun), eps * state.scales.fun)  # which stands in for F = 0
        # From the best member to the worst, relatively: in F, or in W while W differs.
        in_w = (worst.excess - best.excess) / best.excess
        spread = jnp.where(worst.excess > best.excess, in_w, (worst.fun - best.fun) / size)
        accuracy = max(self.convergence, tuning.ROUNDING * eps)
        overdue = state.step > self._own_budget(flat) / (shape.lanes * self.samples)
        share = jnp.where(overdue, tuning.OVERDUE_GAIN, accuracy**0.5).astype(flat.dtype)
        # A smaller gain is the crawl of an island that has lost a dimension.
        record = islands.record
        in_f = (best.excess <= record.excess) & (best.fun + share * size < record.fun)
        progress = in_f | (best.excess < record.excess * (1 - share))
        idle = jnp.where(progress, 0, islands.idle + 1)
        done = spread <= accuracy
        if self.patience is not None:
            done |= idle > self.patience * shape.size / (shape.subspaces * self.samples)
        factor, record = islands.factor, select(progress, best, record)
        if self.penalty is None:
            # The penalty shifts the optimum by about its own size. Raising it just as the members
            # come that close lets them follow the shift before they have collapsed.
            term = factor * fitness.residual[leader]
            raised = (term > spread * size) & (factor < np.finfo(flat.dtype).max ** 0.5)
            factor, done = jnp.where(raised, tuning.PENALTY_GROWTH * factor, factor), done & ~raised
            rise = (tuning.PENALTY_GROWTH - 1) * term
            record = Score(jnp.where(raised, best.fun + rise, record.fun), record.excess)
        used = islands.used - ((spread <= self.narrowing) & (islands.used >= 3))
        return Islands(factor, used, record, idle, islands.done | done)

    def _own_optima(self, flat: Flat, state: SubspaceState) -> Array:
        leader, best, _ = extremes(self._shape(flat), state.fitness, state.islands.factor)
        leaders = Best(jax.vmap(flat.project)(state.z[leader]), best)
        return population.distinct_best(flat, leaders, state.islands.done).x


def _with_members_evaluated(flat: Flat, state: SubspaceState) -> tuple[SubspaceState, Best]:
    tile = tiling.even_share(len(state.z), tiling.batch_points(flat))

    def one_tile(held: tuple[Best, Scales], first: Array) -> tuple[Any, Fitness]:
        best, scales = held
        points = population.project(flat, jax.lax.dynamic_slice_in_dim(state.z, first, tile).T)
        # Reading the step keeps XLA from hoisting this out of the loop that guards it.
        values = population.evaluate(flat, jnp.where(state.step < 0, points, 0))
        scales = select(first == 0, _scales_of(values), scales)
        return (best.updated(points, values.score), scales), fitness_of(flat, values, scales.rows)

    start = Best.none(flat), state.scales
    (best, scales), fitness = tiling.over_tiles(one_tile, start, len(state.z), tile)
    return _begun(state, fitness, scales), best


def _scales_of(values: Values) -> Scales:
    sample = (part[..., : tuning.SIZING_MEMBERS] for part in (values.score.fun, values.rows))
    return population.scales_of(*sample)


def _begun(state: SubspaceState, fitness: Fitness, scales: Scales) -> SubspaceState:
    islands = state.islands._replace(factor=scales.fun * state.islands.factor)
    return SubspaceState(state.z, fitness, scales, islands, state.step + 1)


def _equal_islands(members: int, least: int) -> int:
    """The most islands of equal size that have at least so many members each."""
    sizes = range(least, tuning.LARGEST_ISLAND * least)
    return next((members // size for size in sizes if members % size == 0), 1)
