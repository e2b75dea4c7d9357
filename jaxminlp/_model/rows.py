"""Constraints as flat rows ``lower <= value <= upper``, and their names."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxminlp._limits import MAX_ROWS, require_at_most
from jaxminlp._model.arrays import path_name
from jaxminlp._model.blocks import Blocks, Leaf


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
class RowBlock(Leaf):
    """The rows of one constraint leaf."""

    relative: bool = False


class Rows(Blocks[RowBlock]):
    """Where each constraint sits among the flat rows, for the pair (inequalities, equalities)."""

    def __init__(self, treedef: Any, blocks: Sequence[RowBlock]) -> None:
        super().__init__(treedef, blocks)
        require_at_most(self.size, "constraints", MAX_ROWS)
        sizes = [block.size for block in blocks]
        self.relative = np.repeat(np.array([block.relative for block in blocks], bool), sizes)
        self.has_relative = bool(self.relative.any())

    def tolerances(self, tolerance: Any, default: float) -> np.ndarray:
        """The tolerance of each row, from one number or from numbers by constraint name."""
        if not isinstance(tolerance, Mapping):
            value = default if tolerance is None else tolerance
            return np.full(self.size, _positive(value, "tolerance", ()))
        each = np.full(self.size, default)
        rows_within, leaves_named = defaultdict(list), defaultdict(list)
        for row, name in enumerate(self.names):
            for end in re.finditer(r"[.[]|\Z", name):
                rows_within[name[: end.start()]].append(row)
        for i, block in enumerate(self.blocks):
            leaves_named[block.name].append(i)
        given = jax.tree.leaves_with_path(dict(tolerance), lambda node: not isinstance(node, dict))
        for path, value in given:
            # A key that is not a string has the kind of its constraint in front.
            spellings = [path_name(path, kind) for kind in ("inequalities", "equalities")]
            key = max(spellings, key=lambda key: bool(rows_within[key]))
            role, leaves, within = f"tolerance[{key!r}]", leaves_named[key], rows_within[key]
            if not leaves and not within:
                raise ValueError(
                    f"tolerance names {key!r}, which is not a constraint. Use one of "
                    f"{[block.name for block in self.blocks]}."
                )
            if not leaves or np.ndim(value) == 0:
                each[within] = _positive(value, role, ())
            for i in leaves:
                each[self.spans[i]] = _positive(value, role, self.blocks[i].shape).ravel()
        return each


def _positive(value: Any, role: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not ((array > 0) & (array < np.inf)).all():
        raise ValueError(
            f"{role} is {value!r}, but must be a positive, finite number that is not traced, such "
            "as 1e-6. To set rows apart, give a dict of such numbers by constraint name."
        )
    return array
