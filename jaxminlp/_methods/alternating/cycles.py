"""The record of one start's cycles, as in Tables 2 and 4 to 7 of Nema et al. (2009)."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.alternating import batch as batches
from jaxminlp._methods.alternating import lane as lanes
from jaxminlp._methods.alternating.plan import Plan
from jaxminlp._methods.search import key_of, seed_words
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat


class Cycle(NamedTuple):
    """One row of the record, in the user's sense and structures."""

    points: tuple[Any, ...]  # after each unit; the first of all may be fractional
    fun: float  # at the last of them
    violation: float
    distance: float  # from the cycle before, as in eq. 13
    evaluations: int  # since the start

    @property
    def x(self) -> Any:
        """The point at the end of the cycle."""
        return self.points[-1]


def record_cycles(flat: Flat, plan: Plan, given: np.ndarray, seed: int) -> list[Cycle]:
    """Follow the first of the ``given`` starts to its end. Row 0 is the start itself."""
    clock, cache = Clock(), flat.trace.executables
    name = (plan.blocks.tobytes(), *plan[1:])

    def call(function: Any, *args: Any) -> Any:
        bound = functools.partial(function, plan)
        return clock.call(cache, (function, name), bound, flat, *args)

    def row(points: list[np.ndarray], before: np.ndarray) -> Cycle:
        fun, rows = jax.device_get(call(_values, points[-1]))
        distance = np.linalg.norm(
            flat.layout.to_natural(points[-1]) - flat.layout.to_natural(before)
        )
        violation = np.max(flat.margins(rows), initial=0)
        decoded = tuple(flat.decode(point) for point in points)
        return Cycle(
            decoded, flat.trace.sign * float(fun), float(violation), float(distance), spent
        )

    batch, spent, steps, drawn, finished = call(_begin, given), 0, 0, 0, False
    while not finished:
        batch, news = call(_step, batch, seed_words(seed, steps))
        news = jax.device_get(news)
        finished, steps = news.finished, steps + 1
        if news.drawn > drawn:  # the start, or its replacement if the model was undefined there
            drawn, last, points = news.drawn, news.start, []
            record = [row([last], last)]
        spent += int(news.evaluations)
        if news.unit_ended:
            points.append(news.x)
        if len(points) == len(plan.blocks):
            record.append(row(points, last))
            last, points = points[-1], []
    return record


class _News(NamedTuple):
    drawn: Array
    start: Array
    unit_ended: Array
    x: Array
    evaluations: Array
    finished: Array


def _begin(plan: Plan, flat: Flat, given: Array) -> batches.Batch:
    return batches.start(flat, plan, given, starts=1, width=1)


def _step(plan: Plan, flat: Flat, batch: batches.Batch, words: Array) -> tuple[Any, _News]:
    batch, report = batches.advance(flat, plan, batch, key_of(words))
    lane = jax.tree.map(lambda leaf: leaf[0], batch.lanes)
    course, goes_on = lanes.searched(flat, plan, lane)
    ended = lane.solver.done & ~goes_on & ~course.ended
    start, x = course.previous.x, course.unit.best
    return batch, _News(batch.drawn, start, ended, x, report.evaluations, report.finished)


def _values(plan: Plan, flat: Flat, x: Array) -> tuple[Array, Array]:
    return flat.values(x)
