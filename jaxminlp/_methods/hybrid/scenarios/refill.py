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

NO_JOB = np.int32(2**31 - 1)


class Lanes(NamedTuple):
    machine: Any
    place: Array  # of each lane's job in the batch, or NO_JOB
    best: Record


def _kernel_for(model: PresolvedModel, scenarios: int) -> LaneTrees:
    assert model.structure is not None
    choices = int(model.layout.discrete.sum())
    depth = int(np.clip(tuning.LANE_DEPTH_PER_CHOICE * choices, *tuning.LANE_DEPTHS))
    fitting = tuning.LANE_MEMORY // (2 * depth * Nodes.packed_size(model.n))
    lanes = (
        tuning.CPU_LANES if model.on_cpu else min(scenarios, tuning.MOST_SCENARIO_LANES, fitting)
    )
    return LaneTrees(lanes, depth, *tuning.LANE_STEP, model.structure.has_steps)


class Refill:
    """The loop over batches of jobs that are ``like`` one, whose arrays may be shapes alone."""

    def __init__(self, like: Job, convex: bool, scenarios: int) -> None:
        flat = like.flat
        self._x64, self._model = flat.dtype == np.float64, presolved(flat, by_class=False)
        kernel = _kernel_for(self._model, scenarios)
        self.width = lanes = kernel.lanes
        place = np.full(lanes, NO_JOB, np.int32)
        best = jax.tree.map(lambda a: np.zeros((lanes, *a.shape), a.dtype), like.first)
        state = kernel.start(self._model.n, self._model.m, flat.dtype)
        one = jax.eval_shape(self._scenario, like, like.first, np.False_)
        given = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape, lanes), a.dtype), one)
        oracle, propagator = self._model.tapes_without_data()
        model = TreeModel._make([None] * len(TreeModel._fields))._replace(
            space=self._model.as_vouched(self._model.fixed_space, convex),
            oracle=oracle,
            propagator=propagator,
            nearness=self._model.nearness,
            convex=np.asarray(convex),
        )
        first, self._step = machine.traced(kernel, model, state, given, lanes)
        self.idle = Lanes(first, place, best)

    def advance(
        self, jobs: Batch, lanes: Lanes, queue: tuple[Array, Array], steps: Array, drains: Array
    ) -> tuple[Lanes, Record, Array]:
        """Work on the jobs that lanes hold, and on those in the range that is the ``queue``.

        It ends after so many steps, or when none is waiting: if it ``drains``, none running either.

        Returns:
            The lanes, the record of every job so far, and the first job that no lane has taken.
        """
        first, last = queue

        def at(places: Array, function: Callable[..., Any], *more: Any) -> Any:
            def one(place: Array, *more: Any) -> Any:
                return function(*jobs[jnp.minimum(place, jobs.size - 1)], *more)

            with precision(self._x64):
                return jax.vmap(one)(places, *more)

        def goes_on(carry: tuple[Lanes, Record, Array, Array]) -> Array:
            lanes, _, taken, step = carry
            return (step < steps) & ((taken < last) | (drains & jnp.any(lanes.place != NO_JOB)))

        def one_step(carry: tuple[Lanes, Record, Array, Array]) -> tuple[Any, ...]:
            lanes, records, taken, step = carry
            offered = taken + jnp.cumsum(lanes.place == NO_JOB, dtype=np.int32) - 1
            is_new = (lanes.place == NO_JOB) & (offered < last)
            place = jnp.where(is_new, offered, lanes.place)
            best = at(place, lambda job, new, old: select(new, job.first, old), is_new, lanes.best)
            given = _moved(at(place, self._scenario, best, is_new), 0, -1)
            state, news = self._step(lanes.machine, given)
            best = at(place, _checked, best, _moved(news, -1, 0))
            lanes = Lanes(state, jnp.where(news.finished, NO_JOB, place), best)
            taken += jnp.sum(is_new, dtype=np.int32)
            return lanes, _entered(records, place, best), taken, step + 1

        records = at(jnp.arange(jobs.size, dtype=np.int32), lambda job: job.first)
        with precision(self._x64 or self._model.on_cpu):  # the interpreter's memory is float64
            lanes = machine.on_device(lanes)
            carry = (lanes, _entered(records, lanes.place, lanes.best), first, np.int32(0))
            return jax.lax.while_loop(goes_on, one_step, carry)[:3]

    def _scenario(self, job: Job, best: Record, is_new: Array) -> Scenarios:
        space = self._model.varying_space(job.flat, job.scales)
        space = jax.tree.map(lambda a: a[:, 0] if a.ndim else a, space)
        shared = Shared(best, job.starts[0], np.asarray(-np.inf, best.x.dtype))
        data = self._model.data(job.flat)
        return Scenarios(space, data if data.size else None, shared, job.key, job.limits, is_new)


def _checked(job: Job, best: Record, news: News) -> Record:
    """The user's function has the last word, since a tape rounds differently."""
    x = job.flat.project(news.x)
    score = job.flat.score(x)
    x, score = select(news.has_point & better(score, best.score), (x, score), (best.x, best.score))
    evaluations = job.first.evaluations + news.evaluations
    best = best._replace(x=x, score=score, evaluations=evaluations)
    return job.certified(best._replace(finished=news.finished, bound=news.bound))


def _moved(tree: Any, source: int, target: int) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, source, target), tree)


def _entered(records: Record, places: Array, new: Record) -> Record:
    return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), records, new)


def search_all(jobs: Batch, convex: bool) -> Record:
    """The last record of each job."""
    loop, queue = Refill(jobs[0][0], convex, jobs.size), (np.int32(0), np.int32(jobs.size))
    return loop.advance(jobs, loop.idle, queue, np.iinfo(np.int32).max, np.True_)[1]
