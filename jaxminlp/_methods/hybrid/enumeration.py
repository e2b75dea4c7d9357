"""The stage that tries every point of a finite space, and so proves what it finds."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.hybrid.stage import PointModel, Shared
from jaxminlp._methods.steps import Report
from jaxminlp._model.arrays import Array, namespace
from jaxminlp._presolve.genome import Genome
from jaxminlp._presolve.space import Space


def _radices(space: Space, genome: Genome) -> Array:
    lower, upper = genome.bounds(space)
    return namespace(lower).where(space.discrete | (lower == upper), upper - lower + 1, np.inf)


def point_count(space: Space, genome: Genome) -> float:
    """How many points there are to try, on the host; infinite if a real column is left."""
    with np.errstate(over="ignore"):
        return float(np.prod(_radices(space, genome), dtype=float))


@dataclass(frozen=True)
class Enumeration:
    """The state is the number of the next point, which the float type must hold exactly."""

    lanes: int

    def start(self, n: int, m: int, dtype: np.dtype) -> Array:
        return np.zeros((), dtype)

    def advance(
        self, model: PointModel, state: Array, shared: Shared, key: Array
    ) -> tuple[Array, Report]:
        space, genome = model.space, model.genome
        radices = _radices(space, genome)
        strides = jnp.cumprod(radices, 0)
        numbers, total = state + jnp.arange(self.lanes, dtype=state.dtype), strides[-1, 0]
        # The half keeps a quotient that should be whole from rounding down.
        below, above = (jnp.floor((numbers[None] + 0.5) / s) for s in (strides / radices, strides))
        genes = genome.bounds(space)[0] + below - above * radices
        x, fun, residuals = model.evaluate(genome.decode(space, genes))
        is_point, finished = numbers < total, state + self.lanes >= total
        return state + self.lanes, shared.report(
            x,
            space.score(fun, residuals),
            is_point,
            evaluations=jnp.sum(is_point),
            finished=finished,
            work=model.work,
            bound=jnp.where(finished, jnp.inf, -jnp.inf),
        )
