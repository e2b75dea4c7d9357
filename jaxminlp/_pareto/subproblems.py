"""The problem with one objective that leads to a point of the front, solved in batches.

It is that of Pascoletti and Serafini (1984): the least t with every scaled objective at most t
above a reference point. That reaches concave parts too, and gives a piece's end in a break.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._driver.many.table import Table
from jaxminlp._driver.many.workers import LaneWorker, worker_for
from jaxminlp._driver.solve import CHUNK_SECONDS
from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.hybrid.method import Hybrid
from jaxminlp._methods.search import seed_words
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.objectives import objectives_of
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.starts import START_ROWS
from jaxminlp._model.variables import Real
from jaxminlp._pareto import tuning


def shortfalls(fun: Array, reference: Array, unit: Array) -> Array:
    """Along the last axis. The largest is the subproblem's objective (Wierzbicki, 1980)."""
    above = (fun - reference) / unit
    return above + tuning.AUGMENTATION * above.sum(-1, keepdims=True)


def _scalarised(problem: Problem, flat: Flat) -> Problem:
    """With t as the first variable, the reference and units as the last params, and rows first."""
    model, sign, zeros = problem._model, flat.trace.sign, np.zeros(flat.trace.objectives.size)  # type: ignore[union-attr]

    def passed(function: Any) -> Any:
        def call(variables: Any, params: Any, *shared: Any) -> Any:
            own = [variables[1], *([params[0]] if model.params is not None else []), *shared]
            return function(*jax.tree.map(lambda leaf: leaf, own))

        return function and call

    def inequalities(variables: Any, params: Any, *shared: Any) -> Any:
        fun = objectives_of(passed(model.objective)(variables, params, *shared), flat.dtype)[0]
        own = model.inequalities and passed(model.inequalities)(variables, params, *shared)
        return shortfalls(sign * jnp.asarray(fun), *params[1:]) - variables[0], own

    return Problem(
        lambda variables, *_: variables[0],
        (Real(), model.variables),
        inequalities=inequalities,
        equalities=passed(model.equalities),
        shared=passed(model.shared),
        params=(problem.params, zeros, zeros + 1),
    )


class Subproblems(Table):
    """The table of a `solve_many`, which is filled anew for each batch."""

    def __init__(self, problem: Problem, flat: Flat, method: Hybrid, clock: Clock) -> None:
        derived = clock.once(flat.trace.facts, _scalarised, lambda: _scalarised(problem, flat))
        (_, zeros, ones), model = derived.params, derived._model
        bounds = np.append(-np.inf, flat.lower), np.append(np.inf, flat.upper)
        self._problem = Problem.tree_unflatten(model, ((problem.params, zeros, ones), *bounds))
        tolerance = np.append(tuning.ROW_TOLERANCE * ones, flat.tolerance)
        with clock.compiling():
            self.flat = flatten(self._problem).with_tolerance(tolerance)
            self._fill(zeros[None], ones, np.zeros((1, self.flat.size)), 0)
            self._budget = np.zeros((), np.float64)
            self._worker = worker_for(method, self, self._budget, clock, tuning.MOST_BATCH)
        self.factor = 1 if isinstance(self._worker, LaneWorker) else tuning.WHOLE_SEARCH_FACTOR
        self._effort = 1

    def _fill(self, reference: np.ndarray, unit: np.ndarray, start: np.ndarray, seed: int) -> None:
        self.size, self._own_start = len(reference), start
        own, units = self.flat.data[:-2], np.broadcast_to(unit, reference.shape)
        leaves = [*(np.broadcast_to(p, (self.size, *p.shape)) for p in own), reference, units]
        self._params = jax.tree.structure(self._problem.params).unflatten(leaves)
        self._shared = self.flat, np.full((START_ROWS, self.flat.size), np.nan), seed_words(seed)

    def solve(
        self,
        reference: np.ndarray,
        unit: np.ndarray,
        start: tuple[np.ndarray, np.ndarray],
        budget: float,
        seed: int,
        must_stop: Callable[[], bool],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The point and the evaluations of each, from the (x, fun) of its start.

        If it must stop, those that have not finished keep their starts, and have no evaluations.
        """
        level = np.nan_to_num(shortfalls(start[1], reference, unit).max(1), posinf=0, neginf=0)
        self._fill(reference, unit, np.column_stack([level, start[0]]), seed)
        x, evaluations, waiting = start[0].copy(), np.zeros(self.size), np.arange(self.size)
        self._budget[()], worker = budget, self._worker
        while (len(waiting) or worker.is_busy) and not must_stop():
            began = time.perf_counter()
            offered = waiting[: worker.capacity]
            taken, index, found = worker.advance(
                offered, self._effort, len(offered) == len(waiting)
            )
            done, waiting = index[found.finished], waiting[taken:]
            x[done] = found.x[found.finished, 1:]
            evaluations[done] = found.evaluations[found.finished]
            fitting = self._effort * CHUNK_SECONDS / 2 / (time.perf_counter() - began)
            self._effort = int(np.clip(fitting, 1, min(2 * self._effort, tuning.MOST_BATCH)))
        return x, evaluations
