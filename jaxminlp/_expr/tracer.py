"""Read a jaxpr into a scalar graph, by running it on arrays of node numbers."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode, RoundingMethod

from jaxminlp._expr import primitives
from jaxminlp._expr.graph import Graph, Unsupported
from jaxminlp._expr.movement import MOVEMENT, addresses, window

_MAX_ELEMENTS = 150_000  # all operations together; past this, XLA's own vector code is better
_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "custom_jvp_call", "custom_vjp_call"}
Nodes = np.ndarray


class Reader:
    """Raises `Unsupported` for what a graph cannot hold, such as look-ups and linear solves."""

    def __init__(self, graph: Graph, dtype: np.dtype) -> None:
        self._graph, self._dtype = graph, dtype
        self._elements = 0

    def constants(self, value: Any) -> Nodes:
        if np.dtype(getattr(value, "dtype", float)).kind not in "biuf":
            raise Unsupported("a value that is not a real number")
        array = np.asarray(value, float)
        distinct, where = np.unique(array, return_inverse=True)
        self._spend(len(distinct))
        nodes = np.array([self._graph.constant(number) for number in distinct], int)
        return nodes[where].reshape(array.shape)

    def read(self, jaxpr: Any, arguments: Sequence[Nodes]) -> list[Nodes]:
        """The nodes of the outputs of a jaxpr, closed or not."""
        constants = [self.constants(value) for value in getattr(jaxpr, "consts", ())]
        body: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip([*body.constvars, *body.invars], [*constants, *arguments], strict=True))

        def nodes_of(atom: Any) -> Nodes:
            return self.constants(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in body.eqns:
            results = self._equation(equation, [nodes_of(atom) for atom in equation.invars])
            results = results if isinstance(results, list) else [results]
            for variable, result in zip(equation.outvars, results, strict=True):
                known[variable] = self._rounded(np.asarray(result, int), variable.aval)
        return [nodes_of(atom) for atom in body.outvars]

    def _spend(self, elements: int) -> None:
        self._elements += elements
        if self._elements > _MAX_ELEMENTS:
            raise Unsupported("the model is too large")

    def _rounded(self, nodes: Nodes, aval: Any) -> Nodes:
        """The graph has one precision, so only constants may have a narrower type."""
        dtype = aval.dtype
        if dtype == self._dtype or dtype in (bool, np.int32, np.int64):
            return nodes
        if dtype not in (np.float32, np.float16, np.int8, np.int16, np.uint8, np.uint32):
            raise Unsupported(f"a value of type {dtype}")
        return self.constants(self._concrete(nodes).astype(dtype))

    def _concrete(self, nodes: Nodes) -> np.ndarray:
        try:
            values = [self._graph.values[node] for node in nodes.ravel().tolist()]
        except KeyError:
            raise Unsupported("an index or a narrow type that depends on the inputs") from None
        return np.array(values).reshape(nodes.shape)

    def _each(self, function: Callable[..., int], *arrays: Nodes) -> Nodes:
        spread = np.broadcast_arrays(*arrays)
        self._spend(spread[0].size)
        columns = (array.ravel().tolist() for array in spread)
        nodes = [function(self._graph, *operands) for operands in zip(*columns, strict=True)]
        return np.array(nodes, int).reshape(spread[0].shape)

    def _equation(self, equation: JaxprEqn, args: list[Nodes]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in MOVEMENT:
            return MOVEMENT[name](*args, **params)
        if name in _CALLS:
            return self.read(params.get("jaxpr") or params["call_jaxpr"], args)
        if name.startswith("scatter"):
            return self._scatter(equation, *args)
        if name.startswith(("reduce_", "cum")) and name in (*primitives.REPEATED, "reduce_sum"):
            repeat = self._running if name.startswith("cum") else self._reduce
            return repeat(equation, args[0])
        if hasattr(self, f"_read_{name}"):
            return getattr(self, f"_read_{name}")(equation, *args)
        return self._each(_scalar_rule(name, equation), *args)

    def _reduce(self, equation: JaxprEqn, a: Nodes) -> Nodes:
        axes, name = equation.params["axes"], equation.primitive.name
        shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
        length = int(np.prod([a.shape[axis] for axis in axes]))
        moved = np.moveaxis(a, axes, range(-len(axes), 0))
        lines = moved.reshape(int(np.prod(shape)), length).tolist()
        self._spend(a.size // 4)
        if name == "reduce_sum":
            return np.reshape([self._graph.total(line) for line in lines], shape)
        if length == 0:
            raise Unsupported("an empty reduction")
        rule = functools.partial(_scalar_rule(primitives.REPEATED[name], equation), self._graph)
        return np.reshape([_pairwise(rule, line) for line in lines], shape)

    def _running(self, equation: JaxprEqn, a: Nodes) -> Nodes:
        axis, step = equation.params["axis"], -1 if equation.params["reverse"] else 1
        rule = _scalar_rule(primitives.REPEATED[equation.primitive.name], equation)
        slabs = np.moveaxis(a, axis, 0)[::step]
        totals = list(itertools.accumulate(slabs, functools.partial(self._each, rule)))
        return np.moveaxis(np.array(totals, int).reshape(slabs.shape)[::step], 0, axis)

    def _scatter(self, equation: JaxprEqn, a: Nodes, indices: Nodes, updates: Nodes) -> Nodes:
        name, params = equation.primitive.name, equation.params
        if name == "scatter" and params["update_jaxpr"] is not None:
            raise Unsupported("a scatter with its own function")
        starts = self._concrete(indices).astype(int)
        places, inside = addresses(a.shape, starts, updates.shape, params["dimension_numbers"])
        inside |= params["mode"] == GatherScatterMode.CLIP
        self._spend(updates.size // 4)
        arriving: dict[int, list[int]] = {}
        for place, node in zip(places[inside].tolist(), updates[inside].tolist(), strict=True):
            arriving.setdefault(place, []).append(node)
        result = a.ravel().tolist()
        for place, nodes in arriving.items():
            if name == "scatter":
                result[place] = nodes[-1]
            elif name == "scatter-add":
                result[place] = self._graph.total([result[place], *nodes])
            else:
                rule = _scalar_rule(primitives.REPEATED.get(name, name), equation)
                combine = functools.partial(rule, self._graph)
                result[place] = functools.reduce(combine, nodes, result[place])
        return np.reshape(result, a.shape)

    def _read_gather(self, equation: JaxprEqn, a: Nodes, indices: Nodes) -> Nodes:
        shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
        starts = self._concrete(indices).astype(int)
        places, inside = addresses(a.shape, starts, shape, equation.params["dimension_numbers"])
        if not inside.all() and equation.params["mode"] == GatherScatterMode.FILL_OR_DROP:
            raise Unsupported("an index out of range")
        return a.ravel()[places]

    def _read_dynamic_slice(self, equation: JaxprEqn, a: Nodes, *starts: Nodes) -> Nodes:
        corner = [int(self._concrete(start)) for start in starts]
        return a[window(a.shape, corner, equation.params["slice_sizes"])]

    def _read_dynamic_update_slice(
        self, _: JaxprEqn, a: Nodes, new: Nodes, *starts: Nodes
    ) -> Nodes:
        result = a.copy()
        result[window(a.shape, [int(self._concrete(start)) for start in starts], new.shape)] = new
        return result

    def _read_iota(self, equation: JaxprEqn) -> Nodes:
        return self.constants(np.indices(equation.params["shape"])[equation.params["dimension"]])

    def _read_select_n(self, _: JaxprEqn, which: Nodes, *cases: Nodes) -> Nodes:
        if len(cases) == 2:
            return self._each(Graph.select, which, cases[1], cases[0])
        result = cases[0]
        for k, case in enumerate(cases[1:]):
            beyond = self._each(Graph.less, self.constants(k), which)
            result = self._each(Graph.select, beyond, case, result)
        return result

    def _read_cond(self, equation: JaxprEqn, which: Nodes, *args: Nodes) -> list[Nodes]:
        branches = [self.read(branch, args) for branch in equation.params["branches"]]
        return [self._read_select_n(equation, which, *c) for c in zip(*branches, strict=True)]

    def _read_scan(self, equation: JaxprEqn, *args: Nodes) -> list[Nodes]:
        params = equation.params
        if "num_carry" not in params or not params["length"]:
            raise Unsupported("this form of scan")
        fixed, carried = params["num_consts"], params["num_carry"]
        carry, outputs = list(args[fixed : fixed + carried]), []
        step = -1 if params["reverse"] else 1
        for i in range(params["length"])[::step]:
            self._spend(10)
            slices = [np.asarray(series[i]) for series in args[fixed + carried :]]
            results = self.read(params["jaxpr"], [*args[:fixed], *carry, *slices])
            carry = results[:carried]
            outputs.append(results[carried:])
        return [*carry, *(np.stack(series[::step]) for series in zip(*outputs, strict=True))]

    def _read_dot_general(self, equation: JaxprEqn, a: Nodes, b: Nodes) -> Nodes:
        summed, batched = equation.params["dimension_numbers"]
        left, right = (_as_matrices(*side) for side in zip((a, b), batched, summed, strict=True))
        nodes, zero = [], self._graph.zero
        for rows, columns in zip(left, right, strict=True):
            for row, column in itertools.product(rows, columns):
                used = (row != zero) & (column != zero)
                self._spend(1 + int(used.sum()) // 2)
                pairs = zip(row[used].tolist(), column[used].tolist(), strict=True)
                nodes.append(self._graph.dot((1.0, *pair) for pair in pairs))
        return np.array(nodes).reshape(equation.outvars[0].aval.shape)  # type: ignore[attr-defined]

    def _read_convert_element_type(self, equation: JaxprEqn, a: Nodes) -> Nodes:
        old, new = _kind(equation.invars[0]), _kind(equation.outvars[0])
        if new == "b" and old != "b":
            return self._each(primitives.nonzero, a)
        return self._each(primitives.truncate, a) if old == "f" and new != "f" else a


def _kind(variable: Any) -> str:
    return getattr(variable.aval.dtype, "kind", "")


def _scalar_rule(name: str, equation: JaxprEqn) -> Callable[..., int]:
    kind = _kind(equation.outvars[0]) if equation.outvars else ""
    if name == "integer_pow":
        return lambda g, a: g.whole_power(a, equation.params["y"])
    if name == "round":
        to_even = equation.params["rounding_method"] == RoundingMethod.TO_NEAREST_EVEN
        return primitives.round_even if to_even else primitives.round_away
    if name == "div" and kind != "f":
        return primitives.whole_quotient
    if name in primitives.LOGICAL and kind == "b":
        return primitives.LOGICAL[name]
    if name in primitives.ELEMENTWISE:
        return primitives.ELEMENTWISE[name]
    raise Unsupported(f"the primitive {name}")


def _pairwise(combine: Callable[[int, int], int], nodes: list[int]) -> int:
    if len(nodes) == 1:
        return nodes[0]
    middle = len(nodes) // 2
    return combine(_pairwise(combine, nodes[:middle]), _pairwise(combine, nodes[middle:]))


def _as_matrices(a: Nodes, batched: Sequence[int], summed: Sequence[int]) -> Nodes:
    """An operand of a contraction as (batch, free, summed)."""
    free = [axis for axis in range(a.ndim) if axis not in (*batched, *summed)]
    sizes = [int(np.prod([a.shape[axis] for axis in axes])) for axes in (batched, free, summed)]
    return a.transpose([*batched, *free, *summed]).reshape(sizes)
