"""`Method`: frozen options and pure functions over an array-only state."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxminlp._kernels.platforms import Batch, by_platform
from jaxminlp._methods.chunks import ChunkedSearch
from jaxminlp._methods.search import Search, Setting
from jaxminlp._methods.solution import Solution, solution_at
from jaxminlp._methods.steps import Record, Report, first_record, take_steps
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.starts import START_ROWS, starts_of
from jaxminlp._options import require_known


class State(NamedTuple):
    """The opaque state of a user's own loop."""

    inner: Any
    record: Record
    tolerance: Array


class Method(ABC):
    """A search method. Subclasses are frozen, hashable dataclasses of keyword options."""

    def __new__(cls, *_: Any, **options: Any) -> Self:
        accepted = inspect.getfullargspec(cls.__init__)
        if accepted.varkw is None:
            require_known(f"jm.{cls.__name__}", options, accepted.args[1:] + accepted.kwonlyargs)
        return super().__new__(cls)

    def init(self, problem: Problem, key: Array, *, x0: Any = None, tolerance: Any = None) -> State:
        """The state before the first step."""
        flat = without_derivatives(flatten(problem, tolerance))
        self._check(flat)
        starts = jax.lax.stop_gradient(starts_of(flat, x0))
        return flat.trace.jitted(_init, self)(flat, key, starts)

    def step(self, problem: Problem, state: State, key: Array) -> State:
        """One generation or batch of the search."""
        flat = without_derivatives(flatten(problem).with_tolerance(state.tolerance))
        return flat.trace.jitted(_step, self)(flat, state, key)

    def best(self, problem: Problem, state: State) -> Solution:
        """The best point that the search has seen."""
        flat = flatten(problem).with_tolerance(state.tolerance)
        return flat.trace.jitted(_best, self)(flat, state.record)

    def ask(self, *_: Any, **__: Any) -> Any:
        """Only the population methods have `ask` and `tell`."""
        raise TypeError(
            f"{type(self).__name__} has no ask and tell, since it picks each point from the values "
            "of those before. Use jm.LineUp or jm.Subspace, or jm.solve with a jm.black_box."
        )

    tell = ask

    @abstractmethod
    def _start(self, flat: Flat, key: Array, starts: Array) -> Any:
        """A fresh state, from (START_ROWS, n) starts that are NaN where nothing is given.

        It does not evaluate the model: the first step does, so that it is counted, and so that
        the model is compiled in one place.
        """

    @abstractmethod
    def _advance(self, flat: Flat, state: Any, key: Array) -> tuple[Any, Report]:
        """One step, which keeps the state's shapes and types."""

    @abstractmethod
    def _optima(self, flat: Flat, state: Any) -> Array:
        """(k, n) points of the domain that the state holds as local optima; NaN rows pad."""

    @abstractmethod
    def _default_budget(self, flat: Flat) -> float:
        """The evaluations that `run` spends unless told; it may read only static sizes."""

    def _check(self, flat: Flat) -> None:  # noqa: B027 (most options are checked on construction)
        """Refuse options that do not suit this problem, before anything compiles."""

    def _search(self, setting: Setting) -> Search:
        """The search as `solve` drives it."""
        return ChunkedSearch(self, setting)

    def _run(self, flat: Flat, key: Array, starts: Array, budget: Array | None) -> Record:
        """The search as a pure function, in sizes that suit the platform it is lowered for."""
        args = (flat, key, starts, budget, first := first_record(flat, starts))
        if flat.trace.expressions is None and flat.trace.jaxpr.effects:
            return self._restarts(*args)  # JAX has to see those as it traces
        return by_platform(self._restarts, first, *args, many=self._restarts_of_batch)

    def _restarts_of_batch(self, batch: Batch) -> Record:
        return batch.at_once(self._restarts)

    def _restarts(
        self, flat: Flat, key: Array, starts: Array, budget: Array | None, first: Record
    ) -> Record:
        """Steps until the budget is spent, or one brings a proof.

        Restarts are an outer loop, since under ``vmap`` a ``cond`` would pay for one each step.
        """
        budget = flat.dtype.type(self._default_budget(flat)) if budget is None else budget

        def within_budget(_: Any, record: Record) -> Array:
            is_open = record.bound == -jnp.inf
            return (record.evaluations < budget) & (record.steps < budget) & is_open

        def advance(state: Any, record: Record) -> tuple[Any, Report]:
            return self._advance(flat, state, jax.random.fold_in(key, 2 * record.steps + 1))

        def one_run(record: Record) -> Record:
            given = jnp.where(record.steps == 0, starts[:START_ROWS], jnp.nan)
            state = self._start(flat, jax.random.fold_in(key, 2 * record.steps), given)
            return take_steps(advance, within_budget, state, record)[1]

        return jax.lax.while_loop(lambda record: within_budget(None, record), one_run, first)


def without_derivatives(flat: Flat) -> Flat:
    """The flat form for a search to use: derivatives come from the optimality conditions."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        flat,
    )


def _init(method: Method, flat: Flat, key: Array, starts: Array) -> State:
    inner = method._start(flat, key, starts[:START_ROWS])
    return State(inner, first_record(flat, starts), flat.tolerance)


def _step(method: Method, flat: Flat, state: State, key: Array) -> State:
    inner, report = method._advance(flat, state.inner, key)
    return State(inner, state.record.updated(report), state.tolerance)


def _best(method: Method, flat: Flat, record: Record) -> Solution:
    return solution_at(flat, record.x, record.evaluations)
