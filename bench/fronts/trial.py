"""One solver on one model, in a process of its own. It prints its points as JSON.

``python -m bench.fronts.trial SOLVER MODEL SEED DEADLINE``, where the deadline is a Unix time.
"""

import json
import sys
import time
from typing import Any

import numpy as np

from bench.fronts.models import MODELS, Model

POINTS = 100


def problem_of(model: Model) -> Any:
    import jax.numpy as jnp

    import jaxminlp as jm

    def variable(domain: Any) -> Any:
        if isinstance(domain, range):
            return jm.Integer(domain[0], domain[-1])
        return jm.Real(*domain) if isinstance(domain, tuple) else jm.Discrete(domain)

    return jm.Problem(
        lambda x: model.values(jnp, *x)[0],
        list(map(variable, model.domains)),
        inequalities=lambda x: model.values(jnp, *x)[1],
    )


def ours(model: Model, seed: int, deadline: float) -> np.ndarray:
    import jaxminlp as jm

    return np.column_stack(jm.pareto(problem_of(model), points=POINTS, seed=seed).x)


def mixed(model: Model, seed: int, deadline: float) -> np.ndarray:
    """With pymoo's operators for mixed variables."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core import mixed, variable

    kinds = [variable.Real if isinstance(d, tuple) else variable.Integer for d in model.domains]
    pairs = enumerate(zip(kinds, _bounds(model), strict=True))
    variables = {f"x{i}": kind(bounds=bounds) for i, (kind, bounds) in pairs}
    duplicates = mixed.MixedVariableDuplicateElimination()
    algorithm = NSGA2(
        POINTS,
        sampling=mixed.MixedVariableSampling(),
        mating=mixed.MixedVariableMating(eliminate_duplicates=duplicates),
        eliminate_duplicates=duplicates,
    )

    def as_array(points: Any) -> np.ndarray:
        return np.array([[point[name] for name in variables] for point in points], float)

    return _evolved(model, algorithm, seed, deadline, as_array, vars=variables)


def rounded(model: Model, seed: int, deadline: float) -> np.ndarray:
    """With its operators for arrays and a repair that rounds, which is many times as fast."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.repair import Repair

    is_real, (lower, upper) = (
        [isinstance(d, tuple) for d in model.domains],
        np.array(_bounds(model)).T,
    )

    class Rounding(Repair):
        def _do(self, problem: Any, x: np.ndarray, **_: Any) -> np.ndarray:
            return np.where(is_real, x, np.round(x))

    algorithm = NSGA2(POINTS, repair=Rounding())
    return _evolved(
        model, algorithm, seed, deadline, np.asarray, n_var=len(lower), xl=lower, xu=upper
    )


def _bounds(model: Model) -> list[tuple[float, float]]:
    """A discrete variable is the rank of its value."""
    return [d if isinstance(d, tuple) else (0, len(d) - 1) for d in model.domains]


def _evolved(
    model: Model, algorithm: Any, seed: int, deadline: float, as_array: Any, **domain: Any
) -> np.ndarray:
    from pymoo.core.problem import Problem

    def decoded(points: Any) -> list[np.ndarray]:
        pairs = zip(model.domains, as_array(points).T, strict=True)
        return [x if isinstance(d, tuple) else np.array(d, float)[x.astype(int)] for d, x in pairs]

    class Vectorised(Problem):
        def _evaluate(self, points: Any, out: dict[str, Any], *_: Any, **__: Any) -> None:
            values = map(np.column_stack, model.values(np, *decoded(points)))
            out["F"], out["G"] = (np.nan_to_num(v, nan=1e30, posinf=1e30) for v in values)

    fun, rows = model.values(np, *(np.float64(d[-1]) for d in model.domains))
    problem = Vectorised(n_obj=len(fun), n_ieq_constr=len(rows), **domain)
    algorithm.setup(problem, termination=("n_gen", 10**9), seed=seed)
    algorithm.next()
    while time.time() < deadline and algorithm.has_next():
        algorithm.next()
    return np.column_stack(decoded(algorithm.pop.get("X")))


SOLVERS = {solver.__name__: solver for solver in (ours, mixed, rounded)}

if __name__ == "__main__":
    solver, name, seed, deadline = sys.argv[1:]
    with np.errstate(all="ignore"):
        print(json.dumps(SOLVERS[solver](MODELS[name], int(seed), float(deadline)).tolist()))
