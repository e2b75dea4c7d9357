"""The paper's W and F: normalised inequalities come first, and equalities are a penalty."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.population import ALLOWANCE, Values
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, score_of


class Fitness(NamedTuple):
    """The parts of the ranking, kept apart because the penalty factor changes."""

    fun: Array
    broken: Array  # W, the sum of the normalised violations of inequalities
    unequal: Array  # the sum of the squared normalised residuals of equalities

    def ranked(self, factor: Array) -> Score:
        """F and W; with an allowance of zero, `better` on these is the paper's function."""
        return score_of(self.fun + factor * self.unequal, self.broken)


def fitness_of(flat: Flat, values: Values, row_sizes: Array) -> Fitness:
    """Extensions 3 and 4. A row that is within its tolerance adds nothing."""
    batch = range(1, values.margins.ndim)
    columns = flat.tolerance, row_sizes, flat.row_lower == flat.row_upper
    tolerance, size, equality = (jnp.expand_dims(column, batch) for column in columns)
    margins = jnp.where(values.margins > ALLOWANCE * tolerance, values.margins / size, 0)
    broken = jnp.where(equality, 0, margins).sum(axis=0)
    return Fitness(values.score.fun, broken, jnp.where(equality, margins**2, 0).sum(axis=0))


def spreads(samples: Array) -> Array:
    """How much each row of (m, k) samples varies, in place of its "largest coefficient".

    It is the median distance from the median, so that a few huge values do not flatten a row.
    """
    finite = jnp.where(jnp.isfinite(samples), samples, np.nan)
    distance = abs(finite - jnp.nanmedian(finite, axis=1, keepdims=True))
    typical, mean = jnp.nanmedian(distance, axis=1), jnp.nanmean(distance, axis=1)
    return jnp.where(typical > 0, typical, jnp.where(mean > 0, mean, 1))
