"""Turn the points that the workers found into solutions, each with a status."""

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
    """Computed in tiles of one size, so that memory and compilation do not grow with the count."""

    def __init__(self, table: Table, clock: Clock) -> None:
        self._table, self._clock, flat = table, clock, table.flat
        fitting = by_device(*_DENSE_ENTRIES) // (flat.size * (flat.size + flat.row_count))
        most = by_device(_MOST_IN_TILE[0], min(_MOST_IN_TILE[1], table.size))
        self._tile = max(1, min(fitting, most))

    def of(self, found: Found) -> Solutions:
        everything = np.arange(self._table.size)
        solution, is_defined = self._in_tiles(self._solution, everything, found)
        is_proved = found.is_proved.copy()
        doubtful = np.flatnonzero(~solution.feasible & is_defined & ~is_proved)
        if len(doubtful) and presolved(self._table.flat, by_class=False).structure is not None:
            is_proved[doubtful] = self._in_tiles(self._is_empty, doubtful, found)
        if_feasible, if_not = (
            np.where(is_proved, *map(_STATUSES.index, pair))
            for pair in [
                (Status.OPTIMAL, Status.FEASIBLE),
                (Status.INFEASIBLE, Status.NO_FEASIBLE_POINT),
            ]
        )
        codes = np.where(solution.feasible, if_feasible, if_not)
        return Solutions.tree_unflatten(None, (solution, codes))

    def _in_tiles(self, function: Callable[..., Any], index: np.ndarray, found: Found) -> Any:
        def for_tile(rows: Rows, found: Found) -> Any:
            return jax.vmap(function, (None, 0, 0))(rows, jnp.arange(self._tile), found)

        kept, parts = self._table.flat.trace.executables, []
        for tile in np.split(index, range(self._tile, len(index), self._tile)):
            rows = self._table.rows(tile, self._tile)
            own = jax.tree.map(lambda leaf, rows=rows: leaf[rows.index], found)
            parts.append(
                jax.device_get(self._clock.call(kept, function.__name__, for_tile, rows, own))
            )
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(index)], *parts)

    def _solution(self, rows: Rows, place: Array, found: Found) -> tuple[Solution, Array]:
        flat, _, starts = self._table.scenario(rows, place)
        x = jnp.where(found.evaluations > 0, found.x, first_record(flat, starts).x)
        return solution_at(flat, x, found.evaluations), flat.score(x).excess < jnp.inf

    def _is_empty(self, rows: Rows, place: Array, _: Found) -> Array:
        """Whether propagation proves it."""
        flat = self._table.scenario(rows, place)[0]
        model, scales = presolved(flat, by_class=False), Scales(np.ones(flat.size), np.float64(1))
        space = jax.tree.map(jnp.asarray, model.space(flat, scales))
        return tighten_root(space, model.propagator(flat)).is_empty
