"""Trace the user's functions once, to a jaxpr that every stage evaluates in their place."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Primitive, subjaxprs
from jax.interpreters.partial_eval import dce_jaxpr

from jaxminlp._model.arrays import Array, float_dtype, is_traced, path_name, unshared
from jaxminlp._model.layout import Layout
from jaxminlp._model.rows import Between, RowBlock, Rows
from jaxminlp._model.trace_errors import explain

_Subject = TypeVar("_Subject")
_Fact = TypeVar("_Fact")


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


@dataclass(eq=False)
class Trace:
    """A model at one precision.

    The jaxpr takes the natural vector, then the *data*: the leaves of ``params`` and any tracers
    that the functions close over. It gives the objective in the user's sense, the rows, their
    lower and upper limits, and the leaves of the shared value.
    """

    layout: Layout
    rows: Rows
    sign: float  # -1 for a maximisation
    dtype: np.dtype
    jaxpr: Jaxpr
    constants: list[Any]
    param_dtypes: list[np.dtype]
    shared_treedef: Any
    fixed_limits: tuple[np.ndarray, np.ndarray] | None  # None if they have to be computed
    executables: dict[Hashable, Callable[..., Any]] = field(default_factory=dict)
    _parts: dict[tuple[int, ...], tuple[Jaxpr, list[bool]]] = field(default_factory=dict)

    def jitted(self, function: Callable[..., Any], *static: Hashable) -> Callable[..., Any]:
        """``function`` with its first arguments fixed, jitted for as long as the problem lives."""
        key = (function, *static)
        if key not in self.executables:
            self.executables[key] = jax.jit(lambda *args: function(*static, *args))
        return self.executables[key]

    def part(self, outputs: Sequence[int]) -> tuple[Jaxpr, list[bool]]:
        """The jaxpr cut down to some outputs, and which of the inputs it still reads."""
        key = tuple(outputs)
        if key not in self._parts:
            wanted = [i in outputs for i in range(len(self.jaxpr.outvars))]
            self._parts[key] = dce_jaxpr(self.jaxpr, wanted)
        return self._parts[key]

    def _call(self, outputs: Sequence[int], x: Array, data: Sequence[Array]) -> list[Array]:
        jaxpr, used = self.part(outputs)
        inputs = [
            a for a, is_used in zip([*self.constants, x, *data], used, strict=True) if is_used
        ]
        return [jnp.asarray(out) for out in jax.core.eval_jaxpr(jaxpr, [], *inputs)]

    def values(self, x: Array, data: Sequence[Array]) -> tuple[Array, Array]:
        """The objective to minimise and the (m,) rows at a natural (n,) vector."""
        fun, rows = self._call((0, 1), x, data)
        return (fun if self.sign > 0 else -fun), rows

    def values_and_shared(self, x: Array, data: Sequence[Array]) -> tuple[Array, Array, Any]:
        fun, rows, *shared = self._call((0, 1, *range(4, len(self.jaxpr.outvars))), x, data)
        return self.sign * fun, rows, self.shared_treedef.unflatten(shared)

    def limits(self, data: Sequence[Array]) -> tuple[Array, Array]:
        """The (m,) lower and upper limits of the rows."""
        if self.fixed_limits is not None:
            return self.fixed_limits
        lower, upper = self.jitted(self._call, (2, 3), None)(data)
        return (lower, upper) if is_traced(lower, upper) else (np.asarray(lower), np.asarray(upper))


def once_per_trace(derive: Callable[[_Subject], _Fact]) -> Callable[[_Subject], _Fact]:
    """Remember a static fact of a `Trace`, or of what holds one, for as long as that lives."""
    facts: weakref.WeakKeyDictionary[Any, _Fact] = weakref.WeakKeyDictionary()

    @functools.wraps(derive)
    def remembered(subject: _Subject) -> _Fact:
        key = getattr(subject, "trace", subject)
        if key not in facts:
            facts[key] = derive(subject)
        return facts[key]

    return remembered


def trace(model: Model) -> tuple[Trace, list[Array]]:
    """The model's trace at the caller's precision, and the tracers that it closes over."""
    dtype = float_dtype()
    if dtype in model.traces:
        return model.traces[dtype], []
    found, captured = _trace_with_float_params(model, dtype)
    if not captured:
        model.traces[dtype] = found
    return found, captured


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


def _trace(model: Model, param_dtypes: list[np.dtype]) -> tuple[Trace, list[Array]]:
    dtype = float_dtype()
    param_leaves, param_treedef = jax.tree.flatten(model.params)
    seen: dict[str, Any] = {}

    def whole_model(x: Array, *leaves: Array) -> list[Array]:
        arguments = [model.layout.unflatten(x)]
        if model.params is not None:
            arguments.append(param_treedef.unflatten(leaves))
        shared = None
        if model.shared is not None:
            shared = _call_user(model, "shared", arguments)
            _check_shared(shared)
            arguments.append(shared)
        fun = _scalar(_call_user(model, "objective", arguments), dtype)
        kinds = ("inequalities", "equalities")
        trees = [_call_user(model, kind, arguments) for kind in kinds]
        sided = [
            _two_sided(path_name(path, kind), leaf, kind, dtype)
            for kind, tree in zip(kinds, trees, strict=True)
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        seen["rows"] = Rows(jax.tree.structure(tuple(trees)), [block for block, _ in sided])
        lower, rows, upper = (_join([parts[i] for _, parts in sided], dtype) for i in range(3))
        seen["limits"] = None if is_traced(lower, upper) else (lower, upper)
        shared_leaves, seen["shared"] = jax.tree.flatten(shared)
        return [jnp.asarray(out) for out in (fun, rows, lower, upper, *shared_leaves)]

    inputs = [
        jax.ShapeDtypeStruct(p.shape, d) for p, d in zip(param_leaves, param_dtypes, strict=True)
    ]
    closed = jax.make_jaxpr(whole_model)(jax.ShapeDtypeStruct((model.layout.size,), dtype), *inputs)
    pairs = list(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    constant = [pair for pair in pairs if not is_traced(pair[1])]
    captured = [pair for pair in pairs if is_traced(pair[1])]
    invars = [*(var for var, _ in constant), *closed.jaxpr.invars, *(var for var, _ in captured)]
    unnamed = closed.jaxpr.debug_info._replace(arg_names=None)
    found = Trace(
        layout=model.layout,
        rows=seen["rows"],
        sign=-1.0 if model.sense == "max" else 1.0,
        dtype=dtype,
        jaxpr=closed.jaxpr.replace(constvars=[], invars=invars, debug_info=unnamed),
        constants=[unshared(value) for _, value in constant],
        param_dtypes=param_dtypes,
        shared_treedef=seen["shared"],
        fixed_limits=seen["limits"],
    )
    if found.part((2, 3))[1][len(constant)]:
        raise ValueError(
            "A limit of jm.between depends on the variables, but limits may use only constants "
            "and params. Move that term into the value, or write two inequalities."
        )
    return found, [value for _, value in captured]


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


def _check_shared(value: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(value):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(
                f"The shared function returns a {type(leaf).__name__} at "
                f"{path_name(path, 'shared')}. Return arrays, in a dict, tuple or NamedTuple."
            )


def _real(value: Any, subject: str, dtype: np.dtype) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        raise TypeError(f"{subject} is a {type(value).__name__}. Return a jnp array or a number.")
    array: Array = value if is_traced(value) else np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError(f"{subject} is complex. Return its jnp.real or jnp.abs.")
    return array.astype(dtype)


def _scalar(value: Any, dtype: np.dtype) -> Array:
    if isinstance(value, list | tuple | dict):
        raise TypeError(
            f"The objective returns {type(value).__name__}, but must return one scalar. "
            "Return a single number, such as the sum of the parts."
        )
    array = _real(value, "The objective", dtype)
    if array.size != 1:
        raise ValueError(
            f"The objective returns shape {array.shape}, but must return one scalar. "
            "Reduce it, with jnp.sum for example; the solver does the batching."
        )
    return array.reshape(())


def _two_sided(name: str, leaf: Any, kind: str, dtype: np.dtype) -> tuple[RowBlock, list[Array]]:
    if isinstance(leaf, Between) and kind == "equalities":
        raise ValueError(
            f"Constraint {name} is a jm.between among the equalities. Move it to inequalities."
        )
    if not isinstance(leaf, Between):
        leaf = Between(0.0 if kind == "equalities" else -np.inf, leaf, 0.0)
    lower, value, upper = (_stacked(part) for part in (leaf.lower, leaf.value, leaf.upper))
    if isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool):
        raise TypeError(
            f"Constraint {name} returns booleans, so it was written as a comparison. Return a "
            "difference instead: a - b for a <= b or a == b, and b - a for a >= b."
        )
    lower, upper = (-np.inf if lower is None else lower), (np.inf if upper is None else upper)
    parts = [_real(part, f"Constraint {name}", dtype) for part in (lower, value, upper)]
    try:
        shape = np.broadcast_shapes(*(part.shape for part in parts))
    except ValueError:
        raise ValueError(
            f"Constraint {name} has limits and a value of shapes {[p.shape for p in parts]}, "
            "which do not fit together. Give scalar limits, or arrays of the value's shape."
        ) from None
    if not is_traced(parts[0], parts[2]) and not np.all(parts[0] <= parts[2]):
        raise ValueError(
            f"Constraint {name} has crossed or NaN limits. Write jm.between(lower, value, upper) "
            "with lower <= upper, and inf for a missing limit."
        )
    parts = [(jnp if is_traced(p) else np).broadcast_to(p, shape).ravel() for p in parts]
    return RowBlock(name, shape, leaf.relative, leaf.names), parts


def _stacked(part: Any) -> Any:
    if isinstance(part, list | tuple):
        return (jnp if is_traced(part) else np).asarray(part)
    return part


def _join(parts: list[Array], dtype: np.dtype) -> Array:
    if not parts:
        return np.zeros(0, dtype)
    return (jnp if is_traced(parts) else np).concatenate(parts)


def primitives_of(jaxpr: Jaxpr) -> set[Primitive]:
    """Those of its own equations and of every jaxpr nested in them."""
    here = {equation.primitive for equation in jaxpr.eqns}
    return here.union(*map(primitives_of, subjaxprs(jaxpr)))
