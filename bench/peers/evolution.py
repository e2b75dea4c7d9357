"""SciPy's ``differential_evolution``, vectorised over a compiled model, which is its best case."""

import time
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize

import jaxminlp as jm
from bench.peers import Outcome
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import flatten

_POPULATION_PER_VARIABLE = 15  # SciPy's default
_TOLERANCE = 1e-6
_values = jax.jit(jax.vmap(Flat.values, (None, 0)))


def solve(
    problem: jm.Problem, *, seed: int = 0, time_limit: float = 60, target: float | None = None
) -> Outcome:
    """Evolve until the target, the time limit or a collapse of the population."""
    with jax.enable_x64(True):
        flat = flatten(problem, _TOLERANCE)
        values = _batched(flat)
        goal = -np.inf if target is None else flat.trace.sign * target
        # Half of the tolerance, so that rounding cannot carry an accepted point beyond it.
        limits = flat.row_lower - _TOLERANCE / 2, flat.row_upper + _TOLERANCE / 2
        rows = optimize.NonlinearConstraint(lambda x: values(x)[1], *limits)
        began = time.perf_counter()

        def should_stop(intermediate_result: optimize.OptimizeResult) -> bool:
            reached = intermediate_result.fun <= goal and intermediate_result.get("maxcv", 0) == 0
            return reached or time.perf_counter() - began > time_limit

        found = optimize.differential_evolution(
            lambda x: values(x)[0],
            optimize.Bounds(*flat.finite_box(10.0)),
            constraints=[rows] if flat.row_count else (),
            integrality=flat.discrete,
            popsize=_POPULATION_PER_VARIABLE,
            maxiter=10**9,
            tol=1e-9,
            polish=False,
            vectorized=True,
            updating="deferred",
            callback=should_stop,
            rng=seed,
        )
        seconds = time.perf_counter() - began
        if not flat.judge(*values(found.x)).feasible:
            return Outcome(None, np.nan, seconds)
        return Outcome(flat.decode(found.x), flat.trace.sign * float(found.fun), seconds)


def _batched(flat: Flat) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """The objective and rows for SciPy's (n,) or (n, count) points, padded to compile once."""
    size = _POPULATION_PER_VARIABLE * flat.size
    on_device = jax.device_put(flat)

    def values(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.atleast_2d(x.T)
        padded = np.zeros((size, flat.size))
        padded[: len(points)] = points
        fun, rows = (np.asarray(a)[: len(points)] for a in _values(on_device, padded))
        fun, rows = np.where(np.isnan(fun), np.inf, fun), np.nan_to_num(rows, nan=1e30)
        return (fun[0], rows[0]) if x.ndim == 1 else (fun, rows.T)

    values(flat.centre())
    return values
