"""The unit of the tree stage's work: a box, and a point in it to solve from."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._model.arrays import Array, stored
from jaxminlp._presolve.space import Space

REVISIT = -1.0  # in place of a column: the node's relaxation was whole, and that point was tried
_SCALARS = 4  # fields that have one number for each node


class Nodes(NamedTuple):
    """One node for each lane, in index coordinates. Every field is a float, so that they pack."""

    lower: Array  # (n, lanes)
    upper: Array
    x: Array
    bound: Array  # (lanes,) the parent's objective
    column: Array  # the one that was branched on, or REVISIT
    move: Array  # how far that column had to go, signed; zero if it teaches nothing
    barrier: Array  # for the local solve to start with

    @property
    def is_root(self) -> Array:
        """No ancestor has been solved."""
        return self.bound == -jnp.inf

    def open_columns(self, space: Space) -> Array:
        """(n, lanes) mask of the discrete columns that are not yet fixed."""
        return space.discrete & (self.lower < self.upper)

    def packed(self) -> Array:
        """(lanes, `packed_size`), for one scatter or gather to move."""
        return stored(jnp.vstack(stored(self))).T

    @staticmethod
    def packed_size(n: int) -> int:
        return 3 * n + _SCALARS

    @staticmethod
    def unpacked(rows: Array) -> "Nodes":
        fields = stored(stored(rows).T)
        return Nodes(*jnp.split(fields[:-_SCALARS], 3), *fields[-_SCALARS:])


def roots(lower: Array, upper: Array, x: Array, barrier: Array) -> Nodes:
    """Nodes without a parent."""
    lower, upper = (jnp.broadcast_to(end, x.shape) for end in (lower, upper))
    zero = jnp.zeros(x.shape[1], x.dtype)
    return Nodes(lower, upper, x, zero - jnp.inf, zero, zero, zero + barrier)


def fixed_at(space: Space, lower: Array, upper: Array, x: Array, barrier: Array) -> Nodes:
    """Leaves: the discrete columns are held at ``x``."""
    lower, upper = (jnp.where(space.discrete, x, end) for end in (lower, upper))
    return roots(lower, upper, x, barrier)
