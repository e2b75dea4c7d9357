"""Success at equal evaluations: ``jm.black_box`` beside SciPy's and pymoo's evolutionary solvers.

    python -m bench.black_box [PROBLEM_OR_GROUP ...] [--seeds 5] [--budget 2000]

Every solver sees the same opaque function, through one meter. A point that it has asked for
before is free, and a solver that stops early is started again. It needs the ``peers`` extra.
"""

import argparse
import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxminlp as jm
import problems
from bench.tables import Table
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import flatten

_ROUGH_GAP, _ROUGH_VIOLATION = 1e-2, 1e-3
_REPEATS = 15  # requests allowed for each evaluation, so that a collapsed population ends


class _Finished(BaseException):
    """Not an Exception, which a solver would take for a failure of the model."""


class Meter:
    """The model at a point in index coordinates, and the counts at which it was first solved."""

    def __init__(self, entry: problems.Entry, flat: Flat, budget: int) -> None:
        self.entry, self.flat, self.budget = entry, flat, budget
        self.exact = self.rough = np.inf
        self._known: dict[bytes, tuple[float, np.ndarray]] = {}
        self._requests = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x = self.flat.project(np.asarray(x, float))
        self._requests += 1
        if x.tobytes() not in self._known:
            fun, rows = map(np.asarray, _compiled(self.entry.name)(x))
            self._known[x.tobytes()] = float(fun), rows
            self._judge(self.flat.trace.sign * float(fun), rows)
        is_spent = len(self._known) >= self.budget or self._requests > _REPEATS * self.budget
        if is_spent or self.exact < np.inf:
            raise _Finished
        return self._known[x.tobytes()]

    def _judge(self, fun: float, rows: np.ndarray) -> None:
        violation, optimum = np.max(self.flat.margins(rows), initial=0), self.entry.optimum
        gap = self.flat.trace.sign * (fun - optimum) / max(1, abs(optimum))
        if violation <= _ROUGH_VIOLATION and gap <= _ROUGH_GAP:
            self.rough = min(self.rough, len(self._known))
        if violation <= 1e-6 and self.entry.reached(fun):
            self.exact = len(self._known)

    def tamed(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """For the peers: no NaN, and each limit as a value that must be <= 0, with its slack."""
        fun, rows = self(x)
        sides = np.concatenate([rows - self.flat.row_upper, self.flat.row_lower - rows])
        finite = np.isfinite(np.concatenate([self.flat.row_upper, self.flat.row_lower]))
        return np.nan_to_num(fun, nan=1e30), np.nan_to_num(sides[finite], nan=1e30) - 0.99e-6

    @property
    def side_count(self) -> int:
        return int(np.isfinite([self.flat.row_upper, self.flat.row_lower]).sum())


@functools.cache
def _compiled(name: str) -> Callable[[np.ndarray], Any]:
    return jax.jit(flatten(problems.get(name).problem).values)


def _ours(meter: Meter, seed: int) -> None:
    flat, layout = meter.flat, meter.flat.layout
    box = jm.black_box(
        lambda v: meter(layout.to_index(layout.flatten(v, "x"))),
        returns=(0.0, np.zeros(flat.row_count)),
    )
    problem = jm.Problem(
        lambda _, values: values[0],
        meter.entry.problem.variables,
        inequalities=lambda _, values: jm.between(flat.row_lower, values[1], flat.row_upper),
        shared=box,
    )
    jm.solve(problem, seed=seed, max_evaluations=meter.budget, progress=False)


def _scipy(meter: Meter, seed: int, popsize: int) -> None:
    sides = optimize.NonlinearConstraint(lambda x: meter.tamed(x)[1], -np.inf, 0)
    optimize.differential_evolution(
        lambda x: meter.tamed(x)[0],
        optimize.Bounds(*meter.flat.finite_box(10.0)),
        constraints=[sides] if meter.side_count else (),
        integrality=meter.flat.discrete,
        popsize=popsize,
        rng=seed,
    )


def _pymoo(meter: Meter, seed: int) -> None:
    from pymoo.core import mixed, problem, variable
    from pymoo.optimize import minimize

    def declared(column: int, low: float, high: float) -> Any:
        if meter.flat.layout.categorical[column]:
            return variable.Choice(options=list(range(int(low), int(high) + 1)))
        if not meter.flat.discrete[column]:
            return variable.Real(bounds=(low, high))
        is_binary = (low, high) == (0, 1)
        return variable.Binary() if is_binary else variable.Integer(bounds=(int(low), int(high)))

    bounds = enumerate(zip(*meter.flat.finite_box(10.0), strict=True))
    variables = {f"x{i}": declared(i, *pair) for i, pair in bounds}

    class Model(problem.ElementwiseProblem):
        def _evaluate(self, x: dict[str, Any], out: dict[str, Any]) -> None:
            out["F"], sides = meter.tamed(np.array([x[name] for name in variables], float))
            out |= {"G": sides} if sides.size else {}

    model = Model(vars=variables, n_ieq_constr=meter.side_count)
    stop = ("n_eval", meter.budget)
    minimize(model, mixed.MixedVariableGA(), stop, seed=seed, copy_algorithm=False)


SOLVERS: dict[str, Callable[[Meter, int], None]] = {
    "jaxminlp": _ours,
    "SciPy": functools.partial(_scipy, popsize=15),
    "SciPy, popsize=5": functools.partial(_scipy, popsize=5),
    "pymoo": _pymoo,
}


def _trial(entry: problems.Entry, solver: str, seed: int, budget: int) -> tuple[float, float]:
    meter = Meter(entry, flatten(entry.problem), budget)
    with contextlib.suppress(_Finished), warnings.catch_warnings(action="ignore"):
        for restart in itertools.count() if solver != "jaxminlp" else [0]:
            SOLVERS[solver](meter, seed + 1000 * restart)
    return meter.exact, meter.rough


def _summary(counts: np.ndarray) -> str:
    solved = counts[counts < np.inf]
    return f"{len(solved)}/{len(counts)}" + (f" ({np.median(solved):.0f})" if len(solved) else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="problems or groups; by default all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--budget", type=int, default=2000)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    budget, seeds = options.budget, range(options.seeds)
    entries = [entry for entry in problems.select(options.names) if entry.target is not None]
    table = Table("black-box", "Problem: solved (median evaluations)", *options.solvers)
    rows = []
    with jax.enable_x64(True):
        for entry in entries:
            row = np.array([[_trial(entry, s, i, budget) for i in seeds] for s in options.solvers])
            rows.append(row)
            table.row(f"`{entry.name}`", *map(_summary, row[..., 0]))
    counts = np.concatenate(rows, axis=1)
    for measure, limit in itertools.product((0, 1), (budget // 4, budget)):
        rates = np.mean(counts[..., measure] <= limit, axis=1)
        name = f"**{('Solved', 'Within 1%')[measure]} by {limit:,} evaluations**"
        table.row(name, *(f"{rate:.0%}" for rate in rates))


if __name__ == "__main__":
    main()
