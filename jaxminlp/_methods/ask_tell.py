"""`PopulationMethod`: a step in two halves, between which the user evaluates the candidates."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.base import Method, without_derivatives
from jaxminlp._methods.population import ALLOWANCE, Values, judged, take
from jaxminlp._methods.search_space import (
    SearchSpace,
    points_of,
    require_batch,
    told_array,
    told_rows,
)
from jaxminlp._methods.solution import Solution
from jaxminlp._methods.steps import Record, Report
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem, flatten, multipliers_of
from jaxminlp._model.ranking import best_index, better, worst_score


class PopulationState(NamedTuple):
    """`State`, and what `ask` and `tell` add to it."""

    inner: Any
    record: Record
    tolerance: Array
    key: Array  # of the last `ask`
    violation: Array  # of the best point if its values were told, else NaN


class PopulationMethod(Method):
    """A method that knows all the points of a step before it has evaluated any."""

    def init(
        self, problem: Problem | SearchSpace, key: Array, *, x0: Any = None, tolerance: Any = None
    ) -> Any:
        try:
            dtype = flatten(_problem_of(problem)).dtype
        except (TypeError, ValueError) as error:
            error.add_note("For ask and tell, jm.SearchSpace(variables) needs no functions.")
            raise
        state = super().init(_problem_of(problem), key, x0=x0, tolerance=tolerance)
        return PopulationState(*state, np.zeros(2, np.uint32), dtype.type(np.nan))

    def step(self, problem: Problem, state: Any, key: Array) -> Any:
        if isinstance(problem, SearchSpace):
            raise TypeError(
                "step needs the model's functions, but a SearchSpace has none. Use ask and tell, "
                "or a jm.Problem."
            )
        new = super().step(problem, state, key)
        untold = state.violation.dtype.type(np.nan)
        return state._replace(inner=new.inner, record=new.record, violation=untold)

    def ask(self, problem: Problem | SearchSpace, state: Any, key: Array) -> tuple[Any, Any]:
        """The candidates of one step, and the state to `tell` their values to.

        They are points of the domain in the structure of the variables, along a first axis whose
        length is the same at every step.
        """
        flat = without_derivatives(_flat_of(problem, state))
        candidates, key = flat.trace.jitted(_ask, self)(flat, state.inner, key)
        return candidates, state._replace(key=key)

    def tell(
        self,
        problem: Problem | SearchSpace,
        state: Any,
        candidates: Any,
        fun: Any,
        *,
        inequalities: Any = None,
        equalities: Any = None,
    ) -> Any:
        """The state after the step whose candidates `ask` gave.

        Args:
            problem: that of `init`.
            state: the one that `ask` returned.
            candidates: those of `ask`, in order. You may have moved them within the domain; one
                outside it counts as failed.
            fun: the objective of each, in the problem's sense; NaN where it failed.
            inequalities: their values, in the declared structure with a first axis for the
                candidates. If they are left out, a `Problem` computes them.
            equalities: likewise.
        """
        flat = _flat_of(problem, state)
        count, required = self._candidate_count(flat), isinstance(problem, SearchSpace)
        require_batch(candidates, count)
        fun = told_array("fun", fun, count)[0]
        rows = told_rows(flat, count, (inequalities, equalities), required=required)
        return flat.trace.jitted(_tell, self)(flat, state, candidates, fun, rows)

    def best(self, problem: Problem | SearchSpace, state: Any) -> Solution:
        """The best point that the search has seen. One that was told has the values that were
        told, and neither multipliers nor derivatives."""
        flat = _flat_of(problem, state)
        computed = None if isinstance(problem, SearchSpace) else super().best(problem, state)
        return flat.trace.jitted(_best)(flat, state.record, state.violation, computed)

    @abstractmethod
    def _candidate_count(self, flat: Flat) -> int:
        """The points of one `ask`."""

    @abstractmethod
    def _candidates(self, flat: Flat, state: Any, key: Array) -> Array:
        """The (n, count) points of the domain that the next step evaluates."""

    @abstractmethod
    def _selected(self, flat: Flat, state: Any, key: Array, points: Array, values: Values) -> Any:
        """The state after that step, from its points and their values."""


def _problem_of(problem: Problem | SearchSpace) -> Problem:
    return problem._problem if isinstance(problem, SearchSpace) else problem


def _flat_of(problem: Problem | SearchSpace, state: Any) -> Flat:
    flat = flatten(_problem_of(problem))
    if not isinstance(state, PopulationState):
        raise TypeError(
            f"state is a {type(state).__name__}. Give the state that init, ask or tell returned, "
            "as in: candidates, state = method.ask(problem, state, key)."
        )
    return flat.with_tolerance(state.tolerance)


def _ask(method: PopulationMethod, flat: Flat, inner: Any, key: Array) -> tuple[Any, Array]:
    key = jnp.stack(draws.words(key))
    return jax.vmap(flat.decode, 1)(method._candidates(flat, inner, key)), key


def _tell(
    method: PopulationMethod, flat: Flat, state: PopulationState, *told: Any
) -> PopulationState:
    flat, (candidates, fun, leaves) = jax.lax.stop_gradient((flat, told))
    points, is_inside = points_of(flat, candidates)
    rows = jnp.zeros((flat.row_count, len(fun)), flat.dtype)
    if any(leaf is None for leaf in leaves):
        rows = jax.vmap(flat.values, 1, -1)(points)[1]
    for span, leaf in zip(flat.trace.rows.spans, leaves, strict=True):
        rows = rows if leaf is None else rows.at[span].set(leaf)
    values = judged(flat, jnp.where(is_inside, flat.trace.sign * fun, np.nan), rows)
    inner = method._selected(flat, state.inner, state.key, points, values)

    # `init` scored the starts with functions that the user may have given only as stand-ins.
    untold = state.record._replace(score=worst_score(flat.dtype), evaluations=flat.dtype.type(0))
    record = select(state.record.steps == 0, untold, state.record)
    index = best_index(values.score, ALLOWANCE)
    report = Report(points[:, index], take(values.score, index), len(fun), False)
    kept = jnp.where(record.steps == 0, np.inf, state.violation)
    violation = values.margins[:, index].max(initial=0)
    violation = jnp.where(better(report.score, record.score), violation, kept)
    return state._replace(inner=inner, record=record.updated(report), violation=violation)


def _best(flat: Flat, record: Record, violation: Array, computed: Solution | None) -> Solution:
    is_defined = record.score.excess < np.inf
    unknown = (jnp.full(size, np.nan, flat.dtype) for size in (flat.row_count, flat.size))
    told = Solution(
        x=flat.decode(record.x, int_categories=False),
        fun=jnp.where(is_defined, flat.trace.sign * record.score.fun, np.nan),
        feasible=record.score.feasible & ~flat.is_empty,
        violation=jnp.where(is_defined, violation, np.inf),
        multipliers=multipliers_of(flat, *unknown),
        evaluations=record.evaluations * (record.steps > 0),
        differentiable=jnp.asarray(False),
    )
    return told if computed is None else select(jnp.isnan(violation), computed, told)
