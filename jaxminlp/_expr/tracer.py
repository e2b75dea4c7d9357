"""Read a jaxpr into a scalar graph, by running it on arrays of node numbers."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode, RoundingMethod

from jaxminlp._expr import primitives
from jaxminlp._expr.domain import Domain
from jaxminlp._expr.graph import ONE, Graph, Unsupported
from jaxminlp._expr.movement import MOVEMENT, addresses, window
from jaxminlp._limits import MAX_NONZEROS

CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "custom_jvp_call", "custom_vjp_call"}
PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
SCAN_STEP_ELEMENTS = 10  # reading the body once more costs about as much as these
_MAX_ELEMENTS = 3 * MAX_NONZEROS  # all operations together
# A look-up by a variable becomes a tree of choices. A larger one is slow, and bounds little.
_MOST_ENTRIES, _MOST_CHOICES = 128, 5000  # that one index can reach; and all of them together
Nodes = np.ndarray


class Reader:
    """Raises `Unsupported` for what a graph cannot follow exactly."""

    def __init__(self, graph: Graph, domain: Domain, dtype: np.dtype) -> None:
        self._graph, self._domain, self._dtype = graph, domain, dtype
        self._elements = 0
        self._masks: set[int] = set()  # booleans that were turned into numbers
        self.indices: set[int] = set()  # of the look-ups by a variable or a param

    def constants(self, value: Any) -> Nodes:
        if getattr(getattr(value, "dtype", np.dtype(float)), "kind", "V") not in "biuf":
            raise Unsupported("it uses a value that is not a real number")
        array = np.asarray(value, float)
        if array.ndim == 0:
            return np.array(self._graph.constant(float(array)))
        distinct, where = np.unique(array, return_inverse=True)
        if len(distinct) > MAX_NONZEROS:
            raise Unsupported("it is too large to unroll")
        nodes = np.array([self._graph.constant(number) for number in distinct.tolist()], int)
        return nodes[where].reshape(array.shape)

    def read(self, jaxpr: Any, arguments: Sequence[Nodes]) -> list[Nodes]:
        """The nodes of the outputs of a jaxpr, closed or not."""
        constants = [self.constants(value) for value in getattr(jaxpr, "consts", ())]
        body: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip([*body.constvars, *body.invars], [*constants, *arguments], strict=True))

        def nodes_of(atom: Any) -> Nodes:
            return self.constants(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in body.eqns:
            results = self.apply(equation, [nodes_of(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [nodes_of(atom) for atom in body.outvars]

    def apply(self, equation: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """The nodes of an equation's results. A matrix that multiplies may be floats."""
        results = self._equation(equation, args)
        pairs = zip(equation.outvars, results if type(results) is list else [results], strict=True)
        return [self._typed(np.asarray(result, int), variable.aval) for variable, result in pairs]

    def _spend(self, elements: int) -> None:
        if self._elements + elements > _MAX_ELEMENTS:
            raise Unsupported("it is too large to unroll")
        self._elements += elements

    def _typed(self, nodes: Nodes, aval: Any) -> Nodes:
        """The graph has one type, so it follows another only where the values are the same."""
        dtype = aval.dtype
        if dtype in (self._dtype, bool):
            return nodes
        if getattr(dtype, "kind", "") in ("i", "u"):
            whole, limits = 2 ** (np.finfo(self._dtype).nmant + 1), np.iinfo(dtype)
            least, most = max(limits.min, -whole), min(limits.max, whole)
            if not self._domain.holds(set(nodes.ravel().tolist()), least, most):
                raise Unsupported(f"a value of type {dtype} may overflow within the bounds")
            return nodes
        if dtype not in (np.float32, np.float16):
            raise Unsupported(f"it uses a value of type {dtype}")
        return self.constants(self.concrete(nodes, f"a value of type {dtype}").astype(dtype))

    def concrete(self, nodes: Nodes, role: str = "an index") -> np.ndarray:
        try:
            values = [self._graph.values[node] for node in nodes.ravel().tolist()]
        except KeyError:
            raise Unsupported(f"{role} depends on the variables or params") from None
        return np.array(values).reshape(nodes.shape)

    def _is_constant(self, nodes: Nodes) -> bool:
        return all(map(self._graph.values.__contains__, nodes.ravel().tolist()))

    def _check_masking(self, equation: JaxprEqn, a: Nodes, b: Nodes) -> None:
        """XLA turns some products with a boolean into a `where`, so False * NaN may be 0 or NaN."""
        for variable, mask, factor in zip(equation.invars, (a, b), (b, a), strict=True):
            is_masked = _kind(variable) == "b"
            if self._masks and not _is_numbers(mask):
                is_masked |= not self._masks.isdisjoint(mask.ravel().tolist())
            if is_masked and self._may_be_undefined(factor).any():
                raise Unsupported(
                    "a boolean multiplies what may be NaN or infinite (use jnp.where)"
                )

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
        if name in CALLS:
            return self.read(params.get("jaxpr") or params["call_jaxpr"], args)
        if name in PRODUCTS:
            self._check_masking(equation, *args)
        if name.startswith("scatter"):
            return self._scatter(equation, *args)
        if name.startswith(("reduce_", "cum")) and name in (*primitives.REPEATED, "reduce_sum"):
            repeat = self._running if name.startswith("cum") else self._reduce
            return repeat(equation, args[0])
        if hasattr(self, f"_read_{name}"):
            return getattr(self, f"_read_{name}")(equation, *args)
        return self._each(_scalar_rule(name, equation), *args)

    def _read_mul(self, _: JaxprEqn, a: Nodes, b: Nodes) -> Nodes:
        """Most entries of a large constant may be zero, and then cost nothing."""
        zero = self._graph.zero
        if not ((a == zero).any() or (b == zero).any()):
            return self._each(Graph.times, a, b)
        used = ((a != zero) & (b != zero)) | self._may_be_undefined(a) | self._may_be_undefined(b)
        result = np.full(used.shape, zero)
        result[used] = self._each(Graph.times, *(c[used] for c in np.broadcast_arrays(a, b)))
        return result

    def _reduce(self, equation: JaxprEqn, a: Nodes) -> Nodes:
        axes, name = equation.params["axes"], equation.primitive.name
        shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
        length = int(np.prod([a.shape[axis] for axis in axes]))
        moved = np.moveaxis(a, axes, range(-len(axes), 0))
        lines = moved.reshape(int(np.prod(shape)), length)
        used = lines != self._graph.zero
        self._spend(int(used.sum()) // 4)
        if name == "reduce_sum":
            terms = (line[mask].tolist() for line, mask in zip(lines, used, strict=True))
            return np.reshape(list(map(self._graph.total, terms)), shape)
        if length == 0:
            raise Unsupported("it reduces an empty array")
        rule = _scalar_rule(primitives.REPEATED[name], equation)
        results = [primitives.pairwise(self._graph, rule, line) for line in lines.tolist()]
        return np.reshape(results, shape)

    def _running(self, equation: JaxprEqn, a: Nodes) -> Nodes:
        axis, step = equation.params["axis"], -1 if equation.params["reverse"] else 1
        rule = _scalar_rule(primitives.REPEATED[equation.primitive.name], equation)
        slabs = np.moveaxis(a, axis, 0)[::step]
        totals = list(itertools.accumulate(slabs, functools.partial(self._each, rule)))
        return np.moveaxis(np.array(totals, int).reshape(slabs.shape)[::step], 0, axis)

    def _scatter(self, equation: JaxprEqn, a: Nodes, indices: Nodes, updates: Nodes) -> Nodes:
        name, params = equation.primitive.name, equation.params
        if name == "scatter" and params["update_jaxpr"] is not None:
            raise Unsupported("it scatters with a function of its own")
        starts = self.concrete(indices).astype(int)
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
            elif name == "scatter-add" and _kind(equation.outvars[0]) != "b":
                result[place] = self._graph.total([result[place], *nodes])
            else:
                rule = _scalar_rule(primitives.REPEATED.get(name, name), equation)
                combine = functools.partial(rule, self._graph)
                result[place] = functools.reduce(combine, nodes, result[place])
        return np.reshape(result, a.shape)

    def _read_gather(self, equation: JaxprEqn, a: Nodes, indices: Nodes) -> Nodes:
        shape, params = equation.outvars[0].aval.shape, equation.params  # type: ignore[attr-defined]
        numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
        fills = params["mode"] == GatherScatterMode.FILL_OR_DROP

        def pick(starts: list[Any]) -> Nodes:
            corners = np.stack([np.broadcast_to(s, indices.shape[:-1]) for s in starts], -1)
            places, inside = addresses(a.shape, corners, shape, numbers)
            if inside.all() or not fills:
                return a.ravel()[places]
            return np.where(inside, a.ravel()[places], self.constants(params["fill_value"]))

        ends = [(-fills, a.shape[k] - sizes[k] + fills) for k in numbers.start_index_map]
        starts = [indices[..., k] for k in range(len(ends))]
        return self._look_up(pick, starts, ends, numbers.offset_dims, math.prod(shape))

    def _read_dynamic_slice(self, equation: JaxprEqn, a: Nodes, *starts: Nodes) -> Nodes:
        sizes = equation.params["slice_sizes"]
        ends = [(0, whole - size) for whole, size in zip(a.shape, sizes, strict=True)]

        def pick(corner: list[Any]) -> Nodes:
            return a[window(a.shape, list(map(int, corner)), sizes)]

        return self._look_up(pick, starts, ends, (), math.prod(sizes))

    def _look_up(
        self,
        pick: Callable[[list[Any]], Nodes],
        indices: Sequence[Nodes],
        ends: Sequence[tuple[int, int]],
        new_axes: Sequence[int],
        size: int,
    ) -> Nodes:
        """What ``pick`` gives for the values of some indices, by bisection between their ends."""
        varying = [k for k, index in enumerate(indices) if not self._is_constant(index)]
        entries = math.prod(ends[k][1] - ends[k][0] + 1 for k in varying)
        if varying and (entries > _MOST_ENTRIES or entries * size > _MOST_CHOICES):
            raise Unsupported("it looks up a large table by a variable")
        self.indices.update(node for k in varying for node in indices[k].ravel().tolist())

        def within(ranges: list[Any]) -> Nodes:
            k = next((k for k in varying if ranges[k][0] < ranges[k][1]), None)
            if k is None:
                return pick([low for low, _ in ranges])
            middle = sum(ranges[k]) // 2
            halves = (middle + 1, ranges[k][1]), (ranges[k][0], middle)
            is_above = self._each(Graph.less, self.constants(middle), indices[k])
            choices = (within([*ranges[:k], half, *ranges[k + 1 :]]) for half in halves)
            return self._each(Graph.select, np.expand_dims(is_above, new_axes), *choices)

        def range_of(k: int) -> tuple[Any, Any]:
            return ends[k] if k in varying else (self.concrete(indices[k]).astype(int), None)

        return within(list(map(range_of, range(len(indices)))))

    def _read_dynamic_update_slice(
        self, _: JaxprEqn, a: Nodes, new: Nodes, *starts: Nodes
    ) -> Nodes:
        result = a.copy()
        result[window(a.shape, [int(self.concrete(start)) for start in starts], new.shape)] = new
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
        if not params["length"]:
            raise Unsupported("it has a loop of no steps")
        fixed, carried = scan_counts(params)
        carry, outputs = list(args[fixed : fixed + carried]), []
        step = -1 if params["reverse"] else 1
        for i in range(params["length"])[::step]:
            self._spend(SCAN_STEP_ELEMENTS)
            slices = [np.asarray(series[i]) for series in args[fixed + carried :]]
            results = self.read(params["jaxpr"], [*args[:fixed], *carry, *slices])
            carry = results[:carried]
            outputs.append(results[carried:])
        return [*carry, *(np.stack(series[::step]) for series in zip(*outputs, strict=True))]

    def _read_dot_general(self, equation: JaxprEqn, a: Nodes, b: Nodes) -> Nodes:
        summed, batched = equation.params["dimension_numbers"]
        left, right = (_as_matrices(*side) for side in zip((a, b), batched, summed, strict=True))
        nodes, zero = [], self._graph.zero
        # Zero times an entry is zero only if the entry is finite.
        sides = [
            (side, side != (0 if _is_numbers(side) else zero), self._may_be_undefined(side))
            for side in (left, right)
        ]
        for batch in range(len(left)):
            lines = (zip(*(part[batch] for part in side), strict=True) for side in sides)
            for row, column in itertools.product(*lines):
                used = np.flatnonzero((row[1] & column[1]) | row[2] | column[2])
                self._spend(1 + len(used) // 2)
                first, second = row[0][used].tolist(), column[0][used].tolist()
                if _is_numbers(b):
                    first, second = second, first
                if _is_numbers(a) or _is_numbers(b):
                    nodes.append(self._graph.dot(zip(first, second, itertools.repeat(ONE))))
                else:
                    nodes.append(self._graph.dot(zip(itertools.repeat(1.0), first, second)))
        if _kind(equation.outvars[0]) == "b":
            nodes = [self._graph.less(zero, count) for count in nodes]
        return np.array(nodes).reshape(equation.outvars[0].aval.shape)  # type: ignore[attr-defined]

    def _read_conv_general_dilated(self, equation: JaxprEqn, a: Nodes, kernel: Nodes) -> Nodes:
        """That of `jnp.convolve`, as a sum over windows."""
        params = equation.params
        strides = (*params["window_strides"], *params["lhs_dilation"], *params["rhs_dilation"])
        is_plain = all(axes == (0, 1, 2) for axes in params["dimension_numbers"])
        if not is_plain or kernel.shape[:2] != (1, 1) or strides != (1, 1, 1):
            raise Unsupported("it has a convolution of several axes or channels")
        zero, ends = self.constants(0), [(0, 0, 0), (0, 0, 0), (*params["padding"][0], 0)]
        padded = MOVEMENT["pad"](a, zero, padding_config=ends)
        windows = np.lib.stride_tricks.sliding_window_view(padded, kernel.size, axis=2)
        if self._may_be_undefined(kernel).any():  # XLA may or may not multiply the padding
            raise Unsupported("it convolves with what may be NaN or infinite")
        self._spend(windows.size // 2)
        lines, ones = windows.reshape(-1, kernel.size).tolist(), itertools.repeat(1.0)
        sums = [
            self._graph.dot(zip(ones, line, kernel.ravel().tolist(), strict=False))
            for line in lines
        ]
        return np.reshape(sums, windows.shape[:-1])

    def _may_be_undefined(self, nodes: Nodes) -> np.ndarray:
        if _is_numbers(nodes):
            return ~np.isfinite(nodes)
        distinct = np.unique(nodes).tolist()
        return np.isin(nodes, list(filter(self._domain.may_be_undefined, distinct)))

    def _read_convert_element_type(self, equation: JaxprEqn, a: Nodes) -> Nodes:
        old, new = _kind(equation.invars[0]), _kind(equation.outvars[0])
        if old == "b" and new != "b":
            self._masks.update(a[a != ONE].tolist())
        if new == "b" and old != "b":
            return self._each(primitives.nonzero, a)
        return self._each(primitives.truncate, a) if old == "f" and new != "f" else a


def has_rule(name: str) -> bool:
    """Whether a graph may hold a primitive; that can depend on its operands too."""
    tables = (MOVEMENT, CALLS, primitives.ELEMENTWISE, primitives.LOGICAL, primitives.REPEATED)
    is_special = name in ("scatter", "reduce_sum", "integer_pow", "round")
    return is_special or hasattr(Reader, f"_read_{name}") or any(name in t for t in tables)


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of its first operands are the same in each step, and how many are carried."""
    if "ft_in" in params:  # since JAX 0.12
        fixed, carried, _ = map(len, params["ft_in"].unpack())
        return fixed, carried
    return params["num_consts"], params["num_carry"]


def _is_numbers(array: np.ndarray) -> bool:
    return array.dtype.kind == "f"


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
    raise Unsupported(f"it uses the primitive {name}")


def _as_matrices(a: Nodes, batched: Sequence[int], summed: Sequence[int]) -> Nodes:
    """An operand of a contraction as (batch, free, summed)."""
    free = [axis for axis in range(a.ndim) if axis not in (*batched, *summed)]
    sizes = [int(np.prod([a.shape[axis] for axis in axes])) for axes in (batched, free, summed)]
    return a.transpose([*batched, *free, *summed]).reshape(sizes)
