"""What branching on each column has cost so far (Bénichou et al., 1971)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array

_SHORTEST_MOVE = 0.05  # a rate from a shorter one would be mostly the error of the local solves
# An untried direction counts as a tenth of a trial at twice the mean rate, so that it gets tried.
_PRIOR_COUNT, _PRIOR_RATE = 0.1, 2.0
_LEAST_GAIN = 1e-4  # of the mean, so that a free direction does not hide the other's cost


class Pseudocosts(NamedTuple):
    total: Array  # (2, n, trees): the rise of the objective for a unit move, down and then up
    count: Array

    @staticmethod
    def empty(size: int, dtype: np.dtype, trees: int = 1) -> "Pseudocosts":
        """For one tree that all lanes share, or for one in each lane."""
        return Pseudocosts(*np.zeros((2, 2, size, trees), dtype))

    def observed(self, column: Array, move: Array, rise: Array, counts: Array) -> "Pseudocosts":
        """Learn from (lanes,) children, whose ``column`` had to ``move`` by a signed amount."""
        counts &= (move != 0) & jnp.isfinite(rise)
        rate = jnp.where(counts, jnp.maximum(rise, 0) / jnp.maximum(abs(move), _SHORTEST_MOVE), 0)
        columns = jnp.where(jnp.stack([counts & (move < 0), counts & (move > 0)]), column[None], -1)
        seen = np.arange(self.total.shape[1])[None, :, None] == columns[:, None]
        news = [seen * rate[None, None], seen.astype(rate.dtype)]
        if self.total.shape[2] == 1:
            news = [jnp.sum(part, 2, keepdims=True) for part in news]
        return Pseudocosts(self.total + news[0], self.count + news[1])

    def scores(self, x: Array) -> Array:
        """The product rule of Achterberg (2007) for each entry of (n, lanes) fractional points."""
        mean = jnp.divide(*(jnp.sum(part, (0, 1), keepdims=True) for part in self))
        relative = self.total * jnp.where(mean > 0, 1 / mean, 0)
        down, up = (relative + _PRIOR_COUNT * _PRIOR_RATE) / (self.count + _PRIOR_COUNT)
        share = x - jnp.floor(x)
        return (down * share + _LEAST_GAIN) * (up * (1 - share) + _LEAST_GAIN)
