"""The option ``breeding``: a run breeds a stock, and starts the method's own search from it."""

import dataclasses
from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws, population, tiling
from jaxminlp._methods.ask_tell import PopulationMethod
from jaxminlp._methods.breeding import stock as stocks
from jaxminlp._methods.breeding import tuning
from jaxminlp._methods.breeding.stock import Domain, Stock, Winners
from jaxminlp._methods.fields import option
from jaxminlp._methods.population import ALLOWANCE, Best, Values
from jaxminlp._methods.steps import Report
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat


class BreedingState(NamedTuple):
    stock: Stock
    best: Best  # of all its children
    starts: Array
    own: Any  # zeros until the stock has ended


def switch() -> Any:
    def check(name: str, value: Any) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} is {value!r}. Use True or False.")
        return bool(value)

    return option(False, check)


class BreedingMethod(PopulationMethod):
    """A generation of the stock has as many children as one of the method's own."""

    breeding: bool

    def __repr__(self) -> str:
        """A checkpoint knows its method by this, so ``breeding`` shows only if it is on."""
        options = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]
        shown = [f"{k}={v!r}" for k, v in options.items() if k != "breeding" or v]
        return f"{type(self).__name__}({', '.join(shown)})"

    @abstractmethod
    def _own_start(self, flat: Flat, key: Array, starts: Array) -> Any:
        """`Method._start` without breeding, from any number of starts. The next five likewise."""

    @abstractmethod
    def _own_advance(self, flat: Flat, state: Any, key: Array) -> tuple[Any, Report]: ...

    @abstractmethod
    def _own_candidates(self, flat: Flat, state: Any, key: Array) -> Array: ...

    @abstractmethod
    def _own_selected(
        self, flat: Flat, state: Any, key: Array, points: Array, values: Values
    ) -> Any: ...

    @abstractmethod
    def _own_optima(self, flat: Flat, state: Any) -> Array: ...

    @abstractmethod
    def _own_budget(self, flat: Flat) -> float: ...

    def _default_budget(self, flat: Flat) -> float:
        generations = self.breeding * (tuning.USUAL[0] + tuning.USUAL[1] * flat.size)
        return self._own_budget(flat) + generations * self._candidate_count(flat)

    def _optima(self, flat: Flat, state: Any) -> Array:
        return self._own_optima(flat, state.own if self.breeding else state)

    def _start(self, flat: Flat, key: Array, starts: Array) -> Any:
        if not self.breeding:
            return self._own_start(flat, key, starts)
        parents = stocks.parent_count(self._candidate_count(flat), flat.size)
        z = population.in_box(flat, draws.uniform(key, (parents, flat.size), flat.dtype))
        stock = stocks.first_stock(flat.seeded(z, starts).T, flat.row_count)
        own = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._own_start, flat, key, starts))
        return BreedingState(stock, Best.none(flat), starts, own)

    def _advance(self, flat: Flat, state: Any, key: Array) -> tuple[Any, Report]:
        if not self.breeding:
            return self._own_advance(flat, state, key)

        def breed() -> tuple[Any, Best, Array, Array]:
            rounds = self._rounds(flat, state.stock)
            bred = self._bred(flat, state, key, *_tournaments(flat, state.stock, key, rounds))
            return bred, bred.best, flat.dtype.type(rounds * state.stock.parents), np.False_

        def search() -> tuple[Any, Best, Array, Array]:
            own, report = self._own_advance(flat, state.own, key)
            best, spent = Best(report.x, report.score), report.evaluations.astype(flat.dtype)
            return state._replace(own=own), best, spent, report.finished

        new, best, spent, finished = jax.lax.cond(state.stock.has_ended, search, breed)
        return new, Report(best.x, best.score, spent, finished)

    def _candidates(self, flat: Flat, state: Any, key: Array) -> Array:
        if not self.breeding:
            return self._own_candidates(flat, state, key)

        def of_stock() -> Array:
            z = self._all_children(flat, state.stock, key)[0]
            return population.project(flat, z[:, : self._candidate_count(flat)])

        return jax.lax.cond(
            state.stock.has_ended, lambda: self._own_candidates(flat, state.own, key), of_stock
        )

    def _selected(self, flat: Flat, state: Any, key: Array, points: Array, values: Values) -> Any:
        if not self.breeding:
            return self._own_selected(flat, state, key, points, values)

        def breed() -> BreedingState:
            z, is_blend = self._all_children(flat, state.stock, key)
            # The last round may be short of children, and repeats the last one.
            numbers = np.minimum(np.arange(is_blend.size), points.shape[1] - 1)
            told, theirs = jax.tree.map(lambda leaf: leaf[..., numbers], (points, values))
            z = jnp.where(population.project(flat, z) == told, z, told)
            rivals = _entrants(flat, state.stock, z, is_blend, theirs)
            winners = stocks.finalists(rivals, state.stock.parents)
            return self._bred(
                flat, state, key, Best.none(flat).updated(told, theirs.score), winners
            )

        def search() -> BreedingState:
            return state._replace(own=self._own_selected(flat, state.own, key, points, values))

        return jax.lax.cond(state.stock.has_ended, search, breed)

    def _rounds(self, flat: Flat, stock: Stock) -> int:
        return -(-self._candidate_count(flat) // stock.parents)

    def _all_children(self, flat: Flat, stock: Stock, key: Array) -> tuple[Array, Array]:
        rounds = jnp.arange(self._rounds(flat, stock), dtype=np.uint32)
        return stocks.children(
            stock, _domain(flat, stock), key, rounds, np.uint32(0), stock.parents
        )

    def _bred(
        self, flat: Flat, state: BreedingState, key: Array, best: Best, winners: Winners
    ) -> BreedingState:
        """The state after a generation of the stock, of which ``best`` was the best child."""
        stock = stocks.next_stock(state.stock, _domain(flat, state.stock), winners, best.score)
        best = state.best.offered(best, ALLOWANCE)

        def handed_over() -> Any:
            starts = [best.x[None], state.starts, population.project(flat, winners.z).T]
            return self._own_start(flat, key, jnp.concatenate(starts))

        own = jax.lax.cond(stock.has_ended, handed_over, lambda: state.own)
        return BreedingState(stock, best, state.starts, own)


def _domain(flat: Flat, stock: Stock) -> Domain:
    width = population.widths(flat, stock.mean[:, 0])
    columns = flat.lower, flat.upper, width, flat.discrete, flat.layout.categorical
    return Domain(*(column[:, None] for column in columns))


def _tournaments(flat: Flat, stock: Stock, key: Array, rounds: int) -> tuple[Best, Winners]:
    """A tile of tournaments at a time, in as many rounds at once as fit in a call of the model."""
    domain, batch = _domain(flat, stock), tiling.batch_points(flat)
    tile = tiling.even_share(stock.parents, batch)
    group = tiling.even_share(rounds, batch // tile)

    def one_tile(best: Best, first: Array) -> tuple[Best, Winners]:
        def one_group(index: Array, held: tuple[Best, Winners]) -> tuple[Best, Winners]:
            numbers = jnp.minimum(index * group, rounds - group) + np.arange(group)
            where = numbers.astype(np.uint32), first.astype(np.uint32), tile
            z, is_blend = stocks.children(stock, domain, key, *where)
            z = tiling.stored(z)
            points = population.project(flat, z)
            values = population.evaluate(flat, points)
            rivals = stocks.finalists(_entrants(flat, stock, z, is_blend, values), tile)
            return held[0].updated(points, values.score), stocks.challenged(held[1], rivals)

        none = stocks.no_winners(flat.size, flat.row_count, tile, flat.dtype)
        return jax.lax.fori_loop(0, -(-rounds // group), one_group, (best, none))

    return tiling.over_tiles(one_tile, Best.none(flat), stock.parents, tile)


def _entrants(flat: Flat, stock: Stock, z: Array, is_blend: Array, values: Values) -> Winners:
    beyond = jnp.maximum(values.margins - ALLOWANCE * flat.tolerance[:, None], 0)
    misses = jnp.where(values.rows < flat.row_lower[:, None], -beyond, beyond)
    return stocks.entrants(stock, z, is_blend, values.score, misses)
