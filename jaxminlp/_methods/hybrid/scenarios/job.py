"""One scenario as `run` searches it, and what the end of that search proves."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.hybrid import plan, tuning
from jaxminlp._methods.hybrid.turn import is_proved
from jaxminlp._methods.steps import Record
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.scaling import Scales, has_unknown_unit


class Limits(NamedTuple):
    evaluations: Array
    may_stall: Array


class Job(NamedTuple):
    flat: Flat
    scales: Scales
    first: Record
    starts: Array
    key: Array
    limits: Limits

    def certified(self, last: Record) -> Record:
        """With its own objective as the bound if it is proved, inf if no point is, or else -inf."""
        flat, model = self.flat, presolved(self.flat, by_class=False)
        holds = is_proved(model.space(flat, self.scales), last) & (flat.dtype == np.float64)
        holds &= plan.is_presolve_exact(model, flat) & ~plan.is_loose(flat)
        holds &= ~jnp.any(has_unknown_unit(flat)) & (last.score.excess < jnp.inf)
        holds &= ~((last.score.excess > 1) & (last.score.excess < tuning.CLEAR_MISS))
        proved = jnp.where(last.score.feasible, last.score.fun, jnp.inf)
        return last._replace(bound=jnp.where(holds, proved, -jnp.inf))
