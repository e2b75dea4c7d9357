"""The kinds of variable, each of which checks itself and yields a block of flat columns."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxminlp._limits import MAX_VARIABLES, require_at_most
from jaxminlp._model.arrays import is_traced
from jaxminlp._model.blocks import Leaf

Shape = int | Sequence[int] | None


@dataclass(frozen=True, eq=False)
class Block(Leaf):
    """The columns of one variable. A value set or catalogue is a column of row numbers."""

    lower: np.ndarray
    upper: np.ndarray
    discrete: np.ndarray | bool = False
    relax: bool = True
    categorical: bool = False
    values: np.ndarray | None = None  # ascending
    catalogue: Any = None  # a pytree of equal-length columns
    start: np.ndarray | None = None
    permutation: bool = False
    may_be_zero: bool = False  # besides lying within its bounds


class Variable(ABC):
    """A leaf of a problem's ``variables``. It is checked when the problem gives it a name."""

    @abstractmethod
    def _block(self, name: str) -> Block: ...


@dataclass(frozen=True, eq=False)
class Real(Variable):
    """A continuous variable. Bounds are inclusive, and may be arrays or infinite."""

    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    _: KW_ONLY
    shape: Shape = None

    def _block(self, name: str) -> Block:
        return _block(name, self.lower, self.upper, self.shape)


@dataclass(frozen=True, eq=False)
class SemiContinuous(Variable):
    """A float that is exactly 0 or lies in ``[lower, upper]``. Bounds may be arrays or infinite."""

    lower: ArrayLike
    upper: ArrayLike
    _: KW_ONLY
    shape: Shape = None

    def _block(self, name: str) -> Block:
        return _block(name, self.lower, self.upper, self.shape, may_be_zero=True)


@dataclass(frozen=True, eq=False)
class Integer(Variable):
    """An integer, given to the model as a float; with ``relax=False`` never a fractional one."""

    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    _: KW_ONLY
    shape: Shape = None
    relax: bool = True

    def _block(self, name: str) -> Block:
        return _block(name, self.lower, self.upper, self.shape, discrete=True, relax=self.relax)


@dataclass(frozen=True, eq=False, kw_only=True)
class Binary(Variable):
    """A variable that is 0.0 or 1.0; with ``relax=False`` never anything between."""

    shape: Shape = None
    relax: bool = True

    def _block(self, name: str) -> Block:
        return _block(name, 0, 1, self.shape, discrete=True, relax=self.relax)


@dataclass(frozen=True, eq=False)
class Discrete(Variable):
    """One of a set of numbers, or one row of a catalogue (a dict of equal-length columns).

    Relaxations interpolate between neighbouring rows of a catalogue, so list them by size.
    """

    values: Any
    _: KW_ONLY
    shape: Shape = None
    relax: bool = True

    def _block(self, name: str) -> Block:
        values = catalogue = None
        if isinstance(self.values, dict) or hasattr(self.values, "_fields"):
            catalogue = _catalogue(name, self.values)
            count = len(jax.tree.leaves(catalogue)[0])
        else:
            values = np.unique(_column(name, self.values))
            count = len(values)
        table = {"values": values, "catalogue": catalogue}
        return _block(name, 0, count - 1, self.shape, discrete=True, relax=self.relax, **table)


@dataclass(frozen=True, eq=False)
class Categorical(Variable):
    """An int in ``range(count)``, fit to index a ``jnp`` table. No order is assumed."""

    count: int
    _: KW_ONLY
    shape: Shape = None

    def _block(self, name: str) -> Block:
        if not isinstance(self.count, numbers.Integral) or self.count < 1:
            raise ValueError(
                f"Variable {name} is Categorical({self.count!r}), but the count must be a whole "
                "number of 1 or more. Give the number of categories, and index a jnp table with it."
            )
        last = self.count - 1
        return _block(name, 0, last, self.shape, discrete=True, relax=False, categorical=True)


@dataclass(frozen=True, eq=False)
class Permutation(Variable):
    """An int array that holds each of ``range(count)`` once, fit to index a ``jnp`` table."""

    count: int

    def _block(self, name: str) -> Block:
        if not isinstance(self.count, numbers.Integral) or self.count < 1:
            raise ValueError(
                f"Variable {name} is Permutation({self.count!r}), but the count must be a whole "
                "number of 1 or more. Give the number of items, and index a jnp table of them."
            )
        kind = {"discrete": True, "relax": False, "categorical": True, "permutation": True}
        return _block(name, 0, self.count - 1, int(self.count), **kind)


