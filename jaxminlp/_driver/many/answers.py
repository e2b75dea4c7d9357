"""Turn the points that the workers found into solutions, each with a status."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._driver.interrupts import submit
from jaxminlp._driver.many.table import Rows, Table
from jaxminlp._driver.many.workers import Found
from jaxminlp._driver.result import Status
from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.solution import Solution, solution_at
from jaxminlp._methods.steps import first_record
from jaxminlp._methods.tiling import by_device
from jaxminlp._model.arrays import Array
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.scaling import Scales
from jaxminlp._tree.propagation import tighten_root

_STATUSES = list(Status)
_DENSE_ENTRIES = 2**18, 2**25  # in the matrices of one tile's multipliers, by `by_device`
_MOST_IN_TILE = 64, 2**14


@jax.tree_util.register_pytree_node_class
class Solutions(Solution):
    """A `Solution` whose leaves have an axis for the scenarios, with a `status` for each."""

    _codes: Array

    @property
    def status(self) -> np.ndarray:
        """Strings, which compare equal to the members of `Status`."""
        return np.array([status.value for status in _STATUSES])[np.asarray(self._codes)]

    def tree_flatten(self) -> tuple[tuple[Solution, Array], None]:
        return (Solution(*self), self._codes), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Solution, Array]) -> "Solutions":
        solutions = cls(*parts[0])
        solutions._codes = parts[1]
        return solutions

    def _replace(self, **changes: Any) -> "Solutions":  # type: ignore[misc]
        return self.tree_unflatten(None, (Solution(*self)._replace(**changes), self._codes))


class Answers:
    """Computed in tiles of one size, so that memory and compilation do not grow with the count."""

    def __init__(self, table: Table, clock: Clock) -> None:
        self._table, self._clock, flat = table, clock, table.flat
        fitting = by_device(*_DENSE_ENTRIES) // (flat.size * (flat.size + flat.row_count))
        most = by_device(
            _MOST_IN_TILE[0], min(_MOST_IN_TILE[1], 1 << (table.size - 1).bit_length())
        )
        self._tile = max(1, min(fitting, most))
        self._compiled(self._solution)  # now, so that a limit or a signal need not wait for it

    def of(self, found: Found, pool: ThreadPoolExecutor) -> Solutions:
        def in_tiles(function: Callable[..., Any], mask: np.ndarray) -> list[Any]:
            index, call = np.flatnonzero(mask), self._compiled(function)
            tiles = np.split(index, range(self._tile, len(index), self._tile))
            return [job.result() for job in [submit(pool, call, tile, found) for tile in tiles]]

        has_begun = found.evaluations > 0
        parts = in_tiles(self._solution, has_begun)
        if not has_begun.all():
            parts += in_tiles(self._start, ~has_begun)
        order = np.argsort(np.argsort(~has_begun, kind="stable"))
        solution, is_defined = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
        # The search judged its point with other rounding, and may disagree on feasibility.
        is_proved: Array = np.where(solution.feasible, found.is_optimal, found.is_empty)
        doubtful = ~solution.feasible & is_defined & ~is_proved & has_begun
        if doubtful.any():
            is_proved[doubtful] = np.concatenate(in_tiles(self._is_empty, doubtful))
        if_feasible, if_not = (
            np.where(is_proved, *map(_STATUSES.index, pair))
            for pair in [
                (Status.OPTIMAL, Status.FEASIBLE),
                (Status.INFEASIBLE, Status.NO_FEASIBLE_POINT),
            ]
        )
        codes = np.where(solution.feasible, if_feasible, if_not)
        return Solutions.tree_unflatten(None, (solution, codes))

    def _compiled(self, function: Callable[..., Any]) -> Callable[[np.ndarray, Found], Any]:
        """A function of one scenario, as one of the indices of a tile."""

        def for_tile(rows: Rows, x: Array, evaluations: Array) -> Any:
            places = jnp.arange(self._tile)
            return jax.vmap(function, (None, 0, 0, 0))(rows, places, x, evaluations)

        def call(tile: np.ndarray, found: Found) -> Any:
            rows = self._table.rows(tile, self._tile)
            results = compiled(rows, found.x[rows.index], found.evaluations[rows.index])
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(tile)], results)

        flat, rows = self._table.flat, self._table.rows(np.zeros(0, int), self._tile)
        args = (rows, np.zeros((self._tile, flat.size)), np.zeros(self._tile))
        compiled = self._clock.executable(
            flat.trace.executables, function.__name__, for_tile, *args
        )
        return call

    def _solution(self, rows: Rows, place: Array, x: Array, count: Array) -> tuple[Solution, Array]:
        """Also whether the model is defined there."""
        flat = self._table.scenario(rows, place)[0]
        return solution_at(flat, x, count), flat.score(x).excess < jnp.inf

    def _start(self, rows: Rows, place: Array, _: Array, count: Array) -> tuple[Solution, Array]:
        """Of a scenario that never began, without the costly multipliers."""
        flat, _, starts = self._table.scenario(rows, place)
        solution, is_defined = self._solution(rows, place, first_record(flat, starts).x, count)
        unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), solution.multipliers)
        return solution._replace(multipliers=unknown, differentiable=np.False_), is_defined

    def _is_empty(self, rows: Rows, place: Array, *_: Array) -> Array:
        """Whether propagation proves it."""
        flat = self._table.scenario(rows, place)[0]
        model, scales = presolved(flat, by_class=False), Scales(np.ones(flat.size), np.float64(1))
        space = jax.tree.map(jnp.asarray, model.space(flat, scales))
        return tighten_root(space, model.propagator(flat)).is_empty
