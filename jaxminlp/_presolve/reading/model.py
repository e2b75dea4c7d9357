"""`ModelReader`: unroll the steps that suit a graph, and make array nodes of the others."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np

from jaxminlp._expr.domain import Domain
from jaxminlp._expr.graph import Graph, Op, Unsupported
from jaxminlp._expr.interp import CurveReader
from jaxminlp._expr.tracer import Nodes
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import precision
from jaxminlp._presolve.reading.arrays import ArrayCode, ArrayNode
from jaxminlp._presolve.reading.partition import Partition
from jaxminlp._presolve.reading.steps import Step, Value, behind, evaluated, inlined


class ModelReader:
    """It knows the declared bounds, which no later call can widen.

    Attributes:
        data: the graph's inputs that hold params, or what array code makes of params alone.
        arrays: the array nodes.
        reason: why there are any, with the user's line.
    """

    def __init__(self, graph: Graph, flat: Flat) -> None:
        layout, self._graph, self._flat = flat.layout, graph, flat
        lower, upper = (layout.to_natural(end).tolist() for end in (layout.lower, layout.upper))
        box = dict(zip(graph.inputs("x", flat.size), zip(lower, upper, strict=True), strict=True))
        self._domain = Domain(graph, box)
        graph.may_be_undefined = self._domain.may_be_undefined
        graph.not_negative = {node for node, (least, _) in box.items() if least >= 0}
        self.scalars = CurveReader(graph, self._domain, flat.dtype)
        self._x = Value(jax.ShapeDtypeStruct((flat.size,), flat.dtype), varies=True)
        types = (jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype) for leaf in flat.data)
        self._params = [Value(aval, has_params=True) for aval in types]
        self._nodes: dict[Value, Nodes] = {self._x: np.array(list(box))}
        self._numbers: dict[Value, Any] = {}
        self._data_values: list[Value] = []
        self.data: list[int] = []
        self.arrays: list[ArrayNode] = []
        self.reason: str | None = None

    @property
    def domain(self) -> Domain:
        return self._domain

    @property
    def data_code(self) -> ArrayCode:
        """From no operands and the params, it gives the values of `data`."""
        return ArrayCode.of(self._data_values, lambda _: False, self._params)

    def read(self, outputs: tuple[int, ...]) -> list[Any]:
        """The nodes of some outputs of the model's trace."""
        trace = self._flat.trace
        steps: list[Step] = []
        jaxpr, used = trace.part(outputs)
        pairs = zip(trace.jaxpr.invars, trace.constants, strict=False)
        inputs = [*(Value(v.aval, constant=array) for v, array in pairs), self._x, *self._params]
        with precision(trace.dtype == np.float64):
            values = inlined(jaxpr, list(compress(inputs, used)), steps, None)
            partition = Partition(steps, trace.dtype, self._number)
            while refused := self._attempt(partition, values):
                partition.refuse(refused)
            return [self._of(value).tolist() for value in values]

    def _attempt(self, partition: Partition, values: list[Value]) -> dict[Step, str]:
        """Find the nodes of some values. Give the steps that turn out to have none, and why."""
        self._nodes = {a: n for a, n in self._nodes.items() if a not in partition.after_seeds}
        last = behind(values, lambda a: a.step in partition.inside or not a.varies)
        wanted = dict.fromkeys([*values, *(value for step in last for value in step.varying)])
        groups = _grouped([a for a in wanted if a.step in partition.inside], partition)
        codes = [ArrayCode.of(results, partition.is_operand, self._params) for results in groups]
        count = 0
        for value in (value for results in groups for value in results):
            self._nodes[value], count = self._inputs("result", count, value), count + value.size
            self._domain.know_nothing_of(self._nodes[value].ravel().tolist())

        def is_given(value: Value) -> bool:
            return value in self._nodes or value.step in partition.seeds

        refused: dict[Step, str] = {}
        for step in behind([*values, *(a for code in codes for a in code.operands)], is_given):
            if all(value in self._nodes for value in step.varying):
                try:
                    self._unroll(step)
                except Unsupported as error:
                    if step.varying:  # JAX evaluates any other, when it is asked for
                        refused[step] = str(error)
        if not refused:
            self.arrays = [
                ArrayNode(c, self._joined(c.operands), self._joined(c.results)) for c in codes
            ]
            seeds = (s for c in codes for s in c.steps if s.varying and s in partition.seeds)
            if first := next(seeds, None):
                self.reason = partition.seeds[first] + f" at {first.place}" * bool(first.place)
        return refused

    def _unroll(self, step: Step) -> None:
        takes_numbers = step.name == "dot_general" and step.varying
        args = [
            self._number(a) if takes_numbers and a.is_fixed else self._of(a) for a in step.inputs
        ]
        computed = (self._numbers[a] for a in step.inputs if a in self._numbers)
        if any(np.isnan(np.asarray(a, float)).any() for a in computed):
            # It may be False * NaN, of which XLA makes 0 within the whole function.
            raise Unsupported("a constant that it computes is NaN (use jnp.where)")
        self._nodes.update(zip(step.outputs, self.scalars.apply(step.equation, args), strict=True))

    def _of(self, value: Value) -> Nodes:
        """The nodes of a value that has been unrolled, or that does not vary."""
        if value not in self._nodes and value.has_params:
            _require_real(value)
            self._nodes[value] = self._inputs("data", len(self.data), value)
            self.data += self._nodes[value].ravel().tolist()
            self._data_values.append(value)
        elif value not in self._nodes:
            self._nodes[value] = self.scalars.constants(self._number(value))
        return self._nodes[value]

    def _number(self, value: Value) -> np.ndarray:
        _require_real(value)
        if value.constant is not None:
            return np.asarray(value.constant, float)
        if value in self._nodes:
            return self.scalars.concrete(self._nodes[value])
        with jax.ensure_compile_time_eval():
            steps = behind([value], self._numbers.__contains__)
            return np.asarray(evaluated(steps, self._numbers, [value])[0], float)

    def _inputs(self, name: str, first: int, value: Value) -> Nodes:
        places = range(first, first + value.size)
        nodes = [self._graph.node(Op.INPUT, 0.0, (name, i)) for i in places]
        return np.array(nodes, int).reshape(value.aval.shape)

    def _joined(self, values: Sequence[Value]) -> list[int]:
        return [node for value in values for node in self._nodes[value].ravel().tolist()]


def _require_real(value: Value) -> None:
    if not value.is_real:
        raise Unsupported("it uses a value that is not a real number")


def _grouped(results: list[Value], partition: Partition) -> list[list[Value]]:
    """Results that share array code belong to one node, which then runs that code once."""
    leader: dict[Any, Any] = {}

    def leader_of(step: Any) -> Any:
        while (above := leader.get(step, step)) is not step:
            leader[step] = step = leader.get(above, above)
        return step

    for step in behind(results, lambda value: value not in partition.after_seeds):
        for value in filter(partition.after_seeds.__contains__, step.varying):
            leader[leader_of(value.step)] = step
    groups: dict[Step, list[Value]] = {}
    for value in results:
        groups.setdefault(leader_of(value.step), []).append(value)
    return list(groups.values())
