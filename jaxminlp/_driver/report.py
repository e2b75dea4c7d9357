"""A result as a short text for people."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxminlp._driver.sheet import Sheet, plain

if TYPE_CHECKING:
    from jaxminlp._driver.result import Result

_MOST_VARIABLES = 16
_MOST_ROWS = 8
_MOST_ELEMENTS = 8
_NAME_WIDTH = 32


def report(result: "Result") -> str:
    lines = [plain(result.message), *_table(_summary(result))]
    title = "Variables" if result.feasible else "Variables at the closest point"
    lines += [title, *_variables(result._sheet)]
    if result._sheet.row_names:
        lines += _constraints(result._sheet)
    return "\n".join(lines)


def _summary(result: "Result") -> list[tuple[str, str]]:
    stop = "still running" if result.stop is None else f"stop: {result.stop}"
    entries = [("status", f"{result.status} ({stop})"), ("objective", f"{result.fun:.10g}")]
    if np.isfinite(result.bound):
        entries.append(("bound", f"{result.bound:.10g}"))
    if result._sheet.row_names:
        entries.append(("violation", f"{result.violation:.3g}"))
    if len(result.solutions) > 1:
        values = _elements(np.array([solution.fun for solution in result.solutions]))
        entries.append(("solutions", values))
    seconds = f"{result.search_seconds:.2f} s, after {result.compile_seconds:.2f} s of compiling"
    return [*entries, ("evaluations", f"{result.evaluations:,} in {seconds}")]


def _variables(sheet: Sheet) -> list[str]:
    shown = sheet.variables
    if len(shown) > _MOST_VARIABLES:
        # In a large model most variables are switched off, and the others tell the story.
        shown = [entry for entry in shown if entry[1].any()][:_MOST_VARIABLES]
    lines = _table([(name, _elements(value)) for name, value in shown])
    if hidden := len(sheet.variables) - len(shown):
        zeros = sum(not value.any() for _, value in sheet.variables)
        lines.append(f"  ... and {hidden} more in result.x, {zeros} of them zero")
    return lines


def _elements(value: np.ndarray) -> str:
    if value.ndim == 0:
        return f"{value + 0:.10g}"
    texts = [f"{element + 0:.6g}" for element in value.ravel()[:_MOST_ELEMENTS]]
    cut = value.size > _MOST_ELEMENTS
    shape = f" of shape {value.shape}" if cut or value.ndim > 1 else ""
    return f"[{', '.join(texts + ['...'] * cut)}]{shape}"


def _constraints(sheet: Sheet) -> list[str]:
    count, violated = len(sheet.row_names), int(sheet.violated.sum())
    if violated:
        title = f"Constraints, worst first ({violated} of {count} violated)"
    else:
        title = f"Constraints, tightest first ({sheet.active.sum()} of {count} active)"
    shown = sheet.tightest_first()[:_MOST_ROWS]
    lines = _table([(sheet.row_names[i], _state(sheet, i), _relation(sheet, i)) for i in shown])
    if count > len(shown):
        lines.append(f"  ... and {count - len(shown)} more")
    return [title, *lines]


def _state(sheet: Sheet, row: int) -> str:
    if np.isnan(sheet.rows[row]):
        return "undefined"
    if sheet.violated[row]:
        return f"violated by {-sheet.slack[row]:.3g}"
    return "active" if sheet.active[row] else f"slack {sheet.slack[row]:.3g}"


def _relation(sheet: Sheet, row: int) -> str:
    lower, value, upper = sheet.row_lower[row], sheet.rows[row], sheet.row_upper[row]
    if lower == upper:
        return f"{value:.6g} = {upper:.6g}"
    terms = [lower] * bool(lower > -np.inf) + [value] + [upper] * bool(upper < np.inf)
    return " <= ".join(f"{term:.6g}" for term in terms)


def _table(entries: Sequence[tuple[str, ...]]) -> list[str]:
    cells = [(plain(name, _NAME_WIDTH), *rest) for name, *rest in entries]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
