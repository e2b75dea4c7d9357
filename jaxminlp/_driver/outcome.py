"""From a ledger to a `Result`: the status, the message and the user's own structures."""

import functools

import numpy as np

from jaxminlp._driver.ledger import UNBOUNDED, Ledger
from jaxminlp._driver.mishaps import warn
from jaxminlp._driver.result import History, Optimum, Result, Status, Stop
from jaxminlp._driver.sheet import plain, sheet_at
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.black_box import calls_in
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import precision
from jaxminlp._model.problem import Multipliers, evaluation_of, multipliers_of


def result_of(ledger: Ledger, stop: Stop | None) -> Result:
    flat, best, sign = ledger.flat, ledger.best, ledger.flat.trace.sign
    values = evaluation_of(flat, best.fun, best.rows, best.shared)
    status, logbook = _status(ledger), ledger.judge.logbook
    members = ledger.gallery.including(ledger.unreported, best)
    infeasible_entries = sum(not entry.score.feasible for entry in ledger.entries)
    return Result(
        x=flat.decode(best.x.copy()),
        fun=sign * best.fun,
        feasible=bool(best.score.feasible),
        violation=best.violation,
        inequalities=values.inequalities,
        equalities=values.equalities,
        shared=values.shared,
        status=status,
        bound=sign * _bound(ledger, status),
        stop=stop,
        solutions=[Optimum(flat.decode(m.x.copy()), sign * m.fun) for m in members],
        evaluations=int(ledger.evaluations),
        compile_seconds=ledger.clock.compile_seconds,
        search_seconds=ledger.clock.search_seconds,
        history=_history(ledger),
        message=plain(_message(ledger, status, stop) + _failures(ledger)),
        failures=0 if logbook is None else logbook.failures,
        _multipliers=functools.partial(_multipliers_at, flat, best.x),
        _sheet=sheet_at(flat, best.x, best.rows.copy(), infeasible_entries),
    )


def _status(ledger: Ledger) -> Status:
    if not ledger.best.score.feasible:
        # A model that was never defined is more likely mistaken than infeasible.
        is_proved = ledger.is_proved and ledger.best.score.excess < np.inf
        return Status.INFEASIBLE if is_proved else Status.NO_FEASIBLE_POINT
    if ledger.reaches(UNBOUNDED):
        return Status.UNBOUNDED
    return Status.OPTIMAL if ledger.is_proved else Status.FEASIBLE


def _bound(ledger: Ledger, status: Status) -> float:
    if status is Status.INFEASIBLE:
        return np.inf
    if status is Status.UNBOUNDED or np.isinf(ledger.best.score.excess):
        return -np.inf
    if status is Status.OPTIMAL and ledger.bound == -np.inf:
        return ledger.best.fun
    return float(min(ledger.bound, ledger.best.fun if status != "no_feasible_point" else np.inf))


def _history(ledger: Ledger) -> History:
    seconds, evaluations, fun, violation = np.array([entry[:4] for entry in ledger.entries]).T
    # An island's entries may arrive late, and their counts suppose that the others kept pace.
    seconds = np.minimum.accumulate(seconds[::-1])[::-1]
    evaluations = np.minimum(evaluations, ledger.evaluations).astype(np.int64)
    return History(seconds, evaluations, ledger.flat.trace.sign * fun, violation)


def _message(ledger: Ledger, status: Status, stop: Stop | None) -> str:
    remedies = {Stop.STALLED: "give a time_limit", Stop.INTERRUPTED: "let the run go on"}
    more = remedies.get(stop or Stop.INTERRUPTED, "raise the limit")
    match status:
        case Status.OPTIMAL:
            return "Found a feasible point and proved it optimal."
        case Status.UNBOUNDED:
            return "The objective passes 1e20 at a feasible point; add the missing bound or row."
        case Status.FEASIBLE if stop in (Stop.TARGET, Stop.EXHAUSTED, Stop.INTERRUPTED, None):
            return "Found a feasible point, not proved optimal."
        case Status.FEASIBLE:
            return f"Found a feasible point, not proved optimal; {more} to search on."
    if np.isinf(ledger.best.score.excess):
        return (
            f"No point was feasible, because {_undefined_part(ledger)} NaN or infinite at every "
            "point tried; tighten the bounds to where the model is defined, or give x0."
        )
    flat = ledger.flat
    margins = flat.margins(ledger.best.rows)
    worst = int(np.argmax(margins / flat.tolerance))
    closest = f"the closest point misses {flat.trace.rows.names[worst]} by {margins[worst]:.3g}"
    if status is Status.INFEASIBLE:
        return f"Proved that no point is feasible ({closest}); loosen a constraint or a bound."
    return f"Found no feasible point, though one may exist ({closest}); give x0 or {more}."


def _undefined_part(ledger: Ledger) -> str:
    undefined = np.flatnonzero(~np.isfinite(ledger.best.rows))
    if not ledger.best.fun < np.inf or undefined.size == 0:
        return "the objective (or else a constraint) is"
    return f"constraint {ledger.flat.trace.rows.names[undefined[0]]} (or else another part) is"


def _failures(ledger: Ledger) -> str:
    logbook = ledger.judge.logbook
    if logbook is None or not logbook.failures:
        return ""
    count = f"{logbook.failures} of {int(ledger.evaluations)}"
    return f" {count} evaluations failed, the first with {logbook.first_failure}."


def _multipliers_at(flat: Flat, x: np.ndarray) -> Multipliers:
    from jaxminlp._nlp import multipliers  # most solves never ask for them

    found = np.full(flat.row_count, np.nan), np.full(flat.size, np.nan)
    if not calls_in(flat.trace):
        try:
            with precision(True):
                found = Clock().call(
                    flat.trace.executables, "multipliers", multipliers.estimate, flat, x
                )
        except (TypeError, ValueError, NotImplementedError) as error:
            warn(f"The multipliers are NaN, because JAX cannot differentiate the model: {error}")
    return multipliers_of(flat, *map(np.asarray, found))
