"""SCIP, through PySCIPOpt, on the algebra that a `Problem` traces to."""

import time
from typing import Any

import jax
import numpy as np
import pyscipopt

import jaxminlp as jm
from bench.peers import Outcome, symbolic
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import flatten
from jaxminlp._model.tracing import VALUES


def solve(
    problem: jm.Problem, *, seed: int = 0, time_limit: float = 60, target: float | None = None
) -> Outcome:
    """Run SCIP with its default settings until a proof, the target or the time limit.

    Raises:
        NotImplementedError: the model holds an operation that SCIP's expressions lack.
    """
    with jax.enable_x64(True):
        flat = flatten(problem)
        model, indices = _build(flat, problem.sense)
    model.setParam("limits/time", time_limit)
    model.setParam("randomization/randomseedshift", seed)
    if target is not None:
        model.setParam("limits/primal", target)
    began = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - began
    proved = model.getStatus() in ("optimal", "infeasible")
    if model.getNSols() == 0:
        return Outcome(None, np.nan, seconds, proved)
    x = flat.decode(flat.project(np.array([model.getVal(index) for index in indices])))
    return Outcome(x, model.getObjVal(), seconds, proved)


def _build(flat: Flat, sense: str) -> tuple[pyscipopt.Model, list[Any]]:
    model = pyscipopt.Model()
    model.hideOutput()
    columns = [
        _add_column(model, flat, i, block.values)
        for block, span in zip(flat.layout.blocks, flat.layout.spans, strict=True)
        for i in range(span.start, span.stop)
    ]
    x = np.fromiter((value for _, value in columns), object, flat.size)
    jaxpr, used = flat.trace.part(VALUES)
    inputs = [
        a
        for a, is_used in zip([*flat.trace.constants, x, *flat.data], used, strict=True)
        if is_used
    ]
    fun, rows = symbolic.evaluate(jaxpr, inputs)
    for lower, row, upper in zip(flat.row_lower, rows.tolist(), flat.row_upper, strict=True):
        _add_row(model, lower, row, upper)
    _set_objective(model, pyscipopt.Expr() + fun.item(), sense)
    return model, [index for index, _ in columns]


def _add_column(
    model: pyscipopt.Model, flat: Flat, i: int, values: np.ndarray | None
) -> tuple[Any, Any]:
    """A column's index coordinate and its value, in the form that a SCIP user would choose."""
    lower, upper = flat.lower[i], flat.upper[i]
    if values is not None and not np.allclose(np.diff(values, 2), 0, atol=1e-12):
        chosen = {k: model.addVar(vtype="B") for k in range(int(lower), int(upper) + 1)}
        model.addCons(pyscipopt.quicksum(chosen.values()) == 1)
        return (
            pyscipopt.quicksum(k * flag for k, flag in chosen.items()),
            pyscipopt.quicksum(float(values[k]) * flag for k, flag in chosen.items()),
        )
    kind = "C" if not flat.discrete[i] else "B" if (lower, upper) == (0, 1) else "I"
    if values is None:
        index = model.addVar(vtype=kind, lb=_finite(lower), ub=_finite(upper))
        return index, index
    # Counting steps from zero spares SCIP a constant term in every power of the value.
    step = float(np.ptp(values) / max(len(values) - 1, 1)) or 1.0
    first, remainder = divmod(float(values[0]), step)
    count = model.addVar(vtype="I", lb=lower + first, ub=upper + first)
    return count - first, step * count + remainder if remainder else step * count


def _add_row(model: pyscipopt.Model, lower: float, row: Any, upper: float) -> None:
    if np.isfinite(lower) or np.isfinite(upper):
        row = pyscipopt.Expr() + row if isinstance(row, float) else row
        model.addCons(pyscipopt.ExprCons(row, _finite(lower), _finite(upper)))


def _set_objective(model: pyscipopt.Model, fun: Any, sense: str) -> None:
    if not isinstance(fun, pyscipopt.Expr) or fun.degree() > 1:
        level = model.addVar(lb=None)
        model.addCons(fun <= level if sense == "min" else fun >= level)
        fun = level
    model.setObjective(fun, f"{sense}imize")


def _finite(limit: float) -> float | None:
    return float(limit) if np.isfinite(limit) else None
