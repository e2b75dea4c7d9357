"""Trace the user's functions once, to a jaxpr that every stage evaluates in their place."""

import contextlib
import enum
import functools
import itertools
from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jaxminlp._expr.evaluation import ModelGraph
from jaxminlp._model.arrays import Array, float_dtype, is_traced, namespace, path_name, unshared
from jaxminlp._model.conditions import Conditions
from jaxminlp._model.division import with_exact_division
from jaxminlp._model.jaxprs import mixes_comparison, primitives_of, pure_part
from jaxminlp._model.layout import Layout
from jaxminlp._model.long_jaxprs import numpy_function
from jaxminlp._model.objectives import Objectives, objectives_of
from jaxminlp._model.precision import exact_products, fresh_constants
from jaxminlp._model.returns import check_shared, comparison_error, constraint_of
from jaxminlp._model.rows import Rows, is_row_leaf
from jaxminlp._model.trace_errors import explain
from jaxminlp._model.unused import without_unused_slopes

_Subject = TypeVar("_Subject")
_Fact = TypeVar("_Fact")


class Output(enum.IntEnum):
    """What the jaxpr of a `Trace` gives, in order."""

    FUN = 0  # in the user's sense
    ROWS = 1
    LOWER = 2
    UPPER = 3
    SHARED = 4  # the first of its leaves, if any


VALUES, LIMITS = (Output.FUN, Output.ROWS), (Output.LOWER, Output.UPPER)


@dataclass(eq=False)
class Model:
    """The static part of a problem, shared by its ``with_params`` and ``with_bounds`` copies."""

    objective: Callable[..., Any]
    inequalities: Callable[..., Any] | None
    equalities: Callable[..., Any] | None
    shared: Callable[..., Any] | None
    variables: Any
    layout: Layout
    sense: str
    params: Any  # a pytree of ShapeDtypeStruct, or None
    traces: dict[np.dtype, "Trace"] = field(default_factory=dict)
    expressions: ModelGraph | None = None  # if the functions only evaluate this


