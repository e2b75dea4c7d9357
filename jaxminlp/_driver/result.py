"""`Result`: what `solve` found, and what it cost."""

import dataclasses
import functools
import json
import os
from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._driver import archive
from jaxminlp._driver.report import report
from jaxminlp._driver.sheet import Sheet
from jaxminlp._driver.trees import to_plain
from jaxminlp._model.problem import Multipliers


class Status(StrEnum):
    """What was found. ``OPTIMAL`` and ``INFEASIBLE`` come only with a proof."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    UNBOUNDED = "unbounded"
    NO_FEASIBLE_POINT = "no_feasible_point"
    INFEASIBLE = "infeasible"


class Stop(StrEnum):
    """Why the run ended."""

    STALLED = "stalled"
    EXHAUSTED = "exhausted"
    TARGET = "target"
    TIME_LIMIT = "time_limit"
    EVALUATION_LIMIT = "evaluation_limit"
    INTERRUPTED = "interrupted"


class Optimum(NamedTuple):
    """One of several distinct solutions."""

    x: Any
    fun: float


class History(NamedTuple):
    """Arrays with an entry for each improvement of the best point."""

    seconds: np.ndarray
    evaluations: np.ndarray
    fun: np.ndarray
    violation: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of `solve`, in the user's sense and structures."""

    x: Any
    fun: float
    feasible: bool
    violation: float
    inequalities: Any
    equalities: Any
    shared: Any
    status: Status
    bound: float
    stop: Stop | None  # None only in a callback, while the run goes on
    solutions: list[Optimum]
    evaluations: int
    compile_seconds: float
    search_seconds: float
    history: History
    message: str
    failures: int  # evaluations at which a black box raised
    _multipliers: Callable[[], Multipliers]
    _sheet: Sheet

    @property
    def success(self) -> bool:
        return self.feasible

    @functools.cached_property
    def multipliers(self) -> Multipliers:
        """Computed when first read, since they need the model's Jacobian compiled."""
        return self._multipliers()

    def __repr__(self) -> str:
        return (
            f"<Result: {self.status}, fun={self.fun:.10g}, violation={self.violation:.3g}, "
            f"stop={self.stop}, evaluations={self.evaluations}>"
        )

    def __str__(self) -> str:
        return report(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # The lazy multipliers hold compiled code, which cannot pass to another process.
        return _rebuilt, (self._content(),)

    def to_json(self) -> str:
        """One strict JSON object with the fields as keys; a number that is not finite is null."""
        return json.dumps(to_plain({**self._fields(), "success": self.success}), allow_nan=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `load_result` reads without the problem."""
        archive.write(archive.path_of(path, "path"), "result", self._content(), {})

    def _fields(self) -> dict[str, Any]:
        names = [f.name for f in dataclasses.fields(self) if not f.name.startswith("_")]
        return {name: getattr(self, name) for name in [*names, "multipliers"]}

    def _content(self) -> dict[str, Any]:
        return {**self._fields(), "sheet": self._sheet}


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a file that `Result.save` wrote, in this release or an earlier one."""
    file = archive.path_of(path, "path")
    content, _ = archive.read(file, "result")
    try:
        return _rebuilt(content)
    except (KeyError, TypeError, ValueError) as error:
        raise archive.damaged(file, "result") from error


def _rebuilt(content: dict[str, Any]) -> Result:
    fields = dict(content)
    multipliers, sheet = Multipliers(*fields.pop("multipliers")), Sheet(*fields.pop("sheet"))
    fields["status"] = Status(fields["status"])
    fields["stop"] = fields["stop"] and Stop(fields["stop"])
    fields["solutions"] = [Optimum(*solution) for solution in fields["solutions"]]
    fields["history"] = History(*fields["history"])
    return Result(**fields, _multipliers=lambda: multipliers, _sheet=sheet)
