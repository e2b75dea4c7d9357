"""The stage that tries every point of a finite space, and so proves what it finds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.hybrid import tuning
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


class Tried(NamedTuple):
    count: Array  # which the float type must hold exactly
    undecided: Array  # the least objective of a point that may miss its rows by rounding alone


@dataclass(frozen=True)
class Enumeration:
    lanes: int
    parts: int = 1  # islands take the batches in turn
    part: int = field(default=0, compare=False, repr=False)  # so all share one translation

    def start(self, n: int, m: int, dtype: np.dtype) -> Tried:
        return Tried(np.full((), self.part * self.lanes, dtype), np.full((), np.inf, dtype))

    def advance(
        self, model: PointModel, state: Tried, shared: Shared, key: Array
    ) -> tuple[Tried, Report]:
        space, genome = model.space, model.genome
        radices = _radices(space, genome)
        strides = jnp.cumprod(radices, 0)
        numbers, total = state.count + jnp.arange(self.lanes, dtype=strides.dtype), strides[-1, 0]
        # The half keeps a quotient that should be whole from rounding down.
        below, above = (jnp.floor((numbers[None] + 0.5) / s) for s in (strides / radices, strides))
        genes = genome.bounds(space)[0] + below - above * radices
        x, fun, residuals = model.evaluate(genome.decode(space, genes))
        scores, is_point = space.score(fun, residuals), numbers < total
        # A computed column is rounded, and so a row with large terms may miss its tolerance.
        noise = tuning.COMPUTED_ULPS * np.finfo(x.dtype).eps * jnp.max(abs(x) * model.steepest, 0)
        is_near = jnp.all(space.violations(residuals) <= space.tolerance + noise[None], 0)
        undecided = jnp.min(jnp.where(is_near & ~scores.feasible, scores.fun, jnp.inf))
        count = state.count + self.parts * self.lanes
        state = Tried(count, jnp.minimum(state.undecided, undecided))
        return state, shared.report(
            x,
            scores,
            is_point,
            evaluations=jnp.sum(is_point),
            finished=state.count >= total,
            work=model.work,
            bound=jnp.where(state.count >= total, state.undecided, -jnp.inf),
        )
