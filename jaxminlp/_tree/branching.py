"""Where and how to split a node. Points and bounds are in index coordinates, columns first."""

import jax.numpy as jnp

from jaxminlp._model.arrays import Array


def fractionality(x: Array, discrete: Array) -> Array:
    """The distance of each discrete column from a whole number; zero for the others."""
    return jnp.where(discrete, jnp.abs(x - jnp.round(x)), 0)


def split(
    lower: Array, upper: Array, x: Array, column: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The bounds of the children below and above ``x`` in one column.

    Both are non-empty if the column has two values or more, even where ``x`` is whole.
    Arrays are (n,) with a scalar column, or (n, lanes) with a column for each lane.
    """
    rows = jnp.arange(len(x)).reshape((-1,) + (1,) * (x.ndim - 1))
    chosen = rows == jnp.expand_dims(column, 0)
    cut = jnp.clip(jnp.floor(x), lower, upper - 1)
    return (lower, jnp.where(chosen, cut, upper)), (jnp.where(chosen, cut + 1, lower), upper)
