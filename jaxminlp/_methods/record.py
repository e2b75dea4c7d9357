"""The incumbent and the count of evaluations, as compiled loops carry them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, best_index, better
from jaxminlp._model.starts import completed


class Report(NamedTuple):
    """What one step of a method tells the driver."""

    x: Array  # (n,) the step's best point of the domain
    score: Score  # its true score
    evaluations: Array  # spent in this step
    finished: Array  # the method's own stopping rule has fired


class Record(NamedTuple):
    x: Array
    score: Score
    evaluations: Array
    lost: Array  # what rounding dropped from the count, which float32 would otherwise stall

    def updated(self, report: Report) -> "Record":
        x, score = select(
            better(report.score, self.score), (report.x, report.score), (self.x, self.score)
        )
        spent = jnp.asarray(report.evaluations, self.evaluations.dtype) + self.lost
        total = self.evaluations + spent
        return Record(x, score, total, spent - (total - self.evaluations))


def first_record(flat: Flat, starts: Array) -> Record:
    """The best of the starts, or the centre of the domain if there are none."""
    points = jax.vmap(completed, (None, 0))(flat, starts)
    given = jnp.any(~jnp.isnan(starts), axis=1)
    counted = given.at[0].set(True)
    scores = jax.tree.map(lambda s: jnp.where(counted, s, jnp.inf), jax.vmap(flat.score)(points))
    x, score = jax.tree.map(lambda a: a[best_index(scores)], (points, scores))
    return Record(x, score, jnp.sum(counted, dtype=flat.dtype), jnp.zeros((), flat.dtype))
