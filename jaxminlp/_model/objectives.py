"""An objective that returns several numbers, for `pareto`."""

from typing import Any

import jax
import numpy as np

from jaxminlp._model.arrays import Array, namespace, path_name
from jaxminlp._model.blocks import Blocks, Leaf
from jaxminlp._model.returns import scalar_of
from jaxminlp._model.rows import is_row_leaf

MOST_OBJECTIVES = 4  # beyond these nearly every point is non-dominated


class Objectives(Blocks[Leaf]):
    """Where each of several objectives sits in their vector."""

    def __init__(self, value: Any) -> None:
        leaves, treedef = jax.tree.flatten_with_path(value, is_row_leaf)
        blocks = [Leaf(path_name(path, "fun"), np.shape(leaf), None) for path, leaf in leaves]
        super().__init__(treedef, blocks)
        self._is_array, self._type = jax.tree_util.treedef_is_leaf(treedef), type(value).__name__

    def refusal(self) -> Exception:
        """For whatever takes one objective."""
        kind = ValueError if self._is_array else TypeError
        returned = f"shape {self.blocks[0].shape}" if self._is_array else self._type
        choice = f"Use jm.pareto(problem), from Python, to trade off these {self.size} objectives"
        if self.size > MOST_OBJECTIVES:
            choice = (
                f"jm.pareto takes 2 to {MOST_OBJECTIVES} objectives, not {self.size}. "
                "Turn some into constraints"
            )
        return kind(
            f"The objective returns {returned}, but must return one scalar. {choice}, or add "
            "them up, with jnp.sum for example."
        )


def objectives_of(value: Any, dtype: np.dtype) -> tuple[Array, Objectives | None]:
    """What the objective returned, as a scalar; or as a vector, with its structure."""
    objectives = Objectives(value)
    if objectives.size < 2:
        return scalar_of(value, dtype), None
    if objectives.size > MOST_OBJECTIVES:
        raise objectives.refusal()
    parts = [
        scalar_of(leaf.ravel()[i] if np.ndim(leaf) else leaf, dtype)
        for leaf in jax.tree.leaves(value, is_row_leaf)
        for i in range(np.size(leaf))
    ]
    return namespace(parts).stack(parts), objectives
