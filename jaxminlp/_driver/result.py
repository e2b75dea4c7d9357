"""`Result`: what `solve` found, and what it cost."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._local.multipliers import Multipliers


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


@dataclass(frozen=True, kw_only=True, eq=False)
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
    _multipliers: Callable[[], Multipliers] = field(repr=False)

    @property
    def success(self) -> bool:
        return self.feasible

    @functools.cached_property
    def multipliers(self) -> Multipliers:
        """Computed when first read, since they need the model's Jacobian compiled."""
        return self._multipliers()