@dataclass(eq=False)
class Trace:
    """A model at one precision.

    The jaxpr takes the natural vector, then the *data*: the leaves of ``params`` and any tracers
    that the functions close over. It gives each `Output`. A model that has ``expressions`` is
    evaluated on the host with NumPy, and is traced only if something asks for its jaxpr.
    """

    layout: Layout
    rows: Rows
    sign: float  # -1 for a maximisation
    dtype: np.dtype
    program: Callable[[], tuple[Jaxpr, list[Any]]]  # gives the jaxpr and its constants
    param_dtypes: list[np.dtype]
    shared_treedef: Any
    fixed_limits: tuple[np.ndarray, np.ndarray] | None  # None if they have to be computed
    expressions: ModelGraph | None = None
    conditions: Conditions | None = None  # of its `when` leaves, if it has any
    objectives: Objectives | None = None  # if there are several, which makes `fun` a vector
    fallback: str | None = None  # why the jaxpr could not be read into a graph, if that was tried
    executables: dict[Hashable, Callable[..., Any]] = field(default_factory=dict)
    facts: dict[Hashable, Any] = field(default_factory=dict)  # see `once_per_trace`
    _parts: dict[tuple[int, ...], tuple[Jaxpr, list[bool]]] = field(default_factory=dict)
    _runnable: dict[Hashable, tuple[Jaxpr, Sequence[Any]]] = field(default_factory=dict)

    @property
    def jaxpr(self) -> Jaxpr:
        return self.program()[0]

    @property
    def constants(self) -> list[Any]:
        return self.program()[1]

    def forget(self) -> None:
        """Drop all that was derived from the jaxpr, since some of it may be half built."""
        self.facts, self.executables = {}, {}

    def jitted(self, function: Callable[..., Any], *static: Hashable) -> Callable[..., Any]:
        """``function`` with its first arguments fixed, jitted for as long as the problem lives."""
        key = (function, *static)
        if key not in self.executables:
            traced = exact_products()(lambda *args: function(*static, *args))
            self.executables[key] = jax.jit(fresh_constants()(traced))
        return self.executables[key]

    def part(self, outputs: Sequence[int]) -> tuple[Jaxpr, list[bool]]:
        """The jaxpr cut down to some outputs, and which of the inputs it still reads."""
        key = tuple(outputs)
        if key not in self._parts:
            is_wanted = [i in outputs for i in range(len(self.jaxpr.outvars))]
            self._parts[key] = (pure_part if key == LIMITS else dce_jaxpr)(self.jaxpr, is_wanted)
        return self._parts[key]

    @fresh_constants()  # JAX traces a user's custom derivative only here
    def _call(
        self, outputs: Sequence[int], x: Array, data: Sequence[Array], for_slopes: bool = False
    ) -> list[Array]:
        jaxpr, used = self.part(outputs)
        inputs = [
            a for a, is_used in zip([*self.constants, x, *data], used, strict=True) if is_used
        ]
        if (key := (jaxpr, for_slopes)) not in self._runnable:
            own = jaxpr if self.expressions else with_exact_division(jaxpr)
            is_gated = for_slopes and not self.expressions
            self._runnable[key] = without_unused_slopes(own) if is_gated else (own, [])
        results = jax.core.eval_jaxpr(*self._runnable[key], *inputs)
        return [jnp.asarray(result) for result in results]

    def values(self, x: Array, data: Sequence[Array]) -> tuple[Array, Array]:
        """The objective to minimise and the (m,) rows at a natural (n,) vector."""
        fun, rows = self._call(VALUES, x, data, for_slopes=True)
        return (fun if self.sign > 0 else -fun), rows

    def values_and_shared(self, x: Array, data: Sequence[Array]) -> tuple[Array, Array, Any]:
        if (graph := self.expressions) is not None:
            return self.sign * graph.objective_at(x), graph.rows_at(x), None
        if is_traced(x, data) or self.host_function is None:
            fun, rows, *shared = self._call(self._with_shared, x, data)
        else:
            inputs = itertools.compress(
                [*self.constants, x, *data], self.part(self._with_shared)[1]
            )
            fun, rows, *shared = self.host_function(*inputs)
        return self.sign * fun, rows, self.shared_treedef.unflatten(shared)

    @property
    def _with_shared(self) -> tuple[int, ...]:
        return (*VALUES, *range(Output.SHARED, Output.SHARED + self.shared_treedef.num_leaves))

    @functools.cached_property
    def host_function(self) -> Callable[..., list[np.ndarray]] | None:
        return None if self.expressions else numpy_function(self.part(self._with_shared)[0])

    @property
    def is_on_host(self) -> bool:
        """Whether `values_and_shared` takes concrete values without being compiled."""
        return self.expressions is not None or self.host_function is not None

    def limits(self, data: Sequence[Array]) -> tuple[Array, Array]:
        """The (m,) lower and upper limits of the rows."""
        if self.fixed_limits is not None:
            return self.fixed_limits
        lower, upper = self.jitted(self._call, LIMITS, None)(data)
        return (lower, upper) if is_traced(lower, upper) else (np.asarray(lower), np.asarray(upper))


def once_per_trace(derive: Callable[[_Subject], _Fact]) -> Callable[[_Subject], _Fact]:
    """Remember a static fact of a `Trace`, or of what holds one, for as long as that lives."""

    @functools.wraps(derive)
    def remembered(subject: _Subject) -> _Fact:
        owner: Any = getattr(subject, "trace", subject)
        if derive not in owner.facts:
            owner.facts[derive] = derive(subject)
        return owner.facts[derive]

    return remembered


def trace(model: Model) -> tuple[Trace, list[Array]]:
    """The model's trace at the caller's precision, and the tracers that it closes over."""
    dtype = float_dtype()
    if dtype in model.traces:
        return model.traces[dtype], []
    if model.expressions is not None:
        return model.traces.setdefault(dtype, _lazy_trace(model, dtype)), []
    found, captured = _trace_with_float_params(model, dtype)
    if not captured:
        model.traces[dtype] = found
    return found, captured


