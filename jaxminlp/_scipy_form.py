"""`minimize`: the call of ``scipy.optimize.differential_evolution``."""

import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from jaxminlp._driver.result import Result
from jaxminlp._driver.solve import solve
from jaxminlp._model.black_box import BlackBox, black_box
from jaxminlp._model.precision import precision
from jaxminlp._model.problem import Problem
from jaxminlp._model.rows import Between
from jaxminlp._model.trace_errors import location
from jaxminlp._model.variables import Columns
from jaxminlp._options import require_count

_SOLVE_OPTIONS = list(inspect.signature(solve).parameters)[1:]
_SYNONYMS = {"rng": "seed", "disp": "progress"}
_INSTEAD = {
    "maxiter": "use max_evaluations or time_limit",
    "tol": "use target; tolerance is for the constraints",
    "atol": "use target; tolerance is for the constraints",
    "init": "give the points as a list in x0",
}
_DICT_LIMITS = {"ineq": (0, np.inf), "eq": (0, 0)}
_NEEDS_NUMBERS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_DENSE_ENTRIES = 10_000  # a sparse matrix with more is kept sparse


def minimize(
    fun: Callable[..., Any] | None = None,
    bounds: Any = None,
    args: Any = (),
    *,
    func: Callable[..., Any] | None = None,
    integrality: Any = None,
    constraints: Any = (),
    vectorized: bool = False,
    workers: Any = 1,
    updating: str = "immediate",
    polish: Any = True,
    **solve_options: Any,
) -> OptimizeResult:
    """Minimise ``fun(x, *args)``.

    A function that JAX cannot trace is searched as a black box, which is far slower.

    Args:
        fun: takes a vector and returns a scalar.
        bounds: a ``Bounds``, or a ``(lower, upper)`` pair for each variable.
        args: further arguments of ``fun``.
        func: SciPy's name for ``fun``.
        integrality: true for each variable that must be an integer.
        constraints: one or several of SciPy's constraint objects, ``Bounds`` and dicts.
        vectorized: the functions take an (n, k) array of k points.
        workers: how many threads call a black box; -1 for one on each core.
        updating: either of SciPy's values; our populations always update as ``"deferred"``.
        polish: a function like ``scipy.optimize.minimize``, to try on the answer.
        **solve_options: those of `solve`. SciPy's ``rng``, ``disp`` and callbacks work too.
    """
    if fun is not None and func is not None:
        raise TypeError("func and fun are the same argument. Give only one of them.")
    if not callable(objective := func if fun is None else fun):
        raise TypeError(f"fun is {objective!r}, but must be a function of a vector.")
    if updating not in ("immediate", "deferred"):
        raise ValueError(f'updating is {updating!r}. Use "immediate" or "deferred".')
    if workers != -1:
        require_count("workers", workers)
    options = _translated(solve_options)
    lower, upper = _bounds(bounds)
    integers = _integrality(integrality, len(lower))
    listed = constraints if isinstance(constraints, list | tuple | set) else [constraints]
    listed = [] if constraints is None else list(listed)
    threads = (os.cpu_count() or 1) if workers == -1 else workers
    with ThreadPoolExecutor(threads) as pool:
        box_options = {"executor": pool, "batch_size": threads} if threads > 1 else {}
        # These options need a traced model, so its author should see why it cannot be traced.
        must_trace = not {"method", "devices", "precision"}.isdisjoint(options)
        functions = _Functions(len(lower), vectorized, None if must_trace else box_options)
        objective = functions.of_one_point("fun", objective, args)
        names = [f"constraints[{i}]" for i in range(len(listed))]
        rows = {name: _row(name, c, functions) for name, c in zip(names, listed, strict=True)}
        problem = Problem(
            objective,
            Columns(lower, upper, integers),
            inequalities=lambda x: {name: row(x) for name, row in rows.items()},
        )
        found = _optimize_result(solve(problem, **options))
        if callable(polish) and not integers.all():
            box = np.where(integers, found.x, [lower, upper])
            found.update(_polished(polish, problem, found, box, listed, options.get("tolerance")))
    found["message"] += "".join(functions.notes)
    return found


