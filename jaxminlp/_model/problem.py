"""`Problem`: variables and functions, with traced params and bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._model.arrays import Array, fetched, is_traced, namespace, path_name, unshared
from jaxminlp._model.flat import Flat
from jaxminlp._model.layout import Layout
from jaxminlp._model.precision import in_float64
from jaxminlp._model.tables import check_tables
from jaxminlp._model.tracing import Model, Trace, trace

# Some thousand rounding errors in float32; in float64 what other solvers use.
_DEFAULT_TOLERANCE = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-4}


class Evaluation(NamedTuple):
    """A problem's values at one point, in the user's sense and structures."""

    fun: Any
    inequalities: Any
    equalities: Any
    violation: Any
    shared: Any = None


class Multipliers(NamedTuple):
    """Signed so that the gradient of ``fun + multipliers · rows + bounds · x`` vanishes."""

    inequalities: Any
    equalities: Any
    bounds: Any


@jax.tree_util.register_pytree_node_class
class Problem:
    """A mixed-integer nonlinear program, written as ``jnp`` functions of one candidate.

    Args:
        objective: returns one scalar; or, for `pareto`, a pytree or vector of two to four.
        variables: any pytree of `Real`, `Integer`, `Binary`, `Discrete` and `Categorical`.
        inequalities: returns a pytree of arrays, each entry <= 0, or of `between` leaves.
        equalities: returns a pytree of arrays, each entry = 0.
        params: a pytree of arrays; with it every function is called as ``fn(x, params)``.
        shared: an analysis that runs once a point; its value is every function's last argument.
        sense: ``"min"`` or ``"max"``.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        variables: Any,
        *,
        inequalities: Callable[..., Any] | None = None,
        equalities: Callable[..., Any] | None = None,
        params: Any = None,
        shared: Callable[..., Any] | None = None,
        sense: str = "min",
    ) -> None:
        if sense not in ("min", "max"):
            raise ValueError(f'sense is {sense!r}. Use "min" or "max".')
        optional = {"inequalities": inequalities, "equalities": equalities, "shared": shared}
        for role, function in {"objective": objective, **optional}.items():
            if not callable(function) and (function is not None or role == "objective"):
                raise TypeError(
                    f"{role} is a {type(function).__name__}, but must be one function of the "
                    "variables. To give several constraints, return a dict or list from it."
                )
        layout = Layout(variables)
        self._params = _canonical(params)
        shapes = jax.tree.map(lambda p: jax.ShapeDtypeStruct(p.shape, p.dtype), self._params)
        self._model = Model(
            objective, inequalities, equalities, shared, variables, layout, sense, shapes
        )
        self._lower: Array = layout.lower
        self._upper: Array = layout.upper

    @property
    def variables(self) -> Any:
        return self._model.variables

    @property
    def params(self) -> Any:
        return self._params

    @property
    def sense(self) -> str:
        return self._model.sense

    def __repr__(self) -> str:
        layout = self._model.layout
        return f"<Problem: {self.sense}, {layout.size} variables, {layout.discrete.sum()} discrete>"

    def tree_flatten(self) -> tuple[tuple[Any, Array, Array], Model]:
        return (self._params, self._lower, self._upper), self._model

    @classmethod
    def tree_unflatten(cls, model: Model, children: Any) -> "Problem":
        problem = object.__new__(cls)
        problem._model = model
        problem._params, problem._lower, problem._upper = children
        return problem

    def with_params(self, params: Any) -> "Problem":
        """The same problem with other ``params``, of the same structure; nothing recompiles."""
        if self._model.params is None:
            raise ValueError("This problem has no params. Declare them with Problem(params=...).")
        params = _canonical(_like(self._model.params, params))
        _check_params(self._model.params, params)
        return self.tree_unflatten(self._model, (params, self._lower, self._upper))

    def with_bounds(self, lower: Any = None, upper: Any = None) -> "Problem":
        """The same problem within tighter bounds, given as partial pytrees; nothing recompiles.

        A bound replaces the one of an earlier call, and never widens the declared one. Equal
        bounds fix a variable. Traced bounds that leave a variable no value make the problem
        infeasible; concrete ones raise.
        """
        layout = self._model.layout
        new_lower = _tightened(layout, lower, self._lower, "lower")
        new_upper = _tightened(layout, upper, self._upper, "upper")
        empty = (new_lower > new_upper) | (new_lower == np.inf) | (new_upper == -np.inf)
        if not is_traced(empty) and not np.any(empty):
            layout.permutations.require_room(new_lower, new_upper)
        elif not is_traced(empty):
            name = layout.names[int(np.argmax(empty))]
            raise ValueError(
                f"with_bounds leaves variable {name} no value: its bounds are crossed, outside "
                "the declared ones, or hold none of its discrete values. Widen them."
            )
        return self.tree_unflatten(self._model, (self._params, new_lower, new_upper))

    @in_float64
    def evaluate(self, x: Any) -> Evaluation:
        """The objective, the constraints and their largest violation at a point.

        It computes in float64, except under a JAX transformation, where it follows the caller.
        """
        flat = flatten(self, allow_several=True)
        point = flat.layout.flatten(x, "x").astype(flat.dtype)
        if not is_traced(point):
            flat.layout.permutations.require(point, "x")
            _check_categories(flat.layout, point)
        values = flat.trace.values_and_shared
        if is_traced(point, flat.data) or not flat.trace.is_on_host:
            values = flat.trace.jitted(values)
        return evaluation_of(flat, *values(point, flat.data))


