"""The map between a user's pytree of variables and one flat vector.

Flat vectors come in two coordinates. In *index* coordinates every discrete variable is an
integer, so a member of a value set is its rank. In *natural* coordinates that member is its
value, so relaxations stay as smooth as the model. A catalogue is a row number in both.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxminlp._limits import MAX_VARIABLES, require_at_most
from jaxminlp._model.arrays import Array, namespace, path_name
from jaxminlp._model.blocks import Blocks
from jaxminlp._model.permutations import Permutations
from jaxminlp._model.semicontinuous import Switches
from jaxminlp._model.variables import Block, Variable

_COMPARE_ALL = 32  # up to this many values, comparing with all beats a binary search in XLA
_ROW_MATCH = 1e-6  # relative; a catalogue's row is still itself after rounding to float32


class Layout(Blocks[Block]):
    """Where each variable sits in the flat vector, and of what kind each column is."""

    def __init__(self, variables: Any) -> None:
        leaves, treedef = jax.tree.flatten_with_path(variables)
        super().__init__(treedef, [_block_of(path_name(path, "x"), leaf) for path, leaf in leaves])
        if self.size == 0:
            raise ValueError("The problem has no variables. Declare one, such as jm.Real(0, 1).")
        lower = self._gather(block.lower for block in self.blocks)
        upper = self._gather(block.upper for block in self.blocks)
        self.switches = Switches(lower, upper, self._gather(b.may_be_zero for b in self.blocks))
        self.size += self.switches.count
        require_at_most(self.size, "variables", MAX_VARIABLES)
        self.lower, self.upper = self.switches.appended(lower, 0), self.switches.appended(upper, 1)
        self.discrete = self._each(lambda block: block.discrete, True)
        self.categorical = self._each(lambda block: block.categorical, False)
        self.relaxable = self._each(lambda block: block.relax, True) | ~self.discrete
        self.start = self._each(lambda b: np.nan if b.start is None else b.start, np.nan)
        self.in_value_set = self._each(lambda block: block.values is not None, False)
        self.has_value_sets = bool(self.in_value_set.any())
        own = [(b.name, s) for b, s in zip(self.blocks, self.spans, strict=True) if b.permutation]
        self.permutations = Permutations(own, self.size)

    @functools.cached_property
    def names(self) -> list[str]:
        """The name of each column. A switch has that of its value."""
        names = [name for block in self.blocks for name in block.all_labels()]
        return names + [names[j] for j in self.switches.columns]

    def _each(self, of_block: Callable[[Block], Any], of_switch: float | bool) -> np.ndarray:
        return self.switches.appended(self._gather(map(of_block, self.blocks)), of_switch)

    def _gather(self, parts: Iterator[Any]) -> np.ndarray:
        pairs = zip(parts, self.blocks, strict=True)
        return np.concatenate([np.broadcast_to(part, b.shape).ravel() for part, b in pairs])

    def point_count(self, lower: np.ndarray, upper: np.ndarray) -> float:
        """Infinite if a real column is free. An entry of a permutation counts as fixed or free."""
        values = np.where(self.discrete | (lower >= upper), upper - lower + 1, np.inf)
        for span in self.permutations.spans:
            values[span] = np.where(values[span] > 1, np.cumsum(values[span] > 1), 1)
        return math.prod(values.tolist())

    def to_natural(self, x: Array) -> Array:
        """Index coordinates to natural ones, along the first axis."""
        return self._through_value_sets(x, _value_at)

    def to_index(self, x: Array) -> Array:
        """Natural coordinates to index ones, along the first axis."""
        return self._through_value_sets(x, _rank_of)

    def _through_value_sets(self, x: Array, convert: Any) -> Array:
        if not self.has_value_sets:
            return x
        parts = [
            x[span] if block.values is None else convert(block.values, x[span])
            for block, span in zip(self.blocks, self.spans, strict=True)
        ]
        end = self.spans[-1].stop
        return namespace(x).concatenate(parts + [x[end:]] * (len(x) > end))

    def unflatten(self, x: Array, *, int_categories: bool = True) -> Any:
        """The user's pytree for a natural vector, as the model's functions receive it."""

        def leaf(block: Block, part: Array) -> Any:
            if block.catalogue is not None:
                return jax.tree.map(lambda column: _value_at(column, part)[()], block.catalogue)
            is_index = block.categorical and int_categories
            return (part.round().astype(int) if is_index else part)[()]

        pairs = zip(self.blocks, (self.switches.values(x, s) for s in self.spans), strict=True)
        return self.treedef.unflatten([leaf(b, part.reshape(b.shape)) for b, part in pairs])

    def join(self, tree: Any, roles: Any, default: float) -> Array:
        joined = super().join(tree, roles, default)
        return namespace(joined).append(joined, np.full(self.switches.count, default))

    def flatten(
        self, point: Any, role: str, *, partial: bool = False, exact_rows: bool = False
    ) -> Array:
        """The natural vector of a user's point; NaN where a partial one leaves a variable out.

        Args:
            point: a pytree in the structure of the variables.
            role: what to call the point in an error, such as ``"x0"``.
            partial: allow missing dict keys, ``None`` leaves and scalars for whole arrays.
            exact_rows: refuse a row that its catalogue lacks, instead of taking the nearest.
        """
        template = self.treedef.unflatten(self.blocks)
        given = dict(_match(template, point, role, partial))
        xp = namespace(point)
        parts = []
        for block in self.blocks:
            value = given.get(block)
            if value is None and partial:
                parts.append(xp.full(block.size, np.nan))
            elif block.catalogue is None:
                parts.append(_shaped(block, value, role, partial, xp))
            else:
                parts.append(_nearest_row(block, value, role, partial, exact_rows, xp))
        return self.switches.split(xp.concatenate(parts))


def _block_of(name: str, leaf: Any) -> Block:
    if not isinstance(leaf, Variable):
        raise TypeError(
            f"variables holds {leaf!r} at {name}, which is not a variable. Use jm.Real(lower, "
            "upper), jm.Integer(...), jm.Binary(), jm.Discrete(values), jm.Categorical(count), "
            "jm.SemiContinuous(lower, upper) or jm.Permutation(count); constants belong in params."
        )
    return leaf._block(name)


def _value_at(values: np.ndarray, rank: Array) -> Array:
    """Linear interpolation in a table, exact at whole ranks."""
    xp = namespace(rank)
    table = xp.asarray(values, rank.dtype)
    below = xp.fmin(xp.fmax(xp.floor(rank), 0), max(len(values) - 2, 0))  # 0 for NaN
    left = below.astype(np.int32)
    share = rank - below
    return (1 - share) * table[left] + share * table[xp.minimum(left + 1, len(values) - 1)]


def _rank_of(values: np.ndarray, value: Array) -> Array:
    """The inverse of `_value_at`; beyond the ends it goes on in the same direction."""
    xp = namespace(value)
    table = xp.asarray(values, value.dtype)
    if len(values) == 1:
        return value - table[0]
    options = {"method": "compare_all"} if xp is not np and len(values) <= _COMPARE_ALL else {}
    left = xp.clip(xp.searchsorted(table, value, side="right", **options) - 1, 0, len(values) - 2)
    return left.astype(value.dtype) + (value - table[left]) / (table[left + 1] - table[left])


def _match(template: Any, point: Any, role: str, partial: bool) -> Iterator[tuple[Block, Any]]:
    """Pair each variable with the part of the point that stands in its place."""
    blocks = jax.tree.leaves(template)
    if not blocks or (point is None and partial):
        return
    if isinstance(template, Block):
        yield template, point
        return
    if isinstance(template, dict) and isinstance(point, dict):
        unknown = [key for key in point if key not in template]
        missing = [key for key in template if key not in point and not partial]
        if unknown or missing:
            fault = f"names {unknown}, which are not variables" if unknown else f"lacks {missing}"
            raise ValueError(f"{role} {fault}. Use the keys {list(template)}.")
        pairs = [(template[key], point[key]) for key in point]
    else:
        wanted, given = _children(template), _children(point)
        both_sequences = isinstance(template, list | tuple) and isinstance(point, list | tuple)
        if len(wanted) != len(given) or not (both_sequences or type(template) is type(point)):
            raise ValueError(
                f"{role} holds a {type(point).__name__} where the variables have a "
                f"{type(template).__name__} of {[block.name for block in blocks]}. "
                f"Give {role} the structure of the variables."
            )
        pairs = list(zip(wanted, given, strict=True))
    for child, value in pairs:
        yield from _match(child, value, role, partial)


def _children(node: Any) -> list[Any]:
    return jax.tree.leaves(node, is_leaf=lambda child: child is not node)


def _shaped(block: Block, value: Any, role: str, partial: bool, xp: Any) -> Array:
    try:
        if value is None:
            raise TypeError
        array = xp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{role} holds {value!r} for {block.name}. Give numbers of shape {block.shape}."
        ) from None
    if array.shape != block.shape and not (partial and array.ndim == 0):
        raise ValueError(
            f"{role} has shape {array.shape} for variable {block.name}, whose shape is "
            f"{block.shape}. Give one value for each element."
        )
    return xp.broadcast_to(array, block.shape).ravel()


def _nearest_row(block: Block, row: Any, role: str, partial: bool, exact: bool, xp: Any) -> Array:
    columns, structure = jax.tree.flatten(block.catalogue)
    try:
        entries = structure.flatten_up_to(row)
    except ValueError:
        raise ValueError(
            f"{role} holds {row!r} for variable {block.name}, which is a catalogue. Give a row "
            f"with all its columns, such as {jax.tree.map(lambda c: float(c[0]), block.catalogue)}."
        ) from None
    pairs = [
        (c, _shaped(block, e, role, partial, xp)) for c, e in zip(columns, entries, strict=True)
    ]
    distance: Array = 0.0
    for column, value in pairs:
        gap = xp.clip(value, column.min(), column.max())[:, None] - column[None, :]
        distance = distance + (gap / (np.ptp(column) or 1.0)) ** 2
    nearest, missing = xp.argmin(distance, axis=1), xp.isnan(distance[:, 0])
    if exact and xp is np and not missing.any():
        for column, value in pairs:
            if not np.all(np.isclose(value, column[nearest], _ROW_MATCH, 0) | np.isinf(value)):
                raise ValueError(
                    f"{role} holds {row!r} for variable {block.name}, which is not a row of its "
                    "catalogue. Give the first or last row that is allowed."
                )
    return xp.where(missing, np.nan, nearest.astype(float))