class _Functions:
    """Turns SciPy's functions into those of a `Problem`, and notes which are black boxes."""

    def __init__(self, size: int, vectorized: bool, box_options: dict[str, Any] | None) -> None:
        self.size, self._vectorized, self._box_options = size, vectorized, box_options
        self.notes: list[str] = []

    def of_one_point(self, name: str, function: Any, args: Any = ()) -> Callable[[Any], Any]:
        # SciPy spreads an array over the arguments, as it does a tuple.
        is_array = isinstance(args, np.ndarray | jax.Array) and args.ndim > 0
        if isinstance(args, tuple | list) or (is_array and _takes(function, None, *args)):
            extra = tuple(args)
        else:
            extra = () if args is None else (args,)

        @functools.wraps(function, updated=())
        def call(x: Any) -> Any:
            return function(x[:, None] if self._vectorized else x, *extra)

        if self._box_options is None or isinstance(function, BlackBox):
            return call
        try:
            with precision(True):
                jax.eval_shape(call, jax.ShapeDtypeStruct((self.size,), float))
        except Exception as error:  # any other is a mistake, which `solve` goes on to report
            errors = (error, error.__cause__)
            if any(isinstance(e, _NEEDS_NUMBERS) for e in errors) or "immutable" in str(error):
                self.notes.append(
                    f" As JAX cannot trace {name}{location(error)}, it was a black box."
                )
                return black_box(call, **self._box_options)
        return call


def _takes(function: Any, *args: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(getattr(function, "fn", function)).bind(*args, **keywords)
    except (TypeError, ValueError):  # the latter from a built-in function that does not tell
        return False
    return True


def _polished(
    polish: Any, problem: Problem, found: Any, box: np.ndarray, constraints: Any, tolerance: Any
) -> dict[str, Any]:
    """The fields that the user's own local solver changes, with its point checked like any."""

    def fun(x: np.ndarray) -> float:
        return np.asarray(problem._model.objective(x)).item()

    with precision(True):
        local = polish(fun, found.x.copy(), bounds=Bounds(*box), constraints=constraints)
    end = solve(problem, x0=local.x, max_evaluations=1, tolerance=tolerance, progress=False)
    is_better = end.success and (end.fun < found.fun or not found.success)
    counts = {"nfev": found.nfev + local.get("nfev", 0) + 1, "nit": found.nit}
    return {**(_optimize_result(end) if is_better else {}), **counts, "details": found.details}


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
    """SciPy's forms. With no population to measure, ``convergence`` is 1 once proved, else 0."""

    def call(result: Result) -> Any:
        convergence = float(result.status == "optimal")
        try:
            if "intermediate_result" in names:
                return callback(intermediate_result=_optimize_result(result))
            if "convergence" in names and _takes(callback, None, convergence=None):
                return callback(result.x, convergence=convergence)
            if _takes(callback, None, None):
                return callback(result.x, convergence)
            return callback(result.x if "xk" in names else _optimize_result(result))
        except StopIteration:
            return True

    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions do not tell
        names = []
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


def _row(name: str, constraint: Any, functions: _Functions) -> Callable[[Any], Between]:
    args: Any = ()
    if isinstance(constraint, dict):
        kind, fun = str(constraint.get("type")).lower(), constraint.get("fun")
        if kind not in _DICT_LIMITS or not callable(fun):
            raise ValueError(
                f'{name} needs "type", which is "ineq" or "eq", and a function as "fun", but is '
                f"{constraint!r}."
            )
        args, constraint = constraint.get("args"), NonlinearConstraint(fun, *_DICT_LIMITS[kind])
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise TypeError(
            f"{name} is a {type(constraint).__name__}. Give a LinearConstraint, a "
            "NonlinearConstraint(fun, lower, upper), a Bounds or a dict."
        )
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible, which has no meaning in jm.minimize: the search crosses "
            "infeasible ground. Remove it; only the bounds are always kept."
        )
    if hasattr(constraint, "A"):
        value = _product(name, constraint.A, functions.size)
    elif hasattr(constraint, "fun"):
        value = functions.of_one_point(name, constraint.fun, args)
    else:
        value = jnp.asarray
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


def _optimize_result(result: Result) -> OptimizeResult:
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
