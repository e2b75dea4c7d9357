"""Turn a solver's answer into a record, believing nothing that can be checked."""

import math
from typing import Any

from bench.minlplib.instances import FEASIBILITY, Instance
from bench.minlplib.reference import Reference
from bench.minlplib.trial import Answer

Record = dict[str, Any]


def judged(instance: Instance, answer: Answer, time_limit: float) -> Record:
    fun, violation = math.nan, math.inf
    if answer.x is not None:
        fun, violation = Reference(instance).evaluate(answer.x)
    feasible = violation <= FEASIBILITY
    solved = feasible and instance.is_reached_by(fun)
    times = [seconds for seconds, value in answer.improvements if instance.is_reached_by(value)]
    return {
        "status": answer.status,
        "feasible": feasible,
        "solved": solved,
        "fun": fun,
        "best": instance.best,
        "bound": answer.bound,
        "violation": violation,
        "false_claim": _false_claim(instance, answer, feasible, fun),
        "solved_seconds": min(times, default=answer.search_seconds) if solved else None,
        "search_seconds": answer.search_seconds,
        "compile_seconds": answer.compile_seconds,
        "overrun": max(0.0, answer.search_seconds / time_limit - 1),
        "evaluations": answer.evaluations,
        "note": answer.note,
        "x": answer.x,
    }


def _false_claim(instance: Instance, answer: Answer, feasible: bool, fun: float) -> str | None:
    """Every instance has a best value, so none is infeasible or unbounded."""
    if answer.status in ("infeasible", "unbounded"):
        return answer.status
    if answer.status in ("feasible", "optimal") and not feasible:
        return "feasible"
    if answer.status == "optimal" and instance.sign * (fun - instance.best) > instance.gap:
        return "optimal"
    if answer.bound is not None and instance.sign * (answer.bound - instance.best) > instance.gap:
        return "bound"
    return None
