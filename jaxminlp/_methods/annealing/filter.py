"""The filter of Fletcher and Leyffer (2002): pairs of objective and violation, none dominated.

Here a `Score` holds the sum of the scaled violations as its excess, and zero if feasible.
"""

import jax.numpy as jnp

from jaxminlp._model.arrays import Array, select
from jaxminlp._model.ranking import Score

_ENVELOPE = 0.99  # a violation counts as smaller only below this share of another


def admits(entries: Score, tried: Score) -> Array:
    """Whether ``tried`` beats each of the (k,) entries, in objective or in violation."""
    return jnp.all((tried.fun < entries.fun) | (tried.excess < _ENVELOPE * entries.excess))


def entered(entries: Score, new: Score) -> Score:
    """The filter with ``new`` and without what it dominates; free slots are infinite.

    A full filter gives up its most violated entry, so the best feasible one stays.
    """
    dominated = (new.fun <= entries.fun) & (new.excess <= entries.excess)
    kept = select(dominated, Score(jnp.inf, jnp.inf), entries)
    return select(jnp.arange(len(kept.fun)) == jnp.argmax(kept.excess), new, kept)
