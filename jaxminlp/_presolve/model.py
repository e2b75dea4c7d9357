"""Analyse a model once, and hand out its space and oracles for any params and bounds."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxminlp._expr import intervals
from jaxminlp._expr.graph import Unsupported
from jaxminlp._expr.newton import newton_step, slope_norms
from jaxminlp._kernels.tape import Tape, fine_class, schedule
from jaxminlp._model.arrays import Array, namespace, resident
from jaxminlp._model.flat import Flat
from jaxminlp._model.tracing import once_per_trace
from jaxminlp._presolve.dense import DenseOracle
from jaxminlp._presolve.elimination import Completion, complete
from jaxminlp._presolve.oracle import (
    CheckedEvaluator,
    Evaluator,
    Propagator,
    Relaxation,
    TapeEvaluator,
    TapePropagator,
    TapeRelaxation,
)
from jaxminlp._presolve.space import Space, padded, space_of
from jaxminlp._presolve.structure import Structure, opaque_sides, structure_of

Fact = TypeVar("Fact")
_LEAST_SIZE = 16
_DEAR = {"lu", "cholesky", "triangular_solve", "eigh", "svd", "qr", "sort", "pow"}


class Analysis:
    """The static facts of one trace. Each tape is built when a stage first needs it."""

    def __init__(self, flat: Flat, structure: Structure | None, by_class: bool) -> None:
        self.layout, self.dtype, self.structure = flat.layout, flat.dtype, structure
        self.sides = structure.sides if structure else opaque_sides(flat)
        self.is_by_class = by_class and structure is not None
        sizes = [flat.size, len(self.sides.row), len(structure.data) if structure else 0]
        self.n, self.m, self._data_size = (
            fine_class(size, _LEAST_SIZE) if self.is_by_class else max(size, 1) for size in sizes
        )
        self._facts: dict[Any, Any] = {}
        graph = flat.trace.expressions and flat.trace.expressions.graph
        self._operations = graph.term_count if graph else _operations(flat.trace.jaxpr)
        self.pinned = ~flat.layout.relaxable
        if structure is not None:
            self.pinned = self.pinned | (structure.without_gradient & flat.discrete)

    def space(self, flat: Flat) -> Space:
        return space_of(flat, self.sides, self.pinned, self.n, self.m)

    def evaluator(self, flat: Flat, *, for_proof: bool = False) -> Evaluator:
        if self._value_tape is None:
            return self._dense(flat)
        tape = TapeEvaluator(self._value_tape, self._data(flat))
        # A tape rounds differently, and so may fall on the other side of a step.
        is_checked = for_proof or (self.structure is not None and self.structure.has_steps)
        return CheckedEvaluator(tape, self._dense(flat)) if is_checked else tape

    def relaxation(self, flat: Flat) -> Relaxation:
        if self._newton_tapes is None:
            return self._dense(flat)
        return TapeRelaxation(*self._newton_tapes, self._data(flat))

    def propagator(self, flat: Flat) -> Propagator:
        if self._bound_tape is None:
            return self._dense(flat)
        return TapePropagator(self._bound_tape, self._data(flat))

    def remembered(self, derive: Callable[["Analysis"], Fact]) -> Fact:
        """A further static fact, derived once."""
        if derive not in self._facts:
            self._facts[derive] = derive(self)
        return self._facts[derive]

    def evaluation_cost(self) -> float:
        """Estimated microseconds for 64 lanes, like the two below; they steer, and never stop."""
        return self._cost(self._value_tape, passes=1, each_entry=0.1) + 6

    def iteration_cost(self) -> float:
        tape = self._newton_tapes and self._newton_tapes[1]
        algebra = 0 if tape else 60 + self.n**2 * (self.n / 6 + self.m) / 100
        return self._cost(tape, passes=4 * self.n, each_entry=2.2) + algebra + 30

    def round_cost(self) -> float:
        return self._cost(self._bound_tape, passes=0, each_entry=1.0) + 3.0 * self.n + 150

    def _cost(self, tape: Tape | None, passes: int, each_entry: float) -> float:
        model = passes * self._operations / 20 if tape is None else 2.0 * int(tape.length)
        return model + each_entry * (self.n + self.m)

    @functools.cached_property
    def completion(self) -> Completion | None:
        try:
            return complete(self.structure, self.layout) if self.structure else None
        except Unsupported:
            return None

    @property
    def follows(self) -> np.ndarray:
        """Mask of the columns that the evaluator computes from the others."""
        return self.completion.follows if self.completion else np.zeros(self.layout.size, bool)

    def _dense(self, flat: Flat) -> DenseOracle:
        sides = self.sides
        return DenseOracle(flat, padded(sides.row, self.m), padded(sides.sign, self.m))

    def _data(self, flat: Flat) -> Array:
        xp = namespace(flat.data)
        leaves = [xp.ravel(leaf).astype(self.dtype) for leaf in flat.data]
        return padded(xp.concatenate([np.zeros(0, self.dtype), *leaves]), self._data_size)[:, None]

    def _tape(self, inputs: Sequence[tuple[str, int]], outputs: Sequence[int]) -> Tape:
        assert self.structure is not None
        graph = self.structure.graph
        named = [*inputs, ("data", self._data_size)]
        nodes = [node for name, count in named for node in graph.inputs(name, count)]
        tape = schedule(graph, nodes, outputs, self.dtype, self.is_by_class)
        # Only `solve` pads to a class, and it would otherwise upload the tape for every chunk.
        return jax.tree.map(resident, tape) if self.is_by_class else tape

    def _filled(self, nodes: Sequence[int], size: int, filler: float = 0.0) -> list[int]:
        assert self.structure is not None
        return [*nodes, *[self.structure.graph.constant(filler)] * (size - len(nodes))]

    @functools.cached_property
    def _value_tape(self) -> Tape | None:
        if (done := self.completion) is None:
            return None
        n, m = self.n, self.m
        outputs = [*self._filled(done.x, n), done.fun, *self._filled(done.residuals, m, -1.0)]
        return self._tape([("x", n), ("lower", n), ("upper", n)], outputs)

    @functools.cached_property
    def _newton_tapes(self) -> tuple[Tape, Tape] | None:
        if (model := self.structure) is None:
            return None
        graph, n, m, columns = model.graph, self.n, self.m, len(model.x)
        try:
            norms = slope_norms(graph, model.x, [model.fun, *model.residuals])
            step = newton_step(graph, model.x, model.fun, model.residuals)
        except Unsupported:
            graph.term_count = 0  # the other tapes may still fit
            return None
        values = [model.fun, *self._filled(model.residuals, m, -1.0)]
        survey = self._tape([("x", n), ("reach", n)], values + self._filled(norms, m + 1))
        inputs = [("x", n), ("stiffness", n), ("force", n), ("multipliers", m), ("softness", m)]
        inputs += [("shift", m), ("weight", 1), ("smoothing", 1)]
        outputs = [
            step.fun,
            *self._filled(step.residuals, m, -1.0),
            *self._filled(step.gradient, n),
        ]
        outputs += self._filled(step.step[:columns], n) + self._filled(step.step[columns:], m)
        outputs.append(graph.affine(step.negative_pivots, 1.0, -len(model.residuals)))
        return survey, self._tape(inputs, outputs)

    @functools.cached_property
    def _bound_tape(self) -> Tape | None:
        if (model := self.structure) is None:
            return None
        graph, n, m = model.graph, self.n, self.m
        bottom = graph.constant(-math.inf)
        limits = [(model.fun, (bottom, graph.inputs("cutoff", 1)[0]))]
        rows = zip(model.residuals, graph.inputs("slack", m), model.sides.equality, strict=False)
        for residual, slack, is_equality in rows:
            limits.append((residual, (graph.affine(slack, -1.0) if is_equality else bottom, slack)))
        try:
            lower, upper, miss = intervals.narrowed(graph, model.x, limits, self.dtype)
        except Unsupported:
            graph.term_count = 0
            return None
        outputs = [*self._filled(lower, n), *self._filled(upper, n), miss]
        return self._tape([("lower", n), ("upper", n), ("slack", m), ("cutoff", 1)], outputs)


def _operations(jaxpr: Jaxpr) -> float:
    """A rough count of the arithmetic in one evaluation."""
    total = 0.0
    for equation in jaxpr.eqns:
        size = max(
            (getattr(v.aval, "size", 1) for v in [*equation.invars, *equation.outvars]), default=1
        )
        inner = sum(map(_operations, jaxprs_in_params(equation.params)))
        repeats = equation.params.get("length", 20 if equation.primitive.name == "while" else 1)
        total += inner * repeats or size * (20 if equation.primitive.name in _DEAR else 1)
    return total


def analyse(flat: Flat, *, by_class: bool, opaque: bool = False) -> Analysis:
    """The analysis of a problem's trace.

    Args:
        flat: the problem; only its static parts are read.
        by_class: pad to a size class, which costs a little speed and lets executables be shared.
        opaque: use the user's function itself, even if it could be read into a graph.
    """
    known, key = _analyses(flat), (by_class, opaque)
    if key not in known:
        known[key] = Analysis(flat, None if opaque else structure_of(flat), by_class)
    return known[key]


@once_per_trace
def _analyses(flat: Flat) -> dict[tuple[bool, bool], Analysis]:
    return {}
