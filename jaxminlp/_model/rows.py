"""Constraints as flat rows ``lower <= value <= upper``, and their names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxminlp._model.arrays import Array, path_name
from jaxminlp._model.variables import element_name


@dataclass(frozen=True, eq=False)
class Between:
    """A two-sided leaf. With ``relative``, a margin is divided by ``max(1, abs(limit))``."""

    lower: Any
    value: Any
    upper: Any
    relative: bool = False
    names: Sequence[str] | None = None


def between(lower: Any, value: Any, upper: Any) -> Between:
    """A two-sided constraint ``lower <= value <= upper``, as a leaf of ``inequalities``.

    It has one name and one signed multiplier, and results show ``value``. The limits may be
    arrays, infinite or None, equal, or functions of ``params``, but not of the variables.
    """
    return Between(lower, value, upper)


@dataclass(frozen=True, eq=False)
class RowBlock:
    """The rows of one constraint leaf."""

    name: str
    shape: tuple[int, ...]
    relative: bool = False
    labels: Sequence[str] | None = None

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


class Rows:
    """Where each constraint sits among the flat rows: inequalities first, then equalities."""

    def __init__(self, treedef: Any, blocks: Sequence[RowBlock]) -> None:
        self.treedef = treedef  # of the pair (inequalities, equalities)
        self.blocks = list(blocks)
        sizes = [block.size for block in blocks]
        ends = np.cumsum(sizes, dtype=int)
        self.spans = [slice(int(e) - size, int(e)) for size, e in zip(sizes, ends, strict=True)]
        self.size = sum(sizes)
        self.relative = np.repeat(np.array([block.relative for block in blocks], bool), sizes)

    @property
    def names(self) -> list[str]:
        """The name of each row."""
        return [
            element_name(block.name, block.shape, i) if block.labels is None else block.labels[i]
            for block in self.blocks
            for i in range(block.size)
        ]

    def unflatten(self, rows: Array) -> tuple[Any, Any]:
        """One number a row, as the pair of the user's inequalities and equalities."""
        pairs = zip(self.blocks, self.spans, strict=True)
        return self.treedef.unflatten([rows[span].reshape(b.shape)[()] for b, span in pairs])

    def tolerances(self, tolerance: Any, default: float) -> np.ndarray:
        """The tolerance of each row, from one number or from numbers by constraint name."""
        if not isinstance(tolerance, Mapping):
            value = default if tolerance is None else tolerance
            return np.full(self.size, _positive(value, "tolerance", ()))
        each = np.full(self.size, default)
        names = self.names
        for path, value in jax.tree.leaves_with_path(dict(tolerance), is_leaf=_is_not_dict):
            # A key that is not a string has the kind of its constraint in front.
            spellings = [path_name(path, kind) for kind in ("inequalities", "equalities")]
            key = max(spellings, key=lambda key: any(_is_within(name, key) for name in names))
            role = f"tolerance[{key!r}]"
            leaves = [i for i, block in enumerate(self.blocks) if block.name == key]
            within = [_is_within(name, key) for name in names]
            if not leaves and not any(within):
                raise ValueError(
                    f"tolerance names {key!r}, which is not a constraint. Use one of "
                    f"{[block.name for block in self.blocks]}."
                )
            if not leaves or np.ndim(value) == 0:
                each[within] = _positive(value, role, ())
            for i in leaves:
                each[self.spans[i]] = _positive(value, role, self.blocks[i].shape).ravel()
        return each


def _is_not_dict(node: Any) -> bool:
    return not isinstance(node, dict)


def _is_within(name: str, key: str) -> bool:
    return name == key or name.startswith((f"{key}.", f"{key}["))


def _positive(value: Any, role: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.all((array > 0) & np.isfinite(array)):
        raise ValueError(
            f"{role} is {value!r}, but must be a positive, finite number that is not traced, such "
            "as 1e-6. To set rows apart, give a dict of such numbers by constraint name."
        )
    return array
