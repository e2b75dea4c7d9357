"""Keep the lanes busy: one that has finished its scenario takes the next from a queue."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels import machine
from jaxminlp._kernels.platforms import Batch
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.scenarios.job import Job
from jaxminlp._methods.hybrid.scenarios.lane import LaneTrees, News, Scenarios
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.hybrid.tree.nodes import Nodes
from jaxminlp._methods.hybrid.tree.state import TreeModel
from jaxminlp._methods.steps import Record
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.precision import precision
from jaxminlp._model.ranking import better
from jaxminlp._presolve.model import PresolvedModel, presolved


class Lanes(NamedTuple):
    machine: Any
    place: Array  # of each lane's job in the batch; past its end for a lane without one
    best: Record


def kernel_for(model: PresolvedModel, scenarios: int) -> LaneTrees:
    assert model.structure is not None
    choices = int(model.layout.discrete.sum())
    depth = int(np.clip(tuning.LANE_DEPTH_PER_CHOICE * choices, *tuning.LANE_DEPTHS))
    fitting = tuning.LANE_MEMORY // (2 * depth * Nodes.packed_size(model.n))
    lanes = (
        tuning.CPU_LANES if model.on_cpu else min(scenarios, tuning.MOST_SCENARIO_LANES, fitting)
    )
    return LaneTrees(lanes, depth, *tuning.LANE_STEP, model.structure.has_steps)


class Refill:
    """The loop over one batch of jobs, while it is being traced."""

    def __init__(self, jobs: Batch, convex: bool, scenarios: int) -> None:
        self._jobs, flat = jobs, jobs[0][0].flat
        self._x64, self._model = flat.dtype == np.float64, presolved(flat, by_class=False)
        kernel = kernel_for(self._model, scenarios)
        lanes = kernel.lanes
        place = np.full(lanes, jobs.size, np.int32)
        best = self._at(place, lambda job: job.first)
        state = kernel.start(self._model.n, self._model.m, flat.dtype)
        given = jax.eval_shape(self._scenarios, place, best, place < 0)
        oracle, propagator = self._model.tapes_without_data()
        model = TreeModel._make([None] * len(TreeModel._fields))._replace(
            space=self._model.fixed_space,
            oracle=oracle,
            propagator=propagator,
            nearness=self._model.nearness,
            convex=np.asarray(convex),
        )
        first, self._step = machine.traced(kernel, model, state, given, lanes)
        self.idle = Lanes(first, place, best)

    def advance(
        self, lanes: Lanes, first: Array, last: Array, steps: Array, drains: Array
    ) -> tuple[Lanes, Record, Array]:
        """Work on the jobs from ``first`` to before ``last``, and on those that lanes hold.

        It ends after so many steps, or when none is waiting: if it ``drains``, none running either.

        Returns:
            The lanes, the record of every job so far, and the first job that no lane has taken.
        """

        def goes_on(carry: tuple[Lanes, Record, Array, Array]) -> Array:
            lanes, _, taken, step = carry
            is_busy = jnp.any(lanes.place < self._jobs.size)
            return (step < steps) & ((taken < last) | (drains & is_busy))

        def one_step(carry: tuple[Lanes, Record, Array, Array]) -> tuple[Any, ...]:
            lanes, records, taken, step = carry
            is_free = lanes.place >= self._jobs.size
            offered = taken + jnp.cumsum(is_free, dtype=np.int32) - 1
            is_new = is_free & (offered < last)
            place = jnp.where(is_new, offered, lanes.place)
            best = _where(is_new, self._at(place, lambda job: job.first), lanes.best)
            state, news = self._step(lanes.machine, self._scenarios(place, best, is_new))
            best = self._at(place, _checked, best, _lanes_first(news))
            records = jax.tree.map(lambda a, b: a.at[place].set(b, mode="drop"), records, best)
            place = jnp.where(news.finished, np.int32(self._jobs.size), place)
            taken += jnp.sum(is_new, dtype=np.int32)
            return Lanes(state, place, best), records, taken, step + 1

        records = self._at(np.arange(self._jobs.size, dtype=np.int32), lambda job: job.first)
        records = jax.tree.map(
            lambda a, b: a.at[lanes.place].set(b, mode="drop"), records, lanes.best
        )
        with precision(self._x64 or self._model.on_cpu):  # the interpreter's memory is float64
            return jax.lax.while_loop(goes_on, one_step, (lanes, records, first, np.int32(0)))[:3]

    def _at(self, places: Array, function: Callable[..., Any], *more: Any) -> Any:
        """A function of the job at each place, with the places on the first axis."""

        def one(place: Array, *more: Any) -> Any:
            return function(*self._jobs[jnp.minimum(place, self._jobs.size - 1)], *more)

        with precision(self._x64):
            return jax.vmap(one)(places, *more)

    def _scenarios(self, places: Array, best: Record, is_new: Array) -> Scenarios:
        def given(job: Job, best: Record, is_new: Array) -> Scenarios:
            space = self._model.varying_space(job.flat, job.scales)
            space = jax.tree.map(lambda a: a[:, 0] if a.ndim else a, space)
            shared = Shared(best, job.starts[0], np.asarray(-np.inf, best.x.dtype))
            data = self._model.data(job.flat)
            return Scenarios(space, data, shared, job.key, job.limits, is_new)

        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), self._at(places, given, best, is_new))


def _checked(job: Job, best: Record, news: News) -> Record:
    """The user's function has the last word, since a tape rounds differently."""
    x = job.flat.project(news.x)
    score = job.flat.score(x)
    x, score = select(news.has_point & better(score, best.score), (x, score), (best.x, best.score))
    evaluations = job.first.evaluations + news.evaluations
    best = best._replace(x=x, score=score, evaluations=evaluations)
    return job.certified(best._replace(finished=news.finished, bound=news.bound))


def _lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)


def _where(lanes: Array, chosen: Record, other: Record) -> Record:
    return jax.vmap(select)(lanes, chosen, other)


def search_all(jobs: Batch, convex: bool) -> Record:
    """The last record of each job."""
    refill, endless = Refill(jobs, convex, jobs.size), np.iinfo(np.int32).max
    return refill.advance(refill.idle, np.int32(0), np.int32(jobs.size), endless, np.True_)[1]
