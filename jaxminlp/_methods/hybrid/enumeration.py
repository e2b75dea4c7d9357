"""The stage that tries every point of a finite space, and so proves what it finds."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.hybrid.genome import Genome
from jaxminlp._methods.hybrid.points import SearchModel
from jaxminlp._methods.hybrid.stage import Findings, Known
from jaxminlp._model.arrays import Array, namespace
from jaxminlp._presolve.space import Space


def _radices(space: Space, genome: Genome) -> Array:
    lower, upper = genome.bounds(space)
    xp = namespace(lower, upper)
    return xp.where(space.discrete | (lower == upper), upper - lower + 1, np.inf)


def point_count(space: Space, genome: Genome) -> float:
    """How many points there are to try, on the host; infinite if a real column is left."""
    with np.errstate(over="ignore"):
        return float(np.prod(_radices(space, genome), dtype=float))


@dataclass(frozen=True)
class Enumeration:
    """The state is the number of the next point, which the float type must hold exactly."""

    lanes: int

    def start(self, model: SearchModel, known: Known) -> Array:
        return jnp.zeros((), known.seeds.dtype)

    def step(
        self, model: SearchModel, state: Array, known: Known, key: Array
    ) -> tuple[Array, Findings]:
        space, genome = model.space, model.genome
        radices = _radices(space, genome)
        strides = jnp.cumprod(radices, 0)
        total = strides[-1, 0]
        numbers = state + jnp.arange(self.lanes, dtype=state.dtype)
        # The half keeps a quotient that should be whole from rounding down.
        below, above = (jnp.floor((numbers[None] + 0.5) / s) for s in (strides / radices, strides))
        genes = genome.bounds(space)[0] + below - above * radices
        x, fun, residuals = model.evaluate(genome.decode(space, genes))
        scores, is_point = space.score(fun, residuals), numbers < total
        findings = Findings(
            x, scores, is_point, jnp.sum(is_point), model.cost, state + self.lanes >= total
        )
        return state + self.lanes, findings
