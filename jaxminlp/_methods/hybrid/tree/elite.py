"""The good solutions around which the tree stage searches.

A member retires once its neighbourhood has had its share of the search, and may not come back
for a while. The set so drifts out of an exhausted basin, as a tabu search over local optima.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array
from jaxminlp._model.ranking import Score, order

_SAME = 1e-6  # the relative gap in the objective within which two solutions count as one


class Elite(NamedTuple):
    x: Array  # (n, size), best first
    fun: Array  # (size,), infinite in an empty place
    uses: Array
    retired: Array  # the objectives of the members that left, latest first

    @staticmethod
    def empty(columns: int, size: int, dtype: np.dtype) -> "Elite":
        places = jnp.full(size, jnp.inf, dtype)
        retired = jnp.full(8 * size, jnp.inf, dtype)
        return Elite(jnp.zeros((columns, size), dtype), places, jnp.zeros(size, dtype), retired)

    def used(self, centres: Array, effort: Array) -> "Elite":
        """Charge each lane's effort to the member whose objective is that lane's centre."""
        charges = jnp.where(self.fun[:, None] == centres[None], effort[None], 0)
        return self._replace(uses=self.uses + jnp.sum(charges, 1, dtype=self.uses.dtype))

    def offered(self, x: Array, fun: Array, patience: Array) -> "Elite":
        """Take in (n, lanes) feasible points, where ``fun`` is finite; retire one worn member."""
        worn = (self.uses > patience) & (self.fun < jnp.inf)
        leaves = worn & (jnp.cumsum(worn) == 1)
        newest = jnp.min(jnp.where(leaves, self.fun, jnp.inf))
        retired = jnp.where(worn.any(), jnp.append(newest, self.retired[:-1]), self.retired)
        kept = jnp.where(leaves, jnp.inf, self.fun)

        is_earlier = np.tri(len(fun), k=-1, dtype=bool)
        is_repeat = jnp.any(_alike(fun, fun) & is_earlier, 1) | jnp.any(_alike(fun, retired), 1)
        fun = jnp.where(is_repeat, jnp.inf, fun)
        # A newcomer replaces its equal, which lets the search wander along a plateau.
        twins = _alike(fun, kept)
        uses = jnp.append(self.uses, jnp.max(jnp.where(twins, self.uses[None], 0), 1))
        merged = jnp.append(jnp.where(jnp.any(twins, 0), jnp.inf, kept), fun)
        chosen = order(Score(merged, jnp.zeros_like(merged)))[: len(kept)]
        return Elite(jnp.hstack([self.x, x])[:, chosen], merged[chosen], uses[chosen], retired)


def _alike(a: Array, b: Array) -> Array:
    return abs(a[:, None] - b[None]) <= _SAME * (abs(a[:, None]) + 1e-3)
