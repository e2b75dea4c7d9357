"""Nodes of the spatial tree, and the pool of those that are open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxminlp._relaxation.rounding import Array
from jaxminlp._tree.spatial import tuning


class Nodes(NamedTuple):
    """Each array has a lane for each node on its last axis."""

    lower: Array  # (n, k), over the lifted columns
    upper: Array
    points: Array  # of its tangents
    basis: Array
    bound: Array  # (k,) safe
    amount: Array  # of the branch that made it, as in `Splits`
    branch: Array  # that one's entry in the pseudo-costs; -1 if it has nothing more to teach
    depth: Array
    refinements: Array  # solves since its last branch
    guesses: Array  # branches above it that were made without a clue

    @classmethod
    def root(cls, lower: Array, upper: Array, points: Array, rows: int) -> "Nodes":
        basis, numbers = np.zeros((len(lower) + rows, 1), np.int8), np.array([[-np.inf], [0]])
        return cls(
            lower, upper, points, basis, *numbers, *np.array([[-1], [0], [0], [0]], np.int32)
        )

    @classmethod
    def joined(cls, parts: Sequence["Nodes"]) -> "Nodes":
        return cls(*(np.concatenate(field, -1) for field in zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.bound)

    def gaps(self, cutoff: float) -> Array:
        """What gains of the bounds are measured against."""
        sizes = np.where(np.isinf(self.bound) | (self.bound == 0), 1, abs(self.bound))
        return np.where(cutoff - self.bound < np.inf, cutoff - self.bound, sizes)

    def lanes(self, which: Array) -> "Nodes":
        """A copy of some."""
        return Nodes(*(field[..., which] for field in self))


class NodePool:
    """Best first, until it has outgrown its memory; then deepest first. No node is ever dropped."""

    def __init__(self, first: Nodes) -> None:
        self._slots = Nodes(*(field.T.copy() for field in first))  # a row for each
        self._order = np.arange(first.size)  # the open slots, oldest first
        self._most = tuning.POOL_BYTES / sum(f.itemsize * np.prod(f.shape[:-1]) for f in first)

    def __len__(self) -> int:
        return len(self._order)

    @property
    def nodes(self) -> Nodes:
        return self._at(self._order)

    @property
    def bounds(self) -> Array:
        return self._slots.bound[self._order]

    @property
    def depths(self) -> Array:
        return self._slots.depth[self._order]

    def _at(self, slots: Array) -> Nodes:
        return Nodes(*(np.ascontiguousarray(field[slots].T) for field in self._slots))

    def push(self, nodes: Nodes) -> None:
        size, wanted = len(self._slots.bound), len(self) + nodes.size
        if wanted > size:
            size = 2 * wanted
            self._slots = Nodes(*(np.resize(f, (size, *f.shape[1:])) for f in self._slots))
        free = np.flatnonzero(np.bincount(self._order, minlength=size) == 0)[: nodes.size]
        for field, new in zip(self._slots, nodes, strict=True):
            field[free] = new.T
        self._order = np.append(self._order, free)

    def prune(self, cutoff: float) -> None:
        self._order = self._order[self.bounds < cutoff]

    def pop(self, count: int, deep: int) -> Nodes:
        """So many nodes, of which ``deep`` are the newest."""
        is_taken = np.arange(len(self))[::-1] < (count if len(self) > self._most else deep)
        if wanted := max(min(count, len(self)) - is_taken.sum(), 0):
            keys = np.where(is_taken, np.inf, self.bounds)
            tied = np.flatnonzero(keys <= np.partition(keys, wanted - 1)[wanted - 1])
            is_taken[tied[np.argsort(keys[tied], kind="stable")[:wanted]]] = True
        slots, self._order = self._order[is_taken], self._order[~is_taken]
        return self._at(slots)
