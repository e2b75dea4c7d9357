"""`Front`: what `pareto` found, and what it cost."""

import dataclasses
import json
import os
from typing import Any

import jax
import numpy as np

from jaxminlp._driver import archive, report
from jaxminlp._driver.result import Status, Stop


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Front:
    """Feasible points of which none dominates another, in the user's sense and structures.

    Each leaf of the first six fields has a leading axis over them, and ``len`` counts them.
    """

    x: Any
    fun: Any
    inequalities: Any
    equalities: Any
    shared: Any
    violation: np.ndarray
    names: list[str]  # of the objectives, as the columns of `table`
    status: Status
    stop: Stop
    message: str
    evaluations: int
    compile_seconds: float
    search_seconds: float

    def __len__(self) -> int:
        return len(self.violation)

    @property
    def feasible(self) -> bool:
        return len(self) > 0

    success = feasible

    @property
    def table(self) -> np.ndarray:
        """The objectives, with a row for each point and a column for each of the ``names``."""
        leaves = jax.tree.leaves(self.fun)
        return np.hstack([a.reshape(len(self), int(np.prod(a.shape[1:]))) for a in leaves])

    def __repr__(self) -> str:
        return f"<Front: {self.status}, {len(self)} points, stop={self.stop}>"

    def __str__(self) -> str:
        seconds = f"{self.search_seconds:.2f} s, after {self.compile_seconds:.2f} s of compiling"
        summary = [("status", f"{self.status} (stop: {self.stop})")]
        summary.append(("evaluations", f"{self.evaluations:,} in {seconds}"))
        lines = [self.message, *report.table(summary)]
        if len(self):
            columns = zip(self.names, self.table.T, strict=True)
            ranges = [(name, f"{c.min():.8g} to {c.max():.8g}") for name, c in columns]
            lines += ["Objectives", *report.table(ranges)]
        return "\n".join(lines)

    def to_json(self) -> str:
        """One strict JSON object with the fields as keys; a number that is not finite is null."""
        fields = {**vars(self), "success": self.success}
        return json.dumps(archive.to_plain(fields), allow_nan=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `Front.load` reads without the problem."""
        archive.write(archive.path_of(path, "path"), "front", vars(self), {})

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Front":
        """Read a file that `save` wrote."""
        file = archive.path_of(path, "path")
        fields, _ = archive.read(file, "front")
        try:
            return Front(
                **fields | {"status": Status(fields["status"]), "stop": Stop(fields["stop"])}
            )
        except (KeyError, TypeError, ValueError) as error:
            raise archive.damaged(file, "front") from error