@dataclass(frozen=True, eq=False)
class Columns(Variable):
    """One vector of mixed real and integer columns, as files and SciPy's form describe them."""

    lower: ArrayLike
    upper: ArrayLike
    integer: ArrayLike
    names: Sequence[str] | None = None
    start: ArrayLike | None = None  # NaN where there is none
    relax: bool = True

    def _block(self, name: str) -> Block:
        start = None if self.start is None else np.asarray(self.start, float)
        kind = {"discrete": np.asarray(self.integer, bool), "relax": self.relax, "start": start}
        return _block(name, self.lower, self.upper, None, self.names, **kind)


def _numbers(name: str, role: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise TypeError(
            f"Variable {name} has traced {role}, but a declaration must be constant. Declare wide "
            "bounds and tighten them with problem.with_bounds, or move the data into params."
        )
    try:
        if value is None:
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"Variable {name} has {role} {value!r}, but numbers are needed. Use inf for a missing "
            "bound, and Categorical for choices that are not numbers."
        ) from None


def _block(
    name: str, lower: Any, upper: Any, shape: Shape, labels: Any = None, **kind: Any
) -> Block:
    """The columns of a variable. An empty range is refused, and integer bounds round inward."""
    lower, upper = _numbers(name, "bounds", lower), _numbers(name, "bounds", upper)
    try:
        full: Any = np.broadcast_shapes(lower.shape, upper.shape) if shape is None else shape
        lower, upper = np.broadcast_to(lower, full), np.broadcast_to(upper, full)
    except (TypeError, ValueError):
        raise ValueError(
            f"Variable {name} has bounds of shapes {lower.shape} and {upper.shape} and "
            f"shape={shape!r}, which do not fit together. Give scalar bounds, or arrays of "
            "the variable's shape."
        ) from None
    require_at_most(lower.size, f"variables in {name}", MAX_VARIABLES)  # before any is stored
    block = Block(name, lower.shape, labels, lower.copy(), upper.copy(), **kind)
    np.ceil(lower, out=block.lower, where=block.discrete)
    np.floor(upper, out=block.upper, where=block.discrete)
    np.add(block.lower, 0.0, out=block.lower)  # the ceiling of -0.5 is -0.0
    faults = [
        (np.isnan(lower) | np.isnan(upper), "include NaN. Use -inf or inf for a missing bound"),
        (lower > upper, "are crossed: the lower exceeds the upper. Swap them"),
        ((lower == np.inf) | (upper == -np.inf), "hold no finite number. Widen them"),
        (block.lower > block.upper, "hold no integer. Widen them, or make the variable Real"),
    ]
    for mask, cause in faults:
        if np.any(mask):
            i = int(np.argmax(mask))
            raise ValueError(
                f"The bounds [{lower.flat[i]:g}, {upper.flat[i]:g}] of variable "
                f"{block.label(i)} {cause}."
            )
    return block


def _column(name: str, values: Any) -> np.ndarray:
    column = _numbers(
        name, "values", list(values) if isinstance(values, set | frozenset) else values
    )
    if column.ndim != 1:
        raise ValueError(
            f"Variable {name} has values of shape {column.shape}, but a flat list is needed. "
            "Give a catalogue as a dict of columns, and an array of choices with shape=."
        )
    if column.size == 0:
        raise ValueError(f"Variable {name} has an empty value set. Give at least one value.")
    if not np.isfinite(column).all():
        raise ValueError(f"Variable {name} has a NaN or infinite value in its set. Remove it.")
    return column


def _catalogue(name: str, columns: Any) -> Any:
    def is_column(node: Any) -> bool:
        return not isinstance(node, dict) and not hasattr(node, "_fields")

    catalogue = jax.tree.map_with_path(
        lambda path, column: _column(name + jax.tree_util.keystr(path), column),
        columns,
        is_leaf=is_column,
    )
    lengths = jax.tree.map(len, catalogue)
    if not jax.tree.leaves(lengths):
        raise ValueError(f"Variable {name} has an empty catalogue. Give at least one column.")
    if len(set(jax.tree.leaves(lengths))) > 1:
        raise ValueError(
            f"The catalogue of variable {name} has columns of unequal length, {lengths}. "
            "Give every column one entry for each row."
        )
    return catalogue
