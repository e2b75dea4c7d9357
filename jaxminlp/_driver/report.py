"""Text for people: the best point as tables, and warnings. Users' names in it stay plain text."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxminlp._model.arrays import path_name
from jaxminlp._model.flat import Flat

_MOST_VARIABLES = 16  # these three keep a report under 40 lines of 100 columns
_MOST_ROWS = 8
_MOST_ELEMENTS = 8
_NAME_WIDTH = 32
_ACTIVE = 10  # tolerances of slack, which an interior point may leave in a binding row
_PACKAGE = str(Path(__file__).parent.parent)


class NamedValues(NamedTuple):
    """The best point and its rows by name. Saved results hold these fields, in this order."""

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
        return ~self.violated & (self.slack <= _ACTIVE * self.tolerance)

    @property
    def off(self) -> np.ndarray:
        """The rows that hold because they have no limits here, as under a condition that is 0."""
        return ~self.violated & (self.row_lower == -np.inf) & (self.row_upper == np.inf)

    def tightest_first(self) -> np.ndarray:
        """Violated rows, worst first; then inequalities by slack; then equalities that hold."""
        excess = np.where(self.violated, self.margins / self.tolerance, 0)
        slack = np.where(self.active, 0, self.slack)
        return np.lexsort((slack, self.row_lower == self.row_upper, -excess))


def named_values(flat: Flat, x: np.ndarray, rows: np.ndarray, infeasible: int) -> NamedValues:
    variables: list[tuple[str, np.ndarray]] = []
    parts = flat.layout.treedef.flatten_up_to(flat.decode(x))
    for block, part in zip(flat.layout.blocks, parts, strict=True):
        if block.labels is not None:
            variables += zip(block.labels, map(np.asarray, part), strict=True)
        elif block.catalogue is not None:
            columns = jax.tree.leaves_with_path(part)
            variables += [(f"{block.name}.{path_name(p, '')}", np.array(c)) for p, c in columns]
        else:
            variables.append((block.name, np.asarray(part)))
    with np.errstate(all="ignore"):
        margins = flat.margins(rows)
        own, shown = flat.trace.rows, slice(flat.trace.rows.shown)
        lower, upper = own.limits_at(rows, *flat.limits)
    np.maximum.at(margins, own.owners, margins)
    if flat.trace.conditions is not None:
        off = flat.trace.conditions.rows_off(flat.layout.to_natural(x), flat.data)
        lower[off], upper[off] = -np.inf, np.inf
    parts = own.names[shown], rows[shown], lower, upper, margins[shown], flat.tolerance[shown]
    return NamedValues(variables, *parts, infeasible)


def variable_lines(named: NamedValues) -> list[str]:
    shown = named.variables
    if len(shown) > _MOST_VARIABLES:
        # In a large model most variables are switched off, and the others tell the story.
        shown = [entry for entry in shown if np.count_nonzero(entry[1])]
    zeros, shown = len(named.variables) - len(shown), shown[:_MOST_VARIABLES]
    lines = table([(name, elements(value)) for name, value in shown])
    if hidden := len(named.variables) - len(shown):
        lines.append(f"  ... and {hidden} more in result.x, {zeros} of them zero")
    return lines


def elements(value: np.ndarray) -> str:
    if value.ndim == 0:
        return f"{value + 0:.10g}"
    texts = [f"{element + 0:.6g}" for element in value.ravel()[:_MOST_ELEMENTS]]
    cut = value.size > _MOST_ELEMENTS
    shape = f" of shape {value.shape}" if cut or value.ndim > 1 else ""
    return f"[{', '.join(texts + ['...'] * cut)}]{shape}"


def constraint_lines(named: NamedValues) -> list[str]:
    count, violated = len(named.row_names), int(named.violated.sum())
    if not count:
        return []
    if violated:
        title = f"Constraints, worst first ({violated} of {count} violated)"
    else:
        title = f"Constraints, tightest first ({named.active.sum()} of {count} active)"
    shown = named.tightest_first()[:_MOST_ROWS]
    lines = table([(named.row_names[i], _state(named, i), _relation(named, i)) for i in shown])
    if count > len(shown):
        lines.append(f"  ... and {count - len(shown)} more")
    return [title, *lines]


def _state(named: NamedValues, row: int) -> str:
    if np.isnan(named.rows[row]):
        return "undefined"
    if named.violated[row]:
        return f"violated by {-named.slack[row]:.3g}"
    if named.off[row]:
        return "off"
    return "active" if named.active[row] else f"slack {named.slack[row]:.3g}"


def _relation(named: NamedValues, row: int) -> str:
    lower, value, upper = named.row_lower[row], named.rows[row], named.row_upper[row]
    if lower == upper:
        return f"{value:.6g} = {upper:.6g}"
    terms = [lower] * bool(lower > -np.inf) + [value] + [upper] * bool(upper < np.inf)
    return " <= ".join(f"{term:.6g}" for term in terms)


def table(entries: Sequence[tuple[str, ...]]) -> list[str]:
    cells = [(plain(name, _NAME_WIDTH), *rest) for name, *rest in entries]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def plain(text: str, width: int | None = None) -> str:
    """Text from the user with control characters spelled out, so that it cannot steer a screen."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    if width is None or len(text) <= width:
        return text
    return f"{text[: width // 2 - 1]}...{text[2 - (width + 1) // 2 :]}"


def warn(text: str) -> None:
    """Warn at the user's call. Where warnings are errors, print instead: the result comes first."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    try:
        warnings.warn(plain(text), RuntimeWarning, stacklevel=level)
    except RuntimeWarning:
        with suppress(OSError, ValueError):
            print(f"RuntimeWarning: {plain(text)}", file=sys.stderr)


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    with suppress(AttributeError, ValueError):
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False
