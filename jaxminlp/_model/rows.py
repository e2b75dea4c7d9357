"""Constraints as flat rows ``lower <= value <= upper``, and their names."""

import functools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxminlp._limits import MAX_ROWS, require_at_most
from jaxminlp._model.arrays import Array, namespace, path_name
from jaxminlp._model.blocks import Blocks, Leaf

NUMBERS = jax.Array | np.ndarray | np.generic | int | float


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Between:
    """A two-sided leaf. With ``relative``, a margin is divided by ``max(1, abs(limit))``."""

    lower: Any
    value: Any
    upper: Any
    relative: bool = field(default=False, metadata={"static": True})
    names: Sequence[str] | None = field(default=None, metadata={"static": True})


def between(lower: Any, value: Any, upper: Any) -> Between:
    """A two-sided constraint ``lower <= value <= upper``, as a leaf of ``inequalities``.

    It has one name and one signed multiplier, and results show ``value``. The limits may be
    arrays, infinite or None, equal, or functions of ``params`` and of the variables.
    """
    return _of_one_rank(Between(*map(_stacked, (lower, value, upper))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class When:
    """A leaf that binds only where its condition is 1. Its rows may be another such leaf."""

    condition: Any
    rows: Any


def when(condition: Any, rows: Any) -> Any:
    """Rows of ``inequalities`` or ``equalities`` that bind only where ``condition`` is 1.

    Args:
        condition: 0 or 1, or boolean, as ``on``, ``1 - on``, ``a * b`` or ``mode == 2``. It is
            broadcast against each leaf of the rows.
        rows: an array, a `between`, another `when`, or a pytree of these. They may be NaN where
            they are off; results then show 0, or the nearest value that a `between` allows.
    """
    if rows is None:
        raise TypeError("jm.when has None for its rows. Write jm.when(condition, rows).")
    condition = _stacked(condition)
    return jax.tree.map(lambda leaf: _of_one_rank(When(condition, leaf)), rows, is_leaf=is_row_leaf)


def is_row_leaf(node: Any) -> bool:
    """These count as leaves, and are pytrees only so that `jit` and `vmap` can return them."""
    return isinstance(node, Between | When)


def _stacked(part: Any) -> Any:
    is_list = isinstance(part, list | tuple) and not any(map(is_row_leaf, part))
    return namespace(part).asarray(part) if is_list else part


def _of_one_rank(leaf: Any) -> Any:
    """So that its parts still broadcast after `vmap` has given each a leading axis."""
    parts = jax.tree.leaves(leaf)
    if not all(isinstance(part, NUMBERS) for part in parts):
        return leaf  # for tracing to refuse, with the row's name
    try:
        rank = len(np.broadcast_shapes(*map(np.shape, parts)))
    except ValueError:
        return leaf

    def padded(part: Any) -> Any:
        missing = tuple(range(rank - np.ndim(part)))
        return namespace(part).expand_dims(part, missing) if missing else part

    return jax.tree.map(padded, leaf)


@dataclass(frozen=True, eq=False)
class RowBlock(Leaf):
    """The rows of one constraint leaf."""

    relative: bool = False
    limit_signs: tuple[int, ...] = ()  # -1 and 1 for the limits that have rows of their own


class Rows(Blocks[RowBlock]):
    """Where each constraint sits among the flat rows, for the pair (inequalities, equalities).

    A row's limits never depend on the variables. If those of a `between` do, its own row only shows
    the value, and each limit gets a *limit row*, ``value - limit``, after all the user's rows.

    Attributes:
        shown: how many rows the user sees.
        owners: for each row, the one of those that it belongs to, and whose name it has.
    """

    def __init__(self, treedef: Any, blocks: Sequence[RowBlock]) -> None:
        super().__init__(treedef, blocks)
        self.shown, pairs = self.size, zip(blocks, self.spans, strict=True)
        self._limit_rows = [(sign, span) for block, span in pairs for sign in block.limit_signs]
        self.size += sum(span.stop - span.start for _, span in self._limit_rows)
        require_at_most(self.size, "constraints", MAX_ROWS)
        self.owners = np.r_[(slice(self.shown), *(span for _, span in self._limit_rows))]
        sizes, relative = [b.size for b in blocks], np.array([b.relative for b in blocks], bool)
        self.relative = np.repeat(relative, sizes)[self.owners]
        self.has_relative = bool(self.relative.any())

    @functools.cached_property
    def names(self) -> list[str]:
        names = [name for block in self.blocks for name in block.all_labels()]
        return names + [names[i] for i in self.owners[self.shown :]]

    def summed(self, vector: Array) -> Array:
        """For the rows that are shown, with the entries of their limit rows added."""
        own, others, owners = vector[: self.shown], vector[self.shown :], self.owners[self.shown :]
        if not len(others):
            return vector
        if namespace(vector) is np:
            return own + np.bincount(owners, others, self.shown).astype(own.dtype)
        return own.at[owners].add(others)

    def limits_at(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The (2, shown) limits where the rows have some values."""
        limits, first = np.array([lower, upper])[:, : self.shown], self.shown
        for sign, span in self._limit_rows:
            own = slice(first, first := first + span.stop - span.start)
            limits[int(sign > 0), span] = rows[span] - rows[own]
        return limits

    def require_no_limit_rows(self, subject: str) -> None:
        if self.size > self.shown:
            raise ValueError(
                f"{subject} needs one number for each limit, but constraint "
                f"{self.names[self.shown]} is a jm.between whose limits depend on the variables or "
                "on a condition. Write it as two inequalities."
            )

    def join(self, tree: Any, roles: Any, default: float) -> Array:
        self.require_no_limit_rows("jaxminlp.lagrangian")
        return super().join(tree, roles, default)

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
        return each[self.owners]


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
