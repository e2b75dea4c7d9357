"""The good solutions around which the tree stage searches.

A member retires once its neighbourhood has had its share of the search, and may not come back
for a while. The set so drifts out of an exhausted basin, as a tabu search over local optima.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.hybrid import tuning
from jaxminlp._model.arrays import Array
from jaxminlp._model.ranking import ranks
from jaxminlp._presolve.space import Space


class Elite(NamedTuple):
    x: Array  # (n, size), best first
    fun: Array  # (size,), infinite in an empty place
    uses: Array
    retired: Array  # the objectives of the members that left, latest first

    @staticmethod
    def empty(columns: int, size: int, dtype: np.dtype) -> "Elite":
        places, retired = (np.full(k * size, np.inf, dtype) for k in (1, tuning.RETIRED_PER_MEMBER))
        return Elite(np.zeros((columns, size), dtype), places, np.zeros(size, dtype), retired)

    def used(self, centres: Array, effort: Array) -> "Elite":
        """Charge each lane's effort to the member whose objective is that lane's centre."""
        charges = jnp.where(self.fun[None] == centres[:, None], effort[:, None], 0)
        return self._replace(uses=self.uses + jnp.sum(charges, 0, dtype=self.uses.dtype))

    def offered(self, space: Space, x: Array, fun: Array, patience: Array) -> "Elite":
        """Take in (n, lanes) feasible points, where ``fun`` is finite; retire one worn member."""
        worn = (self.uses > patience) & (self.fun < jnp.inf)
        leaves = worn & (jnp.cumsum(worn) == 1)
        newest = jnp.min(jnp.where(leaves, self.fun, jnp.inf))
        retired = jnp.where(worn.any(), jnp.append(newest, self.retired[:-1]), self.retired)
        kept = jnp.where(leaves, jnp.inf, self.fun)

        def equals(others: Array) -> Array:
            """(others, lanes); never true for a lane without a point."""
            return (
                abs(others[:, None] - fun[None]) < tuning.SAME_OBJECTIVE * space.size_of(fun)[None]
            )

        is_earlier = np.tri(len(fun), k=-1, dtype=bool).T
        is_repeat = jnp.any(equals(fun) & is_earlier, 0) | jnp.any(equals(retired), 0)
        # A newcomer replaces its equal, which lets the search wander along a plateau.
        twins = equals(kept) & ~is_repeat[None]
        uses = jnp.append(self.uses, jnp.max(jnp.where(twins, self.uses[:, None], 0), 0))
        merged = jnp.append(
            jnp.where(jnp.any(twins, 1), jnp.inf, kept), jnp.where(is_repeat, jnp.inf, fun)
        )
        chosen = jnp.argmax(ranks(merged)[:, None] == np.arange(len(kept))[None], 0)
        is_member, size = (chosen < len(kept))[None], len(kept)
        points = jnp.where(is_member, self.x[:, chosen % size], x[:, jnp.maximum(chosen - size, 0)])
        return Elite(points, merged[chosen], uses[chosen], retired)
