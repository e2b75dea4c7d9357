"""Where one chain may move."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._model.arrays import Array


class Region(NamedTuple):
    """A node's box as one chain sees it. Every field is (n,)."""

    lower: Array
    upper: Array
    span: Array  # the box's width, with a finite stand-in for an infinite side
    whole: Array  # the columns that this chain keeps at whole numbers
    categorical: Array

    @property
    def free(self) -> Array:
        return self.lower < self.upper

    @property
    def smooth(self) -> Array:
        """The columns in which a step can be as short as we like."""
        return self.free & ~self.whole

    def width(self, x: Array) -> Array:
        """The unit of a step at ``x``. It grows with ``x``, to cross an unbounded range."""
        return jnp.minimum(jnp.maximum(self.span, abs(x)), self.upper - self.lower)

    def project(self, x: Array) -> Array:
        return jnp.clip(jnp.where(self.whole, jnp.round(x) + 0.0, x), self.lower, self.upper)
