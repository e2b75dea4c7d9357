"""What branching on each column has cost so far (Bénichou et al., 1971)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array


class Pseudocosts(NamedTuple):
    total: Array  # (2, n): the rise of the objective for a unit move, down and then up
    count: Array

    @staticmethod
    def empty(size: int, dtype: np.dtype) -> "Pseudocosts":
        return Pseudocosts(jnp.zeros((2, size), dtype), jnp.zeros((2, size), dtype))

    def observed(self, column: Array, move: Array, rise: Array, counts: Array) -> "Pseudocosts":
        """Learn from (lanes,) children, whose ``column`` had to ``move`` by a signed amount."""
        counts &= (move != 0) & jnp.isfinite(rise)
        rate = jnp.where(counts, jnp.maximum(rise, 0) / jnp.maximum(abs(move), 0.05), 0)
        is_column = jnp.arange(self.total.shape[1])[:, None] == column[None]
        seen = is_column[None] & jnp.stack([counts & (move < 0), counts & (move > 0)])[:, None]
        total = self.total + jnp.sum(jnp.where(seen, rate[None, None], 0), 2)
        return Pseudocosts(total, self.count + jnp.sum(seen, 2, dtype=total.dtype))

    def scores(self, x: Array) -> Array:
        """The product rule of Achterberg (2007) for each entry of (n, lanes) fractional points."""
        mean = (jnp.sum(self.total) + 1e-12) / (jnp.sum(self.count) + 1e-12)
        # An untried direction is taken to be dear, so that it gets tried.
        rate = (self.total + 0.2 * mean) / (self.count + 0.1) / mean
        share = x - jnp.floor(x)
        down, up = rate[0][:, None] * share, rate[1][:, None] * (1 - share)
        return (down + 1e-4) * (up + 1e-4)