def _lazy_trace(model: Model, dtype: np.dtype) -> Trace:
    """For a model with ``expressions``, which has no params, and at most one leaf of each kind."""

    @functools.cache
    def program() -> tuple[Jaxpr, list[Any]]:
        with jax.enable_x64(dtype == np.float64):
            return _trace(model, [])[0].program()

    kinds, x = ("inequalities", "equalities"), np.zeros(model.layout.size, dtype)
    trees = tuple(_call_user(model, kind, [x]) for kind in kinds)
    leaves = [constraint_of(k, t, k, dtype) for k, t in zip(kinds, trees, strict=True) if t]
    lower, upper = np.hstack([(leaf.rows.lower, leaf.rows.upper) for leaf in leaves])
    return Trace(
        layout=model.layout,
        rows=Rows(jax.tree.structure(trees, is_row_leaf), [leaf.block for leaf in leaves]),
        sign=-1.0 if model.sense == "max" else 1.0,
        dtype=dtype,
        program=program,
        param_dtypes=[],
        shared_treedef=jax.tree.structure(None),
        fixed_limits=(lower, upper),
        expressions=model.expressions,
    )


def _trace_with_float_params(model: Model, dtype: np.dtype) -> tuple[Trace, list[Array]]:
    """Trace with each integer param as a float, unless the model needs it as an index.

    A whole number in params is most often a quantity, which a later call gives as a float.
    """
    declared = [np.dtype(leaf.dtype) for leaf in jax.tree.leaves(model.params)]
    integers = [i for i, d in enumerate(declared) if d.kind in "iu"]
    dtypes = [d if d.kind == "b" else dtype for d in declared]
    try:
        return _trace(model, dtypes)
    except (TypeError, ValueError):
        if not integers:
            raise
    for i in integers:
        dtypes[i] = np.dtype(jax.dtypes.canonicalize_dtype(declared[i]))
    traced = _trace(model, dtypes)
    for i in integers:
        with contextlib.suppress(TypeError, ValueError):
            traced = _trace(model, [dtype if j == i else d for j, d in enumerate(dtypes)])
            dtypes = traced[0].param_dtypes
    return traced


