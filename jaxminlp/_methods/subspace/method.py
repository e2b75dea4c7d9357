"""`Subspace`: its options, and one step from the choice of parents to the stopping rule."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws, tiling
from jaxminlp._methods.base import Method
from jaxminlp._methods.population import (
    REACH,
    Best,
    distinct_best,
    evaluate,
    first_best,
    pick,
    project,
)
from jaxminlp._methods.record import Report
from jaxminlp._methods.subspace.fitness import Fitness, fitness_of, spreads
from jaxminlp._methods.subspace.islands import Shape, census, replaced
from jaxminlp._methods.subspace.sampling import (
    Mutation,
    choose_parents,
    draw_samples,
    members_at,
    mutated,
)
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, worst_score
from jaxminlp._options import require_count, require_within

_SIZING_MEMBERS = 64  # the first of them give the rows their sizes


class Islands(NamedTuple):
    """Each leaf is (islands,)."""

    factor: Array  # the paper's r
    used: Array  # the paper's m
    record: Score  # the best member when it last made headway
    idle: Array  # steps since then
    done: Array


class SubspaceState(NamedTuple):
    z: Array  # (N, n): members are rows, so that a parent is read in one piece
    fitness: Fitness
    row_sizes: Array
    islands: Islands
    step: Array  # the paper's t; -1 until the members are evaluated


@dataclass(frozen=True, kw_only=True)
class Subspace(Method):
    """Multi-parent subspace search (Li and Kang, after Guo). It needs no derivatives.

    Samples are drawn from the span of random parents, and the best replaces the worst member.

    ``islands=1, subspaces=1, patience=None`` with a ``penalty`` is the paper's method, but for
    these readings: weights are constructed, since rejection has no bound on its time; the best and
    worst are chosen by ``better``, not by F alone; a row is divided by its spread over the first
    members, since a function has no largest coefficient; and differences of F are relative to
    ``max(1, abs(F))``, since the paper's 1e-14 is below the rounding of its own example.

    Args:
        population: the number of members of all islands together. By default 16 islands on a CPU
            and 512 on an accelerator, each of 64 members or 12 for each variable.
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
        patience: an island also ends when its best has made no headway while this many samples
            for each member were drawn.
    """

    population: int | None = None
    islands: int | None = None
    subspaces: int | None = None
    parents: int | None = None
    samples: int = 8
    convergence: float = 1e-10
    narrowing: float = 1e-8
    penalty: float | Callable[[Array], Array] | None = None
    mutation: Mutation | None = None
    patience: int | None = 500

    def __post_init__(self) -> None:
        counts = {"population": 2, "islands": 1, "subspaces": 1, "parents": 2, "patience": 1}
        for name, least in counts.items():
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        require_count("samples", self.samples)
        for name in ("convergence", "narrowing"):
            require_within(name, getattr(self, name), 0, closed=True)
            object.__setattr__(self, name, float(getattr(self, name)))
        if callable(self.penalty):
            _require_function("penalty", self.penalty, "step")
        elif self.penalty is not None:
            require_within("penalty", self.penalty, 0)
            object.__setattr__(self, "penalty", float(self.penalty))
        if self.mutation is not None:
            _require_function("mutation", self.mutation, "x", "key")
        if self.population is not None:
            self._check_islands(self.population, self.islands or 1)

    def _check_islands(self, population: int, islands: int) -> None:
        if population % islands or population < 2 * islands:
            raise ValueError(
                f"population={population} does not divide into islands={islands} of equal size "
                "and at least 2 members. Give a multiple of islands, or leave islands out."
            )
        for name in ("parents", "subspaces"):
            if (getattr(self, name) or 0) > population // islands:
                raise ValueError(
                    f"{name} is {getattr(self, name)}, but an island has only "
                    f"{population // islands} members. Give fewer {name} or a larger population."
                )

    def _shape(self, flat: Flat) -> Shape:
        size = max(64, 12 * flat.size, self.parents or 0, self.subspaces or 0)
        if self.population is None:
            islands = self.islands or tiling.by_device(16, 512)
        else:
            islands = self.islands or _largest_divisor(self.population, self.population // size)
            size = self.population // islands
        return Shape(int(islands), int(size), int(self.subspaces or max(size // 4, 1)))

    def _parents(self, shape: Shape) -> int:
        return int(self.parents or min(10, shape.size))

    def _check(self, flat: Flat) -> None:
        shape = self._shape(flat)
        scratch = 4 * (self.samples + self._parents(shape)) * (flat.size + flat.row_count)
        request, remedy = f"population={shape.members}", "Use a smaller one, or fewer samples."
        tiling.require_memory(
            flat, shape.members, scratch + shape.lanes * flat.size, request, remedy
        )

        if self.mutation is not None:
            one_point = jax.ShapeDtypeStruct((flat.size, 1), flat.dtype)
            key = jax.ShapeDtypeStruct((2,), np.uint32)
            jax.eval_shape(functools.partial(mutated, mutation=self.mutation), flat, key, one_point)

    def _default_budget(self, flat: Flat) -> float:
        return self._shape(flat).members * (500.0 + 100 * flat.size)

    def _start(self, flat: Flat, key: Array, starts: Array) -> SubspaceState:
        shape = self._shape(flat)
        lower, upper = (bound[None] for bound in flat.finite_box(REACH))
        half = flat.discrete.astype(flat.dtype)[None] / 2
        unit = draws.uniform(key, (shape.members, flat.size), flat.dtype)
        z = flat.seeded(lower - half + unit * (upper - lower + 2 * half), starts)
        blank = jnp.zeros(shape.members, flat.dtype)
        islands = Islands(
            factor=jnp.ones(shape.islands, flat.dtype),
            used=jnp.full(shape.islands, self._parents(shape), np.int32),
            record=jax.tree.map(lambda a: jnp.full(shape.islands, a), worst_score(flat.dtype)),
            idle=jnp.zeros(shape.islands, np.int32),
            done=jnp.zeros(shape.islands, bool),
        )
        sizes = jnp.ones(flat.row_count, flat.dtype)
        return SubspaceState(z, Fitness(blank, blank, blank), sizes, islands, jnp.int32(-1))

    def _advance(
        self, flat: Flat, state: SubspaceState, key: Array
    ) -> tuple[SubspaceState, Report]:
        shape = self._shape(flat)
        spent = float(shape.lanes * self.samples) + float(shape.members) * (state.step < 0)
        # A loop that runs once at most: under vmap, a cond would run at every step.
        state, best = jax.lax.while_loop(
            lambda held: held[0].step < 0,
            lambda held: self._evaluate_members(flat, held[0]),
            (state, Best.none(flat)),
        )
        if self.penalty is not None:
            factor = self.penalty(state.step) if callable(self.penalty) else self.penalty
            factors = jnp.full(shape.islands, factor, flat.dtype)
            state = state._replace(islands=state.islands._replace(factor=factors))
        best, winners = self._search_subspaces(flat, key, state, best)
        z, fitness = replaced(shape, state.z, state.fitness, state.islands.factor, *winners)
        islands = self._adapted(flat, state.islands, fitness)
        finished = islands.done[best_index(islands.record, 0.0)] & (islands.done.mean() >= 0.75)
        state = SubspaceState(z, fitness, state.row_sizes, islands, state.step + 1)
        return state, Report(best.x, best.score, spent, finished)

    def _evaluate_members(self, flat: Flat, state: SubspaceState) -> tuple[SubspaceState, Best]:
        members = len(state.z)
        tile = tiling.even_share(members, tiling.batch_points(flat))

        def one_tile(held: tuple[Best, Array], first: Array) -> tuple[Any, Fitness]:
            best, sizes = held
            points = project(flat, jax.lax.dynamic_slice_in_dim(state.z, first, tile).T)
            # Reading the step keeps XLA from hoisting this out of the loop that guards it.
            values = evaluate(flat, jnp.where(state.step < 0, points, 0))
            if flat.row_count:
                samples = jnp.concatenate([values.score.fun[None], values.rows])
                sizes = jnp.where(first == 0, spreads(samples[:, :_SIZING_MEMBERS]), sizes)
            return (best.updated(points, values.score), sizes), fitness_of(flat, values, sizes[1:])

        start = Best.none(flat), jnp.ones(1 + flat.row_count, flat.dtype)
        (best, sizes), fitness = tiling.over_tiles(one_tile, start, members, tile)
        islands = state.islands._replace(factor=sizes[0] * state.islands.factor)
        return SubspaceState(state.z, fitness, sizes[1:], islands, state.step + 1), best

    def _search_subspaces(
        self, flat: Flat, key: Array, state: SubspaceState, best: Best
    ) -> tuple[Best, tuple[Array, Fitness]]:
        """Extension 1: the best sample of each subspace, a tile of subspaces at a time."""
        shape = self._shape(flat)
        tile = tiling.even_share(shape.lanes, tiling.batch_points(flat) // self.samples)

        def one_tile(best: Best, first: Array) -> tuple[Best, tuple[Array, Fitness]]:
            stream = draws.derive(key, first)
            island = (first + jnp.arange(tile, dtype=np.int32)) // shape.subspaces
            chosen = choose_parents(draws.derive(stream, 0), self._parents(shape), shape.size, tile)
            parents = members_at(state.z, island[None] * shape.size + chosen)
            used = state.islands.used[island]
            z = tiling.stored(
                draw_samples(flat, draws.derive(stream, 1), parents, used, self.samples)
            )
            if self.mutation is not None:
                z = mutated(flat, jax.random.fold_in(key, first), z, self.mutation)
            points = project(flat, z)
            values = evaluate(flat, points)
            fitness = fitness_of(flat, values, state.row_sizes)
            j, _ = first_best(fitness.ranked(state.islands.factor[island][None]), 0.0)
            winners = pick((z, fitness), j)
            return best.updated(points, values.score), winners

        return tiling.over_tiles(one_tile, best, shape.lanes, tile)

    def _adapted(self, flat: Flat, islands: Islands, fitness: Fitness) -> Islands:
        """Extensions 2 and 5, and the stopping rule."""
        shape = self._shape(flat)
        leader, best, spread = census(shape, fitness, islands.factor)
        accuracy = max(self.convergence, 4 * float(np.finfo(flat.dtype).eps))
        size = jnp.maximum(1, abs(best.fun))
        headway = _made_headway(best, islands.record, accuracy)
        idle = jnp.where(headway, 0, islands.idle + 1)
        done = spread <= accuracy
        if self.patience is not None:
            done |= idle > self.patience * shape.size / (shape.subspaces * self.samples)
        factor, record = islands.factor, select(headway, best, islands.record)
        if self.penalty is None:
            # The penalty shifts the optimum by about its own size. Raising it just as the members
            # come that close lets them follow the shift before they have collapsed.
            owed = factor * fitness.unequal[leader]
            raised = (owed > spread * size) & (factor < np.finfo(flat.dtype).max ** 0.5)
            factor, done = jnp.where(raised, 1.5 * factor, factor), done & ~raised
            record = Score(jnp.where(raised, best.fun + owed / 2, record.fun), record.excess)
        used = jnp.where(
            (spread <= self.narrowing) & (islands.used >= 3), islands.used - 1, islands.used
        )
        return Islands(factor, used, record, idle, islands.done | done)

    def _optima(self, flat: Flat, state: SubspaceState) -> Array:
        leader, best, _ = census(self._shape(flat), state.fitness, state.islands.factor)
        return distinct_best(flat, project(flat, state.z[leader].T), best, state.islands.done)


def _require_function(name: str, function: Any, *arguments: str) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{name} is {function!r}, but must be a function of ({', '.join(arguments)})."
        ) from None


def _made_headway(best: Score, record: Score, accuracy: float) -> Array:
    """Whether the gain is more than the crawl of an island that has lost a dimension."""
    share = accuracy**0.5
    in_value = (best.excess <= record.excess) & (record.fun - best.fun > share * abs(best.fun))
    return in_value | (best.excess < record.excess * (1 - share))


def _largest_divisor(number: int, most: int) -> int:
    """The most islands, up to ``most``, of equal size; the search is over the size."""
    least = -(-number // max(most, 1))
    return next((number // size for size in range(least, 64 * least) if number % size == 0), 1)
