"""`minimize`: the call of ``scipy.optimize.differential_evolution``, without needing SciPy."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxminlp._driver.result import Result
from jaxminlp._driver.solve import solve
from jaxminlp._model.problem import Problem
from jaxminlp._model.rows import Between
from jaxminlp._model.variables import Columns

_SOLVE_OPTIONS = list(inspect.signature(solve).parameters)[1:]
_SYNONYMS = {"rng": "seed", "disp": "progress"}
_INSTEAD = {
    "maxiter": "use max_evaluations or time_limit",
    "tol": "use target; tolerance is for the constraints",
    "atol": "use target; tolerance is for the constraints",
    "init": "give the points as a list in x0",
    "polish": "the default method always polishes",
    "workers": "use devices, or jm.black_box with an executor",
    "vectorized": "write fun for one point, and the solver batches it",
}
_DENSE_ENTRIES = 1_000_000  # a sparse matrix with more is kept sparse


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    integrality: Any = None,
    constraints: Any = (),
    **solve_options: Any,
) -> Any:
    """Minimise ``fun(x, *args)``, written with ``jnp``, and return an ``OptimizeResult``.

    Args:
        fun: takes a vector and returns a scalar.
        bounds: a ``Bounds``, or a ``(lower, upper)`` pair for each variable.
        args: further arguments of ``fun``.
        integrality: true for each variable that must be an integer.
        constraints: one or several of ``LinearConstraint``, ``NonlinearConstraint`` and ``Bounds``.
        **solve_options: those of `solve`. SciPy's ``rng``, ``disp`` and callbacks work too.
    """
    if not callable(fun):
        raise TypeError(f"fun is {fun!r}, but must be a function of a vector.")
    options = _translated(solve_options)
    lower, upper = _bounds(bounds)
    extra = tuple(args) if isinstance(args, tuple | list) else () if args is None else (args,)
    listed = constraints if isinstance(constraints, list | tuple | set) else [constraints]
    rows = {
        f"constraints[{i}]": _row(f"constraints[{i}]", constraint, len(lower))
        for i, constraint in enumerate([] if constraints is None else listed)
    }
    problem = Problem(
        lambda x: fun(x, *extra),
        Columns(lower, upper, _integrality(integrality, len(lower))),
        inequalities=lambda x: {name: row(x) for name, row in rows.items()},
    )
    return _optimize_result(solve(problem, **options))


def _translated(given: dict[str, Any]) -> dict[str, Any]:
    unknown = [name for name in given if _SYNONYMS.get(name, name) not in _SOLVE_OPTIONS]
    if unknown:
        named = [f"{name} ({_INSTEAD[name]})" if name in _INSTEAD else name for name in unknown]
        raise TypeError(
            f"These options have no meaning in jm.minimize: {', '.join(named)}. Remove them. "
            f"It takes {', '.join(_SOLVE_OPTIONS)}."
        )
    options = {name: value for name, value in given.items() if value is not None}
    for theirs, ours in _SYNONYMS.items():
        if theirs in options and ours in options:
            raise TypeError(f"{theirs} and {ours} are the same option. Give only one of them.")
        if theirs in options:
            options[ours] = options.pop(theirs)
    if isinstance(options.get("seed"), np.random.Generator | np.random.RandomState):
        options["seed"] = int.from_bytes(options["seed"].bytes(4))
    if callable(options.get("callback")):
        options["callback"] = _adapted(options["callback"])
    return options


def _adapted(callback: Callable[..., Any]) -> Callable[[Result], Any]:
    """SciPy's forms. There is no population to measure, so ``convergence`` is NaN."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some built-in functions do not tell
        parameters = inspect.signature(lambda result: None).parameters

    def call(result: Result) -> Any:
        try:
            if "intermediate_result" in parameters:
                return callback(intermediate_result=_optimize_result(result))
            if len(parameters) == 2:
                return callback(result.x, np.nan)
            return callback(result.x if "xk" in parameters else _optimize_result(result))
        except StopIteration:
            return True

    return call


def _bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            bounds = zip(*np.broadcast_arrays(*np.atleast_1d(bounds.lb, bounds.ub)), strict=True)
        pairs = [
            (-np.inf if low is None else float(low), np.inf if high is None else float(high))
            for low, high in bounds
        ]
        lower, upper = np.array(pairs).T
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a Bounds, or a (lower, upper) pair for each variable, such as "
            "[(0, 1), (-5, 5)]."
        ) from None
    return lower, upper


def _integrality(integrality: Any, size: int) -> np.ndarray:
    flags = np.asarray(False if integrality is None else integrality)
    if flags.shape not in ((), (1,), (size,)) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"integrality is {integrality!r}, but bounds has {size} variables. Give True or False "
            "for each of them, or one value for all."
        )
    return flags.astype(bool)


def _row(name: str, constraint: Any, size: int) -> Callable[[Any], Between]:
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise TypeError(
            f"{name} is a {type(constraint).__name__}. Give a LinearConstraint, a "
            "NonlinearConstraint(fun, lower, upper) or a Bounds."
        )
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible, which has no meaning in jm.minimize: the search crosses "
            "infeasible ground. Remove it; only the bounds are always kept."
        )
    if hasattr(constraint, "A"):
        value = _product(name, constraint.A, size)
    else:
        value = getattr(constraint, "fun", lambda x: x)
    lower, upper = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)
    return lambda x: Between(lower, jnp.ravel(jnp.asarray(value(x))), upper)


def _product(name: str, matrix: Any, size: int) -> Callable[[Any], Any]:
    if hasattr(matrix, "toarray") and np.prod(matrix.shape) <= _DENSE_ENTRIES:
        matrix = matrix.toarray()
    if not hasattr(matrix, "tocoo"):
        matrix = np.atleast_2d(np.asarray(matrix, float))
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise ValueError(
            f"{name} has a matrix of shape {matrix.shape}, but bounds has {size} variables. "
            "Give it a column for each."
        )
    if isinstance(matrix, np.ndarray):
        return lambda x: jnp.asarray(matrix, x.dtype) @ x
    sparse = matrix.tocoo()
    zeros = np.zeros(sparse.shape[0])
    return lambda x: jnp.asarray(zeros, x.dtype).at[sparse.row].add(x[sparse.col] * sparse.data)


class _Fields(dict[str, Any]):
    """Stands in for ``OptimizeResult`` where SciPy is not installed."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def _optimize_result(result: Result) -> Any:
    try:
        from scipy.optimize import OptimizeResult
    except ImportError:
        OptimizeResult = _Fields  # type: ignore[misc, assignment]
    sizes = [np.size(values) for values in result.inequalities.values()]
    margins = np.split(result._named().margins, np.cumsum(sizes, dtype=int))
    by_name = dict(zip(result.inequalities, margins, strict=False))
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        success=result.success,
        status=0 if result.success else 1,
        message=result.message,
        nfev=result.evaluations,
        nit=len(result.history.fun),
        constr=[by_name[f"constraints[{i}]"] for i in range(len(sizes))],
        constr_violation=result.violation,
        maxcv=result.violation,
        details=result,
    )
