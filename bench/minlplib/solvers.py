"""Each peer with its default settings. A process imports only the one that it runs."""

import dataclasses
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from bench.minlplib.instances import FEASIBILITY, Instance
from bench.minlplib.trial import Answer, Settings

_REACH = 1e3  # differential evolution needs a finite box


def run_scip(instance: Instance, settings: Settings) -> Answer:
    import pyscipopt

    with open(instance.path, "rb") as file:
        count = int(file.readlines(1000)[1].split()[0])
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(instance.path)
    # SCIP sorts variables by type, and adds its own for the objective after the file's.
    created = sorted(model.getVars(), key=lambda variable: variable.getIndex())
    columns = created[:count]
    model.setParam("limits/time", settings.time_limit)
    model.setParam("randomization/randomseedshift", settings.seed)
    if settings.stop_at_solved:
        model.setParam("limits/primal", instance.target)
    model.optimize()
    ending, solutions = model.getStatus(), model.getSols()
    unproved = "feasible" if solutions else "no_feasible_point"
    return Answer(
        ending if ending in ("optimal", "infeasible", "unbounded") else unproved,
        [model.getSolVal(solutions[0], column) for column in columns] if solutions else None,
        model.getSolvingTime(),
        improvements=[(model.getSolTime(s), model.getSolObjVal(s)) for s in solutions],
        bound=model.getDualbound(),
        note=ending,
    )


def run_bonmin(instance: Instance, settings: Settings) -> Answer:
    """Bonmin has no target and shows no incumbents, so its time is that of the whole run."""
    import casadi

    from bench.minlplib.reference import Reference

    model = Reference(instance)
    x = casadi.SX.sym("x", len(model.lower))
    fun, rows = model.function(x)
    options = {
        "discrete": model.integer.tolist(),
        "calc_lam_p": False,
        "bonmin": {
            "time_limit": settings.time_limit,
            "max_cpu_time": settings.time_limit,
            # Ipopt's default before 3.14. Without it Bonmin may branch for ever on an integer
            # that lies just outside its bounds.
            "honor_original_bounds": "yes",
        },
    }
    solver = casadi.nlpsol("bonmin", "bonmin", {"x": x, "f": fun, "g": rows}, options)
    began = time.perf_counter()
    found = solver(
        x0=model.start, lbx=model.lower, ubx=model.upper, lbg=model.row_lower, ubg=model.row_upper
    )
    seconds = time.perf_counter() - began
    # Its "optimal" and "infeasible" assume convexity, so neither is taken as a claim of proof.
    ending = solver.stats()["return_status"]
    if ending not in ("SUCCESS", "LIMIT_EXCEEDED") or not abs(float(found["f"])) < 1e50:
        return Answer("no_feasible_point", None, seconds, note=ending)
    return Answer("feasible", found["x"].nonzeros(), seconds, note=ending)


def run_de(instance: Instance, settings: Settings) -> Answer:
    """SciPy's vectorised differential evolution, restarted until the time is up."""
    from scipy.optimize import Bounds, NonlinearConstraint, differential_evolution

    from bench.minlplib.reference import Reference

    model = Reference(instance)
    answer = Answer("no_feasible_point")
    began = time.perf_counter()

    def output(which: int, x: np.ndarray) -> np.ndarray:
        if x.size == 0:  # no member of the population is feasible
            return np.zeros((1, 0))
        return np.nan_to_num(model.function(x)[which].full(), nan=1e100, posinf=1e100, neginf=1e100)

    def is_over() -> bool:
        answer.search_seconds = time.perf_counter() - began
        solved = any(instance.is_reached_by(fun) for _, fun in answer.improvements[-1:])
        return answer.search_seconds >= settings.time_limit or (settings.stop_at_solved and solved)

    def record(intermediate_result: Any) -> bool:
        fun, violation = model.evaluate(intermediate_result.x)
        improves = all(instance.sign * (fun - old) < 0 for _, old in answer.improvements[-1:])
        if violation <= FEASIBILITY and improves:
            answer.status, answer.x = "feasible", intermediate_result.x.tolist()
            answer.improvements.append((time.perf_counter() - began, fun))
        return is_over()

    anchor = np.clip(0, model.lower, model.upper)
    box = Bounds(
        np.where(np.isfinite(model.lower), model.lower, anchor - _REACH),
        np.where(np.isfinite(model.upper), model.upper, anchor + _REACH),
    )
    # Without some room no random point would ever meet an equality.
    lower = model.row_lower - FEASIBILITY / 2 * np.maximum(1, abs(model.row_lower))
    upper = model.row_upper + FEASIBILITY / 2 * np.maximum(1, abs(model.row_upper))
    rows = NonlinearConstraint(lambda x: output(1, x).reshape(-1, *x.shape[1:]), lower, upper)
    rng = np.random.default_rng(settings.seed)
    while not is_over():
        differential_evolution(
            lambda x: output(0, x)[0],
            box,
            constraints=[rows] if lower.size else [],
            integrality=model.integer,
            vectorized=True,
            updating="deferred",
            tol=1e-7,
            polish=False,
            callback=record,
            rng=rng,
        )
    return answer


PEERS = {"scip": run_scip, "bonmin": run_bonmin, "de": run_de}

if __name__ == "__main__":
    name, instance, settings, answer_file = json.loads(sys.argv[1])
    found = PEERS[name](Instance(*instance), Settings(*settings))
    Path(answer_file).write_text(json.dumps(dataclasses.asdict(found)), encoding="utf-8")
