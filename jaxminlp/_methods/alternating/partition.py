"""The blocks of variables that the units of a cycle move."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxminlp._model.layout import Layout

Partition = tuple[tuple[str | int, ...], ...]


def checked_partition(_: str, given: Any) -> Partition:
    """A user's blocks as hashable tuples; a block of one may be written bare."""
    example = 'such as [["radius", "length"], ["shell", "head"]] or [[0, 1, 2], [3, 4, 5]]'
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"partition is {given!r}, but must be a list of blocks, {example}.")
    blocks = [list(b) if isinstance(b, Iterable) and not isinstance(b, str) else [b] for b in given]
    if not blocks or not all(blocks):
        raise ValueError(f"partition is empty or has an empty block. Give blocks {example}.")
    for entry in (entry for block in blocks for entry in block):
        if isinstance(entry, bool) or not isinstance(entry, str | numbers.Integral):
            raise TypeError(
                f"partition holds {entry!r}, but must hold names or positions, {example}."
            )
    return tuple(tuple(e if isinstance(e, str) else int(e) for e in block) for block in blocks)


def blocks_of(layout: Layout, partition: Partition | None) -> np.ndarray:
    """(units, n) masks: the user's blocks, or the continuous and then the discrete columns."""
    if partition is None:
        return np.stack([~layout.discrete, layout.discrete][: 1 + int(layout.discrete.any())])
    names = layout.names
    counts = np.array([sum(_named(layout, names, e) for e in block) for block in partition])
    uses = counts.sum(axis=0)
    for fault, columns in {"repeats": uses > 1, "misses": uses == 0}.items():
        if columns.any():
            raise ValueError(
                f"partition {fault} {[names[i] for i in np.flatnonzero(columns)[:8]]}. "
                "Put every variable in exactly one block."
            )
    return counts > 0


def _named(layout: Layout, names: list[str], entry: str | int) -> np.ndarray:
    """(n,) ones at the columns that an entry of a partition stands for."""
    if isinstance(entry, str):
        chosen = np.array([n == entry or n.startswith((f"{entry}.", f"{entry}[")) for n in names])
    else:
        chosen = np.append(np.arange(layout.switches.first), layout.switches.columns) == entry
    if not chosen.any():
        raise ValueError(
            f"partition names {entry!r}, which is not a variable. Use one of "
            f"{[block.name for block in layout.blocks]}, an element such as {names[-1]!r}, or a "
            f"position from 0 to {layout.switches.first - 1}."
        )
    return chosen.astype(int)