def _check_categories(layout: Layout, point: np.ndarray) -> None:
    """JAX clamps an index that is out of range, which would give another category's values."""
    wrong = layout.categorical & (point != np.clip(np.round(point), layout.lower, layout.upper))
    if wrong.any():
        i = int(np.argmax(wrong))
        raise ValueError(
            f"x holds {point[i]:g} for the categorical variable {layout.names[i]}. "
            f"Give a whole number from 0 to {layout.upper[i]:g}."
        )


def evaluation_of(flat: Flat, fun: Array, rows: Array, shared: Any) -> Evaluation:
    """Flat values in the user's sense and structures."""
    fun, rows, shared = fetched((fun, rows, shared))
    with np.errstate(invalid="ignore"):
        violation = flat.violation(rows)
    inequalities, equalities = flat.trace.rows.split(rows)
    fun, several = flat.trace.sign * fun, flat.trace.objectives
    fun = fun if several is None else several.split(fun)
    return Evaluation(fun, inequalities, equalities, violation, shared)


def multipliers_of(flat: Flat, on_rows: Array, on_bounds: Array | None = None) -> Multipliers:
    """Flat multipliers in the user's sense and structures."""
    sign = flat.trace.sign
    bounds = None if on_bounds is None else flat.layout.split(sign * on_bounds + 0.0)
    inequalities, equalities = flat.trace.rows.split(sign * flat.trace.rows.summed(on_rows) + 0.0)
    return Multipliers(inequalities, equalities, bounds)


