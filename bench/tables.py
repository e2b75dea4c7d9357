"""Markdown tables that reach the terminal and the disk a row at a time."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

RESULTS = Path(__file__).parent / "results"


class Table:
    """A table saved as ``bench/results/NAME.md``, so that an interrupted run keeps its rows."""

    def __init__(self, name: str, *header: str) -> None:
        RESULTS.mkdir(exist_ok=True)
        self._path = RESULTS / f"{name}.md"
        self._path.write_text("", encoding="utf-8")
        self.row(*header)
        self.row("---", *["---:"] * (len(header) - 1))

    def row(self, *cells: object) -> None:
        self._write(f"| {' | '.join(map(str, cells))} |")

    def note(self, text: str) -> None:
        self._write(f"\n{text}")

    def _write(self, line: str) -> None:
        print(line, flush=True)
        with self._path.open("a", encoding="utf-8") as file:
            print(line, file=file)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))
