"""The one loop of every search on the device: take steps, and keep the best point."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, namespace, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, better
from jaxminlp._model.starts import completed

_State = TypeVar("_State")


class Report(NamedTuple):
    """The result of one step."""

    x: Array  # (n,) the step's best point of the domain
    score: Score  # its true score
    evaluations: Array  # spent in this step
    finished: Array  # the stopping rule of the method, or of the stage, has fired
    work: Array = 0.0  # estimated microseconds
    bound: Array = -np.inf  # on the objective of any point that the steps have not seen
    optima: Array = None  # (n, lanes) further local optima that are wanted; NaN in the other lanes


class Record(NamedTuple):
    """The incumbent, and what the steps have come to so far."""

    x: Array
    score: Score
    steps: Array
    evaluations: Array
    lost: Array  # what rounding dropped from that count, which float32 would otherwise stall
    work: Array
    saw_feasible: Array
    finished: Array  # these two are the last step's
    bound: Array

    def updated(self, report: Report) -> "Record":
        x, score = select(
            better(report.score, self.score), (report.x, report.score), (self.x, self.score)
        )
        dtype = self.evaluations.dtype
        spent = jnp.asarray(report.evaluations, dtype) + self.lost
        total = self.evaluations + spent
        return Record(
            x=x,
            score=score,
            steps=self.steps + 1,
            evaluations=total,
            lost=spent - (total - self.evaluations),
            work=self.work + jnp.asarray(report.work, dtype),
            saw_feasible=self.saw_feasible | report.score.feasible,
            finished=jnp.asarray(report.finished, bool),
            bound=jnp.asarray(report.bound, dtype),
        )


def record_at(x: Array, score: Score, evaluations: Array = 0) -> Record:
    """The record before any step."""
    xp = namespace(x, *score, evaluations)
    fun, excess, count, zero, bound = (
        xp.asarray(value, x.dtype) for value in (*score, evaluations, 0, -np.inf)
    )
    no = np.False_
    return Record(x, Score(fun, excess), np.uint32(0), count, zero, zero, no, no, bound)


def first_record(flat: Flat, starts: Array) -> Record:
    """At the best of the starts, or at the centre of the domain if there are none."""
    points = jax.vmap(completed, (None, 0))(flat, starts)
    counted = jnp.any(~jnp.isnan(starts), axis=1).at[0].set(True)
    scores = jax.tree.map(lambda s: jnp.where(counted, s, jnp.inf), jax.vmap(flat.score)(points))
    x, score = jax.tree.map(lambda a: a[best_index(scores)], (points, scores))
    return record_at(x, score, jnp.sum(counted))


def take_steps(
    advance: Callable[[_State, Record], tuple[_State, Report]],
    goes_on: Callable[[_State, Record], Array],
    state: _State,
    record: Record,
) -> tuple[_State, Record]:
    """Advance while ``goes_on`` holds, and until a step reports that it has finished."""

    def one_step(carry: tuple[Any, Record]) -> tuple[Any, Record]:
        state, report = advance(*carry)
        return state, carry[1].updated(report)

    first = (state, record._replace(finished=np.False_))
    return jax.lax.while_loop(lambda carry: goes_on(*carry) & ~carry[1].finished, one_step, first)


def repeated(count: Array, body: Callable[[Array, _State], _State], state: _State) -> _State:
    """``fori_loop`` as a ``while_loop``, which is the one loop that the interpreter knows."""
    carry = (np.int32(0), state)
    return jax.lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), carry)[1]
