"""Turn the points that the workers found into solutions, each with a status."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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
    """Each scenario's solution so far, from its start on, so that a run can end at any time.

    They are computed in tiles of one size, so that compilation does not grow with the count.
    """

    def __init__(self, table: Table, clock: Clock, found: Found) -> None:
        self._table, self._clock, self._found, flat = table, clock, found, table.flat
        fitting = by_device(*_DENSE_ENTRIES) // (flat.size * (flat.size + flat.row_count))
        most = by_device(
            _MOST_IN_TILE[0], min(_MOST_IN_TILE[1], 1 << (table.size - 1).bit_length())
        )
        self.tile, self.is_slow = max(1, min(fitting, most)), fitting < _MOST_IN_TILE[0]
        self._calls = self._compiled(self._plain), self._compiled(self._solution)
        starts = map(self._calls[0], self._tiles(np.arange(table.size)))
        self._known = jax.tree.map(lambda *leaves: np.concatenate(leaves), *starts)
        self._lock = threading.Lock()

    def enter(self, index: np.ndarray, *, with_multipliers: bool) -> None:
        """Take in what has been found for some scenarios."""
        for tile in self._tiles(index):
            parts = jax.tree.leaves(self._calls[with_multipliers](tile))
            with self._lock:
                for whole, part in zip(jax.tree.leaves(self._known), parts, strict=True):
                    whole[tile] = part

    def of(self, cuttable: Callable[[Callable[[], Any]], Any]) -> Solutions:
        with self._lock:  # a worker that was left behind may still write
            solution, is_defined, is_proved = jax.tree.map(np.copy, self._known)
        doubtful = ~solution.feasible & is_defined & ~is_proved & (solution.evaluations > 0)
        with contextlib.suppress(KeyboardInterrupt):
            if doubtful.any():
                is_proved[doubtful] = cuttable(lambda: self._are_empty(np.flatnonzero(doubtful)))
        if_feasible, if_not = (
            np.where(is_proved, *map(_STATUSES.index, pair))
            for pair in [
                (Status.OPTIMAL, Status.FEASIBLE),
                (Status.INFEASIBLE, Status.NO_FEASIBLE_POINT),
            ]
        )
        codes = np.where(solution.feasible, if_feasible, if_not)
        return Solutions.tree_unflatten(None, (solution, codes))

    def _are_empty(self, index: np.ndarray) -> Array:
        call = self._compiled(self._is_empty)
        return np.concatenate([self._clock.blocking(call, tile) for tile in self._tiles(index)])

    def _tiles(self, index: np.ndarray) -> list[np.ndarray]:
        return [index[first : first + self.tile] for first in range(0, len(index), self.tile)]

    def _compiled(self, function: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
        """A function of one scenario, as one of the indices of a tile."""
        table, size, found = self._table, self.tile, self._found

        def for_tile(rows: Rows, own: Found) -> Any:
            return jax.vmap(function, (None, 0, 0))(rows, jnp.arange(size), own)

        def arguments(tile: np.ndarray) -> tuple[Rows, Found]:
            rows = table.rows(tile, size)
            return rows, Found(*(part[rows.index] for part in found))

        kept, like = table.flat.trace.executables, arguments(np.zeros(0, int))
        compiled = self._clock.executable(kept, function.__name__, for_tile, *like)
        return lambda tile: jax.tree.map(
            lambda leaf: np.asarray(leaf)[: len(tile)], compiled(*arguments(tile))
        )

    def _solution(self, rows: Rows, place: Array, found: Found, **options: bool) -> Any:
        """Also whether the model is defined there, and whether the search has a proof."""
        flat = self._table.scenario(rows, place)[0]
        solution = solution_at(flat, found.x, found.evaluations, **options)
        # The search judged its point with other rounding, and may disagree on feasibility.
        is_proved = jnp.where(solution.feasible, found.is_optimal, found.is_empty)
        return solution, flat.score(found.x).excess < jnp.inf, is_proved

    def _plain(self, rows: Rows, place: Array, found: Found) -> Any:
        """Without the costly multipliers, and at its start if the scenario has not begun."""
        flat, _, starts = self._table.scenario(rows, place)
        x = jnp.where(found.evaluations > 0, found.x, first_record(flat, starts).x)
        solution, *flags = self._solution(rows, place, found._replace(x=x), with_multipliers=False)
        unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), solution.multipliers)
        return solution._replace(multipliers=unknown), *flags

    def _is_empty(self, rows: Rows, place: Array, _: Found) -> Array:
        """Whether propagation proves it."""
        flat = self._table.scenario(rows, place)[0]
        model, scales = presolved(flat, by_class=False), Scales(np.ones(flat.size), np.float64(1))
        space = jax.tree.map(jnp.asarray, model.space(flat, scales))
        return tighten_root(space, model.propagator(flat)).is_empty