@fresh_constants()
@exact_products()
def _trace(
    model: Model, param_dtypes: list[np.dtype], moving: Container[int] = ()
) -> tuple[Trace, list[Array]]:
    """``moving`` holds the leaves whose limits a first trace found to depend on the variables."""
    dtype = float_dtype()
    param_leaves, param_treedef = jax.tree.flatten(model.params)
    seen: dict[str, Any] = {}

    def whole_model(x: Array, *params: Array) -> list[Array]:
        arguments = [model.layout.unflatten(x)]
        if model.params is not None:
            arguments.append(param_treedef.unflatten(params))
        shared = None
        if model.shared is not None:
            shared = _call_user(model, "shared", arguments)
            check_shared(shared)
            arguments.append(shared)
        fun, seen["objectives"] = objectives_of(_call_user(model, "objective", arguments), dtype)
        kinds = ("inequalities", "equalities")
        trees = [_call_user(model, kind, arguments) for kind in kinds]
        given = [
            (path_name(path, kind), leaf, kind)
            for kind, tree in zip(kinds, trees, strict=True)
            for path, leaf in jax.tree.leaves_with_path(tree, is_row_leaf)
        ]
        leaves = [constraint_of(*each, dtype, i in moving) for i, each in enumerate(given)]
        treedef = jax.tree.structure(tuple(trees), is_row_leaf)
        seen["rows"] = Rows(treedef, [leaf.block for leaf in leaves])
        bands = [leaf.rows for leaf in leaves] + [b for leaf in leaves for b in leaf.limit_rows]
        lower, rows, upper = (_join([band[k] for band in bands], dtype) for k in range(3))
        seen["limits"] = None if is_traced(lower, upper) else (lower, upper)
        shared_leaves, seen["shared"] = jax.tree.flatten(shared)
        seen["limited"] = [(i, a) for i, leaf in enumerate(leaves) for a in leaf.rows[::2]]
        seen["limited"] = [pair for pair in seen["limited"] if is_traced(pair[1])]
        seen["conditional"] = [(i, a) for i, leaf in enumerate(leaves) for a in leaf.conditions]
        # The parts of the leaves go last, to be checked and then dropped.
        outputs = [fun, rows, lower, upper, *shared_leaves, *(leaf.written for leaf in leaves)]
        outputs += [part for _, part in (*seen["limited"], *seen["conditional"])]
        return [out if is_traced(out) else jnp.asarray(out) for out in outputs]

    inputs = [
        jax.ShapeDtypeStruct(p.shape, d) for p, d in zip(param_leaves, param_dtypes, strict=True)
    ]
    closed = jax.make_jaxpr(whole_model)(jax.ShapeDtypeStruct((model.layout.size,), dtype), *inputs)
    pairs = list(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    constant = [pair for pair in pairs if not is_traced(pair[1])]
    captured = [pair for pair in pairs if is_traced(pair[1])]
    invars = [*(var for var, _ in constant), *closed.jaxpr.invars, *(var for var, _ in captured)]
    unnamed = closed.jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    outvars = closed.jaxpr.outvars[: Output.SHARED + seen["shared"].num_leaves]
    mixed = mixes_comparison(closed.jaxpr)[len(outvars) :]
    for block in itertools.compress(seen["rows"].blocks, mixed):
        raise comparison_error(block.name, "has a comparison among its entries")
    jaxpr = closed.jaxpr.replace(constvars=[], invars=invars, outvars=outvars, debug_info=unnamed)
    if any(primitive.name == "pure_callback" for primitive in primitives_of(jaxpr)):
        from jaxminlp._model.callbacks import rerouted  # few models have one

        jaxpr = rerouted(jaxpr)
    constants = [unshared(value) for _, value in constant]
    traced = Trace(
        layout=model.layout,
        rows=seen["rows"],
        sign=-1.0 if model.sense == "max" else 1.0,
        dtype=dtype,
        program=lambda: (jaxpr, constants),
        param_dtypes=param_dtypes,
        shared_treedef=seen["shared"],
        fixed_limits=seen["limits"],
        objectives=seen["objectives"],
    )
    parts = iter(closed.jaxpr.outvars[len(outvars) + len(traced.rows.blocks) :])
    limits = [(i, jaxpr.replace(outvars=[next(parts)])) for i, _ in seen["limited"]]
    if traced.part(LIMITS)[1][len(constant)]:
        moving = {i for i, own in limits if pure_part(own, [True])[1][len(constant)]}
        return _trace(model, param_dtypes, moving)
    if spans := [traced.rows.spans[i] for i, _ in seen["conditional"]]:
        own = jaxpr.replace(outvars=list(parts))
        traced.conditions = Conditions(own, constants, spans, model.layout, traced.rows)
    return traced, [value for _, value in captured]


def _call_user(model: Model, role: str, arguments: list[Any]) -> Any:
    function = getattr(model, role)
    if function is None:
        return None
    try:
        # Fresh containers, so that one function's edits to its dict never reach the next.
        value = function(*jax.tree.map(lambda leaf: leaf, arguments))
    except Exception as error:
        extra = ["params"] * (model.params is not None)
        extra += ["shared"] * (model.shared is not None and role != "shared")
        raise explain(role, error, f"fn({', '.join(['x', *extra])})") from error
    if value is None:
        raise TypeError(f"The {role} function returns None. Add its return statement.")
    return value


def _join(parts: list[Array], dtype: np.dtype) -> Array:
    return namespace(parts).concatenate(parts) if parts else np.zeros(0, dtype)
