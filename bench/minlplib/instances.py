"""The instances of a folder, and what counts as solving one."""

import csv
import math
import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

FEASIBILITY = 1e-5  # times max(1, |bound|)
OPTIMALITY, LARGE_OPTIMALITY = 1e-4, 1e-2  # times max(0.01, |best|)


class Instance(NamedTuple):
    name: str
    path: str
    size: str
    sign: float  # -1 for a maximisation
    best: float

    @property
    def gap(self) -> float:
        return OPTIMALITY * max(0.01, abs(self.best))

    @property
    def margin(self) -> float:
        """Within this of the best it is solved, but only within `gap` may it be called optimal."""
        return self.gap * (LARGE_OPTIMALITY / OPTIMALITY if self.size == "large" else 1)

    @property
    def target(self) -> float:
        """Just inside the threshold, so that a solver's rounding cannot stop it short."""
        return self.best + self.sign * 0.95 * self.margin

    def is_reached_by(self, fun: float) -> bool:
        return self.sign * (fun - self.best) <= self.margin


def read_instances(table: Path, folder: Path) -> list[Instance]:
    """The rows of a table with the columns name, sense and best, and optionally size."""
    instances = []
    with table.open(newline="", encoding="utf-8-sig") as file:
        for line, row in enumerate(csv.DictReader(file), start=2):
            try:
                sign, best = {"min": 1.0, "max": -1.0}[row["sense"]], float(row["best"])
                path = folder.absolute() / f"{row['name']}.nl"
            except (KeyError, TypeError, ValueError):
                best = math.nan
            if not math.isfinite(best):
                raise ValueError(
                    f"{table}, line {line}: a name, a sense (min or max) and a finite best value "
                    "are needed, in columns named name, sense and best."
                )
            instances.append(Instance(row["name"], str(path), row.get("size") or "all", sign, best))
    return instances


def select(
    instances: list[Instance], size: str | None, only: Sequence[str], sample: int | None
) -> list[Instance]:
    """A sample is the same in every run, and holds every smaller one."""
    if unknown := sorted(set(only) - {instance.name for instance in instances}):
        raise ValueError(f"The table has no instance named {', '.join(unknown)}.")
    chosen = [i for i in instances if size in (None, i.size) and (not only or i.name in only)]
    if not chosen:
        sizes = sorted({instance.size for instance in instances})
        raise ValueError(f"No instance is selected. The table's sizes are {sizes}.")
    random.Random(0).shuffle(chosen)
    chosen = sorted(chosen[:sample])
    if missing := [instance.path for instance in chosen if not Path(instance.path).is_file()]:
        raise ValueError(f"{missing[0]} is in the table, but there is no such file.")
    return chosen