def flatten(problem: Problem, tolerance: Any = None, *, allow_several: bool = False) -> Flat:
    """The flat form at the caller's precision. Tracing, and so its errors, happen here."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}. Build one with jm.Problem or jm.read_nl."
        )
    _check_params(problem._model.params, problem._params)
    traced, captured = trace(problem._model)
    if traced.objectives is not None and not allow_several:
        raise traced.objectives.refusal()
    dtype = traced.dtype
    data = (*_cast_params(traced, problem._params), *captured)
    if traced.conditions is not None:
        traced.conditions.check(data)
    check_tables(traced, data)
    with np.errstate(over="ignore"):
        bounds = [_cast(bound, dtype) for bound in (problem._lower, problem._upper)]
    tolerances = traced.rows.tolerances(tolerance, _DEFAULT_TOLERANCE[dtype]).astype(dtype)
    return Flat(traced, data, bounds[0], bounds[1], *traced.limits(data), tolerances)


def checked_batch(problem: Problem, params: Any) -> Any:
    """The params of many scenarios as NumPy arrays, if each would do for ``with_params``."""
    problem.with_params(problem.params)  # refuses a problem that has none
    params = _canonical(_like(problem._model.params, params))
    shapes, declared = (
        {path_name(path, "params"): leaf.shape for path, leaf in jax.tree.leaves_with_path(tree)}
        for tree in (params, problem._model.params)
    )
    if len(shapes) > len(declared) and not shapes.keys() >= declared.keys():
        raise ValueError(
            "params holds a list of scenarios, or a list whose entries differ in length. Give "
            f"one array for each of the leaves {list(declared)}, with a leading axis for the "
            "scenarios: jax.tree.map(lambda *a: np.stack(a), *scenarios) makes these."
        )
    if not shapes or len(counts := {s[:1] for s in shapes.values()}) > 1 or counts & {(), (0,)}:
        raise ValueError(
            f"The leaves of params have shapes {shapes}. Give every leaf the same leading axis, "
            "with an entry for each scenario; np.broadcast_to repeats one that does not change."
        )
    try:
        problem.with_params(jax.tree.map(lambda leaf: leaf[0], params))
    except ValueError as error:
        raise ValueError(f"After its leading axis, which counts the scenarios, {error}") from None
    traced = trace(problem._model)[0]
    leaves = _cast_params(traced, params)
    if traced.conditions is not None:
        traced.conditions.check_each(leaves)
    check_tables(traced, leaves, is_batch=True)
    return jax.tree.structure(params).unflatten(leaves)


def _cast(value: Array, dtype: np.dtype) -> Array:
    return unshared(namespace(value).asarray(value, dtype))


def _cast_params(traced: Trace, params: Any) -> list[Array]:
    leaves = jax.tree.leaves_with_path(params)
    for (path, leaf), dtype in zip(leaves, traced.param_dtypes, strict=True):
        if dtype.kind != "f" and not _fits(leaf, dtype):
            raise ValueError(
                f"params leaf {path_name(path, 'params')} is used as {dtype}, which cannot hold "
                f"the new value. Give it as {dtype}, or declare a float in Problem(params=...)."
            )
    return [_cast(leaf, d) for (_, leaf), d in zip(leaves, traced.param_dtypes, strict=True)]


def _fits(value: Array, dtype: np.dtype) -> bool:
    if is_traced(value):
        return bool(np.can_cast(value.dtype, dtype, "same_kind"))
    with np.errstate(invalid="ignore"):
        return bool(np.all(_cast(value, dtype) == value))


def _canonical(params: Any) -> Any:
    """Concrete params as NumPy copies of the widest type, so that no type retraces."""

    def widen(path: Any, leaf: Any) -> Array:
        if is_traced(leaf):
            return leaf
        array = np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"params leaf {path_name(path, 'params')} is {leaf!r}, but params hold only real "
                "numbers and arrays. Let the functions close over anything else."
            )
        return array.astype({"b": bool, "f": np.float64}.get(array.dtype.kind, np.int64))

    return jax.tree.map_with_path(widen, params)


def _like(declared: Any, params: Any) -> Any:
    """Accept a list of numbers where an array was declared."""
    paths = {path for path, _ in jax.tree.leaves_with_path(declared)}

    def is_array(path: Any, node: Any) -> bool:
        return path in paths and isinstance(node, list | tuple)

    def as_array(path: Any, node: Any) -> Any:
        try:
            return namespace(node).asarray(node) if is_array(path, node) else node
        except ValueError:  # a ragged list, which the check of shapes goes on to refuse
            return node

    return jax.tree.map_with_path(as_array, params, is_leaf=is_array, is_leaf_takes_path=True)


def _check_params(declared: Any, params: Any) -> None:
    (declared_leaves, structure), (leaves, found) = map(jax.tree.flatten, (declared, params))
    if found == structure and [*map(np.shape, leaves)] == [a.shape for a in declared_leaves]:
        return
    wanted, given = (
        {path_name(path, "params"): np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(t)}
        for t in (declared, params)
    )
    for name in {**given, **wanted}:
        if wanted.get(name) != given.get(name):
            fault = f"has shape {given.get(name)}, but was declared with {wanted.get(name)}"
            if name not in given or name not in wanted:
                fault = "is missing" if name in wanted else "was not declared"
            raise ValueError(
                f"params leaf {name} {fault}. Give the declared leaves and shapes, {wanted}; "
                "use jax.vmap for a batch, or a new Problem for another structure."
            )
    raise ValueError(
        f"params has structure {found}, but was declared as {structure}. Use the same containers."
    )


def _tightened(layout: Layout, given: Any, current: Array, side: str) -> Array:
    if given is None:
        return current
    role = f"with_bounds({side}=...)"
    natural = layout.flatten(given, role, partial=True, exact_rows=True)
    present = layout.flatten(
        jax.tree.map(lambda a: np.zeros(np.shape(a)), given), role, partial=True
    )
    present = ~np.isnan(present)
    if not is_traced(natural) and np.isnan(natural[present]).any():
        name = layout.names[int(np.argmax(present & np.isnan(natural)))]
        raise ValueError(f"{role} is NaN for variable {name}. Use -inf or inf for no bound.")
    xp = namespace(natural, current)
    inward, declared = (1, layout.lower) if side == "lower" else (-1, layout.upper)
    tighter = xp.maximum if side == "lower" else xp.minimum
    bound = tighter(_rounded_inward(layout, natural, inward), unshared(declared))
    return xp.where(present, bound, unshared(current))


def _rounded_inward(layout: Layout, bound: Array, inward: int) -> Array:
    """A natural bound in index coordinates; ``inward`` is 1 for a lower and -1 for an upper."""
    xp = namespace(bound)
    index = layout.to_index(bound)
    whole = inward * index
    if layout.has_value_sets:
        # A member that was rounded to float32 on its way here must still select itself.
        nearest = xp.clip(xp.round(index), unshared(layout.lower), unshared(layout.upper))
        with np.errstate(all="ignore"):
            is_member = layout.to_natural(nearest).astype(np.float32) == bound
        whole = xp.where(layout.in_value_set & is_member, inward * nearest, whole)
    whole = inward * xp.ceil(whole)
    return xp.where(layout.discrete, xp.where(whole == 0, 0.0, whole), index)  # never -0.0
