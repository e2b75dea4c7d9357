"""The best point by name: what reports and plots need beyond the user's own structures."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._model.arrays import path_name
from jaxminlp._model.flat import Flat


class Sheet(NamedTuple):
    variables: list[tuple[str, np.ndarray]]
    row_names: list[str]
    rows: np.ndarray  # (m,), like the rest
    row_lower: np.ndarray
    row_upper: np.ndarray
    margins: np.ndarray
    tolerance: np.ndarray
    infeasible_entries: int  # how many of the history's first entries are infeasible

    @property
    def violated(self) -> np.ndarray:
        return self.margins > self.tolerance

    @property
    def slack(self) -> np.ndarray:
        """The distance to the nearer limit, in the row's own units; negative outside it."""
        with np.errstate(invalid="ignore"):
            slack = np.fmin(self.rows - self.row_lower, self.row_upper - self.rows)
        return np.where(np.isnan(slack), -np.inf, slack)

    @property
    def active(self) -> np.ndarray:
        """The rows that hold, but with no room to spare."""
        return ~self.violated & (self.slack <= 10 * self.tolerance)

    def tightest_first(self) -> np.ndarray:
        """Violated rows, worst first; then inequalities by slack; then equalities that hold."""
        excess = np.where(self.violated, self.margins / self.tolerance, 0)
        slack = np.where(self.active, 0, self.slack)
        return np.lexsort((slack, self.row_lower == self.row_upper, -excess))


def sheet_at(flat: Flat, x: np.ndarray, rows: np.ndarray, infeasible_entries: int) -> Sheet:
    with np.errstate(all="ignore"):
        margins = flat.margins(rows)
    variables = _named(flat, flat.decode(x))
    limits = flat.row_lower, flat.row_upper
    names = flat.trace.rows.names
    return Sheet(variables, names, rows, *limits, margins, flat.tolerance, infeasible_entries)


def _named(flat: Flat, point: Any) -> list[tuple[str, np.ndarray]]:
    named: list[tuple[str, np.ndarray]] = []
    parts = flat.layout.treedef.flatten_up_to(point)
    for block, part in zip(flat.layout.blocks, parts, strict=True):
        if block.labels is not None:
            named += zip(block.labels, map(np.asarray, part), strict=True)
        elif block.catalogue is not None:
            columns = jax.tree.leaves_with_path(part)
            named += [(f"{block.name}.{path_name(p, '')}", np.asarray(c)) for p, c in columns]
        else:
            named.append((block.name, np.asarray(part)))
    return named


def plain(text: str, width: int | None = None) -> str:
    """Text from the user with control characters spelled out, so that it cannot steer a screen."""
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    if width is None or len(text) <= width:
        return text
    return f"{text[: width // 2 - 1]}...{text[2 - (width + 1) // 2 :]}"
