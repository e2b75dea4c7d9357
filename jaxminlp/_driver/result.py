"""`Result`: what `solve` found, and what it cost."""

import dataclasses
import functools
import json
import os
from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._driver import report
from jaxminlp._driver.interrupts import InterruptibleClock
from jaxminlp._driver.multipliers import multipliers_at
from jaxminlp._driver.state import RunState
from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.search import gap_between
from jaxminlp._model.problem import Multipliers, evaluation_of
from jaxminlp._presolve.scaling import NEGLIGIBLE_OBJECTIVE

_ROUNDING_GAP = 1e-9  # which no further search can be relied on to close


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


class BoundHistory(NamedTuple):
    """Arrays with entries for improvements of the bound."""

    seconds: np.ndarray
    evaluations: np.ndarray
    bound: np.ndarray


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
    gap: float  # relative; infinite without a feasible point and a bound
    stop: Stop | None  # None only in a callback, while the run goes on
    solutions: list[Optimum]
    evaluations: int
    compile_seconds: float
    search_seconds: float
    history: History
    bound_history: BoundHistory
    message: str
    failures: int  # evaluations at which a black box raised
    _multipliers: Callable[[Clock | None], Multipliers]  # NaN without a clock
    _named: Callable[[], report.NamedValues]

    @property
    def success(self) -> bool:
        return self.feasible

    @functools.cached_property
    def multipliers(self) -> Multipliers:
        """Computed when first read, since they need the model's Jacobian compiled."""
        return self._multipliers(InterruptibleClock())

    def __repr__(self) -> str:
        return (
            f"<Result: {self.status}, fun={self.fun:.10g}, violation={self.violation:.3g}, "
            f"stop={self.stop}, evaluations={self.evaluations}>"
        )

    def __str__(self) -> str:
        named, stop = self._named(), "still running" if self.stop is None else f"stop: {self.stop}"
        summary = [("status", f"{self.status} ({stop})"), ("objective", f"{self.fun:.10g}")]
        if np.isfinite(self.bound):
            gap = f" (gap {self.gap:.2g})" if np.isfinite(self.gap) else ""
            summary.append(("bound", f"{self.bound:.10g}{gap}"))
        if named.row_names:
            summary.append(("violation", f"{self.violation:.3g}"))
        if len(self.solutions) > 1:
            values = np.array([solution.fun for solution in self.solutions])
            summary.append(("solutions", report.elements(values)))
        seconds = f"{self.search_seconds:.2f} s, after {self.compile_seconds:.2f} s of compiling"
        summary.append(("evaluations", f"{self.evaluations:,} in {seconds}"))
        title = "Variables" if self.feasible else "Variables at the closest point"
        lines = [report.plain(self.message), *report.table(summary), title]
        return "\n".join([*lines, *report.variable_lines(named), *report.constraint_lines(named)])

    def __reduce__(self) -> tuple[Any, ...]:
        # The lazy multipliers hold compiled code, which cannot pass to another process.
        return _rebuilt, (self._content(),)

    def to_json(self) -> str:
        """One strict JSON object with the fields as keys; a number that is not finite is null."""
        from jaxminlp._driver.archive import to_plain

        return json.dumps(to_plain({**self._fields(), "success": self.success}), allow_nan=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `load_result` reads without the problem."""
        from jaxminlp._driver import archive

        archive.write(archive.path_of(path, "path"), "result", self._content(), {})

    def _fields(self) -> dict[str, Any]:
        names = [f.name for f in dataclasses.fields(self) if not f.name.startswith("_")]
        return {name: getattr(self, name) for name in [*names, "multipliers"]}

    def _content(self) -> dict[str, Any]:
        return {**self._fields(), "sheet": self._named()}


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a file that `Result.save` wrote, in this release or an earlier one."""
    from jaxminlp._driver import archive

    file = archive.path_of(path, "path")
    content, _ = archive.read(file, "result")
    try:
        return _rebuilt(content)
    except (KeyError, TypeError, ValueError) as error:
        raise archive.damaged(file, "result") from error


def _rebuilt(content: dict[str, Any]) -> Result:
    fields = dict(content)
    if "gap" not in fields:  # format 1
        fun, distance = fields["fun"], abs(fields["fun"] - fields["bound"])
        fields["gap"] = (
            gap_between(fun, fun - distance, NEGLIGIBLE_OBJECTIVE) if fields["feasible"] else np.inf
        )
        fields["bound_history"] = np.zeros((3, 0))
    fields["bound_history"] = BoundHistory(*fields["bound_history"])
    multipliers = Multipliers(*fields.pop("multipliers"))
    named = report.NamedValues(*fields.pop("sheet"))
    fields["status"] = Status(fields["status"])
    fields["stop"] = fields["stop"] and Stop(fields["stop"])
    fields["solutions"] = [Optimum(*solution) for solution in fields["solutions"]]
    fields["history"] = History(*fields["history"])
    return Result(**fields, _multipliers=lambda _: multipliers, _named=lambda: named)


def result_of(state: RunState, stop: Stop | None, warning: str | None = None) -> Result:
    flat, best, sign = state.flat, state.best, state.flat.trace.sign
    values = evaluation_of(flat, best.fun, best.rows, best.shared)
    gap = state.gap
    status, members = _status(state, gap), state.pool.including(state.unreported, best)
    infeasible = sum(not entry.score.feasible for entry in state.history)
    message = _message(state, status, stop, gap) + f" {warning}" * bool(warning)
    if state.cache is not None and state.failures:
        count = f"{state.failures} of {int(state.evaluations)}"
        message += f" {count} evaluations failed, the first with {state.cache.first_failure}."
    if (reason := flat.trace.fallback) is not None:
        loss = "the search is slower" + " and has no bound" * (state.proved_bound == -np.inf)
        message += f" Part of the model is array code, so {loss}: {reason}."
    return Result(
        x=flat.decode(best.x.copy()),
        fun=sign * best.fun,
        feasible=bool(best.score.feasible),
        violation=best.violation,
        inequalities=values.inequalities,
        equalities=values.equalities,
        shared=values.shared,
        status=status,
        bound=sign * float(state.proved_bound),
        gap=gap,
        stop=stop,
        solutions=[Optimum(flat.decode(m.x.copy()), sign * m.fun) for m in members],
        evaluations=int(state.evaluations),
        compile_seconds=state.clock.compile_seconds,
        search_seconds=state.clock.search_seconds,
        history=_history(state),
        bound_history=_bound_history(state),
        message=report.plain(message),
        failures=state.failures,
        _multipliers=functools.partial(multipliers_at, flat, best, state.cache is None),
        _named=functools.partial(report.named_values, flat, best.x, best.rows, infeasible),
    )


def _status(state: RunState, gap: float) -> Status:
    if not state.best.score.feasible:
        return Status.INFEASIBLE if state.proved_bound == np.inf else Status.NO_FEASIBLE_POINT
    if state.unbounded:
        return Status.UNBOUNDED
    return Status.OPTIMAL if gap <= state.wanted_gap and gap < np.inf else Status.FEASIBLE


def _bound_history(state: RunState) -> BoundHistory:
    entries = state.bounds if state.proved_bound > -np.inf else []
    seconds, evaluations, bounds = np.reshape(entries, (-1, 3)).T
    bounds = state.flat.trace.sign * np.minimum(bounds, state.proved_bound)
    return BoundHistory(seconds, evaluations.astype(np.int64), bounds)


def _history(state: RunState) -> History:
    seconds, evaluations, fun, violation, *_ = np.array(state.history).T
    # An island's entries may arrive late, and their counts suppose that the others kept pace.
    seconds = np.minimum.accumulate(seconds[::-1])[::-1]
    evaluations = np.minimum(evaluations, state.evaluations).astype(np.int64)
    return History(seconds, evaluations, state.flat.trace.sign * fun, violation)


def _message(state: RunState, status: Status, stop: Stop | None, gap: float) -> str:
    unproved = f"within {100 * gap:.2g}% of the bound but not" if gap < 1 else "not"
    remedies = {Stop.STALLED: "give a time_limit", Stop.INTERRUPTED: "let the run go on"}
    more = remedies.get(stop or Stop.INTERRUPTED, "raise the limit")
    match status:
        case Status.OPTIMAL:
            return "Found a feasible point and proved it optimal."
        case Status.UNBOUNDED:
            return "The objective has no limit at feasible points; add the missing bound or row."
        case Status.FEASIBLE if gap < _ROUNDING_GAP:
            return (
                f"Found a feasible point. Rounding leaves a gap of {gap:.2g}; allow a larger gap."
            )
        case Status.FEASIBLE if stop in (Stop.TARGET, Stop.EXHAUSTED, Stop.INTERRUPTED, None):
            return f"Found a feasible point, {unproved} proved optimal."
        case Status.FEASIBLE:
            return f"Found a feasible point, {unproved} proved optimal; {more} to search on."
    if np.isinf(state.best.score.excess):
        remedy = "tighten the bounds to where the model is defined"
        if state.flat.layout.permutations.spans:
            remedy = "count the forbidden pairs in a constraint, rather than price them at inf"
        return (
            f"No point was feasible, because {_undefined_part(state)} NaN or infinite at every "
            f"point tried; {remedy}, or give x0."
        )
    flat = state.flat
    margins = flat.margins(state.best.rows)
    worst = int(np.argmax(margins / flat.tolerance))
    closest = f"the closest point misses {flat.trace.rows.names[worst]} by {margins[worst]:.3g}"
    hint = " jm.find_conflict, or --find-conflict, names rows that clash." * (state.cache is None)
    if status is Status.INFEASIBLE:
        return (
            f"Proved that no point is feasible ({closest}); loosen a constraint or a bound.{hint}"
        )
    return f"Found no feasible point, though one may exist ({closest}); give x0 or {more}.{hint}"


def _undefined_part(state: RunState) -> str:
    undefined = np.flatnonzero(~np.isfinite(state.best.rows))
    if not state.best.fun < np.inf or undefined.size == 0:
        return "the objective (or else a constraint) is"
    return f"constraint {state.flat.trace.rows.names[undefined[0]]} (or else another part) is"
