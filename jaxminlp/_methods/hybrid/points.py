"""Evaluate batches of points for the stages that use no derivatives."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.hybrid.genome import Genome
from jaxminlp._model.arrays import Array
from jaxminlp._presolve.oracle import Evaluator
from jaxminlp._presolve.space import Space


class SearchModel(NamedTuple):
    space: Space
    evaluator: Evaluator
    genome: Genome
    cost: Array  # estimated microseconds to evaluate a batch

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """The points with their dependent columns computed, their objective and residuals."""
        space = self.space
        lower, upper = space.natural(space.lower), space.natural(space.upper)
        done, fun, residuals = self.evaluator.evaluate(space.natural(x), lower, upper)
        is_plain = (space.offset == 0) & (space.spacing == 1)
        if space.table is not None:
            is_plain &= jnp.isnan(space.table[:, :1])
        return jnp.where(is_plain, done, x), fun, residuals
