"""Read `jnp.interp` over fixed points as curves.

JAX leaves it in a jaxpr as a call, whose body `vmap` may have batched along any axes. Reading that
body once, with each search answered by the first segment, shows which elements belong together.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxminlp._expr.domain import Domain
from jaxminlp._expr.graph import ONE, Graph, Op, Unsupported
from jaxminlp._expr.piecewise import interpolated
from jaxminlp._expr.tracer import Nodes, Reader

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_MOST_POINTS = 200_000  # of all the curves of one call; each costs a few nodes


def is_interp(equation: JaxprEqn) -> bool:
    """With x, xp and fp as its first operands. One with a ``period`` sorts them, and is left."""
    if equation.params.get("name") != "_interp":
        return False
    (body,) = jaxprs_in_params(equation.params)
    is_periodic = any(inner.primitive.name == "sort" for inner in body.eqns)
    is_whole = len(body.invars) >= 3 and len(body.outvars) == 1
    return JAX_FOLDER in (body.debug_info.func_src_info or "") and is_whole and not is_periodic


def primitive_names(equation: JaxprEqn) -> Iterator[str]:
    """Its own and those nested in it, but for those of `jnp.interp`."""
    yield equation.primitive.name
    for body in () if is_interp(equation) else jaxprs_in_params(equation.params):
        for inner in body.eqns:
            yield from primitive_names(inner)


class Wiring(NamedTuple):
    """What one element of the result is made of, as places among all the operands' elements."""

    x: int
    xp: range
    fp: range
    left: int | None  # None where it extrapolates
    right: int | None
    jumps_at_end: bool  # whether a repeated last xp gives the last fp; releases of JAX differ


class _Probe(Reader):
    def _typed(self, nodes: Nodes, aval: Any) -> Nodes:
        return nodes

    def _equation(self, equation: JaxprEqn, args: list[Nodes]) -> Any:
        if "searchsorted" in equation.params.get("name", equation.primitive.name):
            return self.constants(np.ones(equation.outvars[0].aval.shape))  # type: ignore[attr-defined]
        return super()._equation(equation, args)


@functools.lru_cache(maxsize=64)
def wiring_of(call: Any) -> list[Wiring]:
    """For each element of the result of a call's jaxpr. Raises `Unsupported` if it is unclear."""
    body: Jaxpr = getattr(call, "jaxpr", call)
    shapes = [variable.aval.shape for variable in body.invars]  # type: ignore[attr-defined]
    if body.outvars[0].aval.size > _MOST_POINTS // 10:  # type: ignore[attr-defined]
        raise Unsupported("it is too large to unroll")
    graph, ends = Graph(), np.cumsum([0, *map(math.prod, shapes)]).tolist()
    inputs = graph.inputs("element", ends[-1])
    parts = np.split(np.array(inputs), ends[1:-1])
    probe = _Probe(graph, Domain(graph, {}), np.dtype(float))
    (results,) = probe.read(call, list(map(np.reshape, parts, shapes)))

    def peeled(node: int, side: int) -> tuple[int | None, int]:
        """What stands beyond an end, and the rest; x is on this ``side`` of the comparison."""
        if graph.op[node] is Op.SELECT:
            condition, beyond, rest = graph.args[node]
            if graph.op[condition] is Op.LESS and graph.args[condition][side] in inputs[: ends[1]]:
                return graph.args[beyond][1], rest
        return None, node

    def line(operand: int, first: int, second: int) -> range:
        stride, shape = second - first, shapes[operand]
        axis = next(k for k in range(len(shape)) if math.prod(shape[k + 1 :]) == stride)
        return range(first, first + shape[axis] * stride, stride)

    def jumps(node: int, used: list[int], last_value: int) -> bool:
        """On a segment of no length, whose second value alone is 1."""
        values = {inputs[place]: graph.constant(float(place == last_value)) for place in used}
        return graph.substituted([node], values) == [ONE]

    found: list[Wiring] = []
    for node in results.ravel().tolist():
        right, node = peeled(node, 1)
        left, node = peeled(node, 0)
        used = sorted(graph.args[a][1] for a in graph.below([node]) if graph.op[a] is Op.INPUT)
        x, xp, fp, others = np.split(used, np.searchsorted(used, ends[1:4]))
        # From JAX 0.12 on, the last xp is read too.
        if (len(x), len(fp), len(others)) != (1, 2, 0) or len(xp) not in (2, 3):
            raise Unsupported("its jnp.interp has no segment")
        lines = line(1, *xp[:2].tolist()), line(2, *fp.tolist())
        jumps_at_end = found[0].jumps_at_end if found else jumps(node, used, fp[1])
        found.append(Wiring(int(x[0]), *lines, left, right, jumps_at_end))
    return found


class CurveReader(Reader):
    """A `Reader` that knows `jnp.interp`."""

    def _equation(self, equation: JaxprEqn, args: list[Nodes]) -> Any:
        if not is_interp(equation) or self._varies(*args[1:3]):
            return super()._equation(equation, args)
        wirings = wiring_of(equation.params["jaxpr"])
        if (points := len(wirings) * len(wirings[0].xp)) > _MOST_POINTS:
            raise Unsupported("it is too large to unroll")
        self._spend(points)
        at = np.concatenate([a.ravel() for a in args]).tolist().__getitem__
        nodes = [self._element(at, wiring) for wiring in wirings]
        return [np.array(nodes).reshape(equation.outvars[0].aval.shape)]  # type: ignore[attr-defined]

    def _varies(self, *arrays: Nodes) -> bool:
        graph = self._graph
        below = graph.below(node for array in arrays for node in array.ravel().tolist())
        return any(graph.op[a] is Op.INPUT and graph.args[a][0] != "data" for a in below)

    def _element(self, at: Callable[[int], int], wiring: Wiring) -> int:
        """An end that x cannot pass gets no kink: it would lie on a bound, and hide convexity."""
        x, xp, fp = at(wiring.x), [*map(at, wiring.xp)], [*map(at, wiring.fp)]
        first, last = (self._graph.values.get(end, math.nan) for end in (xp[0], xp[-1]))

        def beyond(place: int | None, end: Sequence[int], least: float, most: float) -> int | None:
            if place is None:
                return None
            # Anything but a variable may be rounded past its range, and so over a jump.
            is_sure = at(place) == fp[end[0]] or self._graph.op[x] is Op.INPUT
            is_idle = is_sure and xp[end[0]] != xp[end[1]] and self._domain.holds([x], least, most)
            return None if is_idle else at(place)

        left = beyond(wiring.left, (0, 1), first, math.inf)
        right = beyond(wiring.right, (-1, -2), -math.inf, last)
        return interpolated(self._graph, x, xp, fp, left, right, jumps_at_end=wiring.jumps_at_end)
