"""A pytree of named arrays laid end to end in one vector, as the variables and the rows are."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxminlp._model.arrays import Array, namespace


@dataclass(frozen=True, eq=False)
class Leaf:
    name: str
    shape: tuple[int, ...]
    labels: Sequence[str] | None  # of its elements, where a file names them

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def label(self, position: int) -> str:
        """The name of one element, such as ``flow[2, 0]``."""
        if self.labels is not None:
            return self.labels[position]
        index = ", ".join(map(str, np.unravel_index(position, self.shape)))
        return f"{self.name}[{index}]" if self.shape else self.name

    def all_labels(self) -> Iterable[str]:
        if self.labels is not None or not self.shape:
            return map(self.label, range(self.size))
        indices = itertools.product(*(map(str, range(length)) for length in self.shape))
        return (f"{self.name}[{', '.join(index)}]" for index in indices)


_Leaf = TypeVar("_Leaf", bound=Leaf)


class Blocks(Generic[_Leaf]):
    def __init__(self, treedef: Any, blocks: Sequence[_Leaf]) -> None:
        self.treedef, self.blocks = treedef, list(blocks)
        ends = list(itertools.accumulate((block.size for block in blocks), initial=0))
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1]

    @functools.cached_property
    def names(self) -> list[str]:
        """The name of each entry of the vector."""
        return [name for block in self.blocks for name in block.all_labels()]

    def split(self, vector: Array) -> Any:
        """The vector's entries in the structure and shapes of the pytree."""
        pairs = zip(self.blocks, self.spans, strict=True)
        return self.treedef.unflatten([vector[span].reshape(b.shape)[()] for b, span in pairs])

    def join(self, tree: Any, roles: Any, default: float) -> Array:
        """The inverse of `split`, where a number may stand for a subtree, and None for a default.

        ``roles`` is a prefix of the tree that names its parts in an error.
        """

        def spread(value: Any, like: Any) -> list[Array]:
            xp = namespace(value)
            value = xp.asarray(default if value is None else value, float)
            return [xp.broadcast_to(value, leaf.shape).ravel() for leaf in jax.tree.leaves(like)]

        def part(role: str, given: Any, like: Any) -> Any:
            try:
                return jax.tree.map(spread, given, like, is_leaf=lambda node: node is None)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{role} is {given!r}, which does not fit the problem. Give one number, or "
                    f"arrays of the shapes {jax.tree.map(np.shape, like)}."
                ) from None

        parts = jax.tree.leaves(jax.tree.map(part, roles, tree, self.split(np.zeros(self.size))))
        return namespace(parts).concatenate(parts) if parts else np.zeros(0)
