"""`PresolvedModel`: what is found out once about a model, whatever its params and bounds."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxminlp._expr import intervals
from jaxminlp._expr.derivatives import slope_norms
from jaxminlp._expr.graph import Unsupported
from jaxminlp._expr.newton import newton_step
from jaxminlp._kernels import platforms
from jaxminlp._kernels.linker import Function
from jaxminlp._kernels.tape import Tape, tape_of
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.tracing import once_per_trace
from jaxminlp._presolve.dense import DenseModel
from jaxminlp._presolve.elimination import Elimination, eliminate
from jaxminlp._presolve.genome import Genome, genome_of
from jaxminlp._presolve.nearness import nearness_ranks
from jaxminlp._presolve.oracle import Evaluator, KktOracle, KktSystem, NewtonStep, Propagator
from jaxminlp._presolve.scaling import Scales
from jaxminlp._presolve.space import Space, padded, size_class, value_sets
from jaxminlp._presolve.structure import structure_of

_NO_SPACE = Space(*[None] * len(Space._fields))
# Writing down more takes seconds longer than compiling dense steps, unless the model is large.
_MOST_NEWTON_TERMS, _NEWTON_TERMS_PER_TERM = 700_000, 20

_Part = TypeVar("_Part")
_BUILDING = threading.RLock()  # threads share a problem's graph, to which each part adds nodes


def _built_once(build: Callable[[Any], _Part]) -> functools.cached_property[_Part]:
    @functools.wraps(build)
    def locked(model: Any) -> _Part:
        with _BUILDING:
            if build.__name__ not in vars(model):
                vars(model)[build.__name__] = build(model)
            return vars(model)[build.__name__]

    return functools.cached_property(locked)


class PresolvedModel:
    """Each part is built when a stage first needs it.

    Args:
        flat: the problem; only its static parts are read.
        by_class: pad to a size class, which costs a little speed and lets programs be shared.
        opaque: use the user's function itself, even if it could be read into a graph.
        on_cpu: the platform that the tapes are laid out for.
    """

    def __init__(self, flat: Flat, by_class: bool, opaque: bool, on_cpu: bool) -> None:
        self.layout, self.dtype, self.on_cpu = flat.layout, flat.dtype, on_cpu
        self._read = read = structure_of(flat)
        self.structure = None if opaque else read
        self.is_scalar = not opaque and not read.arrays
        self.sides = read.sides
        sizes = flat.size, max(len(self.sides.row), 1)
        self.n, self.m = map(size_class, sizes) if by_class else sizes
        self.pinned = ~flat.layout.relaxable | (read.without_gradient & flat.discrete)
        if read.is_switch.any() and not self._suits_newton_tape:
            self.pinned |= read.is_switch  # only the graph has their relaxation

    @property
    def _suits_newton_tape(self) -> bool:
        most = max(_MOST_NEWTON_TERMS, _NEWTON_TERMS_PER_TERM * self._read.size)
        return self.is_scalar and self._read.newton_terms <= most

    @property
    def newton_terms(self) -> float:
        """Of a Newton step's tape, up to as many as a small model may have."""
        return min(self._read.newton_terms, _MOST_NEWTON_TERMS)

    @property
    def scores_by_function(self) -> bool:
        """A tape rounds differently, and so may fall on the other side of a step."""
        return not self.is_scalar or self._read.has_steps

    @_built_once
    def elimination(self) -> Elimination | None:
        return eliminate(self.structure, self.layout) if self.structure else None

    @property
    def eliminated(self) -> np.ndarray:
        """Mask of the columns that the evaluator computes from the others."""
        return self.elimination.columns if self.elimination else np.zeros(self.layout.size, bool)

    @_built_once
    def genome(self) -> Genome:
        return genome_of(self.structure, self.elimination, self.layout, self.n, self.m, self.dtype)

    @_built_once
    def nearness(self) -> np.ndarray | None:
        return nearness_ranks(self.structure, self.layout.discrete, self.n)

    def space(self, flat: Flat, scales: Scales) -> Space:
        """The space within the declared bounds."""
        return self.fixed_space.joined(self.varying_space(flat, scales))

    def as_vouched(self, space: Space, convex: bool) -> Space:
        """A user who vouches for convexity has not seen how we relax a switch or a look-up."""
        if not convex:
            return space
        unseen = self._read.has_unseen_relaxation & self.layout.discrete
        return space._replace(pinned=space.pinned | padded(unseen, self.n)[:, None])

    def varying_space(self, flat: Flat, scales: Scales) -> Space:
        """The parts of the space that `fixed_space` lacks."""
        tolerance = self.sides.tolerances(flat)
        return _NO_SPACE._replace(
            lower=padded(flat.lower, self.n)[:, None],
            upper=padded(flat.upper, self.n)[:, None],
            unit=padded(scales.columns.astype(self.dtype), self.n, 1)[:, None],
            tolerance=padded(tolerance.astype(self.dtype), self.m, 1)[:, None],
            least_size=scales.least_size.astype(self.dtype),
        )

    @_built_once
    def fixed_space(self) -> Space:
        """The parts of the space that no params or bounds change."""
        layout, n, m = self.layout, self.n, self.m
        offset, spacing, table = value_sets(layout, self.dtype)
        return _NO_SPACE._replace(
            discrete=padded(layout.discrete, n)[:, None],
            categorical=padded(layout.categorical, n)[:, None],
            pinned=padded(self.pinned, n)[:, None],
            offset=padded(offset, n)[:, None],
            spacing=padded(spacing, n, 1)[:, None],
            table=None if table is None else padded(table, n, np.nan),
            equality=padded(self.sides.equality, m)[:, None],
            convex_side=np.zeros((m, 1), self.dtype),
            is_row=(np.arange(m) < len(self.sides.row))[:, None],
        )

    @property
    def declared_space(self) -> Space:
        """With the bounds that the variables were declared with, and nothing else that varies."""
        lower, upper = (
            padded(end, self.n)[:, None] for end in (self.layout.lower, self.layout.upper)
        )
        return self.fixed_space._replace(lower=lower, upper=upper)

    def evaluator(self, flat: Flat, *, for_proof: bool = False) -> Evaluator:
        tape = self._with_data(self._value_tape, flat)
        if tape is None or for_proof or self.scores_by_function:
            return self.checker(flat)._replace(tape=tape)
        return Evaluator(tape, None)

    def checker(self, flat: Flat) -> Evaluator:
        """The user's own function, on points as they are given."""
        return Evaluator(None, self._function(DenseModel.values, flat, 1 + self.m))

    def kkt_oracle(self, flat: Flat) -> KktOracle:
        slopes, steps = (self._with_data(tape, flat) for tape in self._kkt_tapes)
        outputs = sum(NewtonStep.sizes(self.n, self.m))
        return KktOracle(
            slopes or self._function(DenseModel.slopes, flat, 2 * (1 + self.m)),
            steps or self._function(DenseModel.steps, flat, outputs),
            slopes if slopes and self._read.has_kinks else None,
        )

    def propagator(self, flat: Flat) -> Propagator:
        return Propagator(self._with_data(self._bound_tape, flat))

    def _function(self, method: Callable[..., Array], flat: Flat, outputs: int) -> Function:
        rows = (padded(part, self.m) for part in (self.sides.row, self.sides.sign))
        return Function(DenseModel(flat, *rows), method, outputs, self.dtype)

    def data(self, flat: Flat) -> Array:
        """The params as the tapes read them."""
        return self._read.data_of(flat)

    @property
    def has_tree_tapes(self) -> bool:
        return self._kkt_tapes[0] is not None

    def tapes_without_data(self) -> tuple[KktOracle, Propagator]:
        """These take the params as their last inputs, so that each lane may have its own."""
        empty, tapes = np.zeros(0, self.dtype), (*self._kkt_tapes, self._bound_tape)
        bare: list[Any] = [tape and dataclasses.replace(tape, data=empty) for tape in tapes]
        slopes, steps, bounds = bare
        return KktOracle(slopes, steps, slopes if self._read.has_kinks else None), Propagator(
            bounds
        )

    def _with_data(self, tape: Tape | None, flat: Flat) -> Tape | None:
        return dataclasses.replace(tape, data=self.data(flat)) if tape and self._read.data else tape

    def _tape(self, inputs: Iterable[tuple[str, int]], *outputs: Sequence[int]) -> Tape:
        assert self.structure is not None
        graph, data = self.structure.graph, self.structure.data
        nodes = [node for name, count in inputs for node in graph.inputs(name, count)]
        results = [node for part in outputs for node in part]
        return tape_of(graph, nodes, data, results, self.dtype, by_levels=not self.on_cpu)

    def _columns(self, nodes: Sequence[int]) -> list[int]:
        assert self.structure is not None
        return [*nodes, *[self.structure.graph.zero] * (self.n - len(nodes))]

    def _rows(self, nodes: Sequence[int], filler: float = -1.0) -> list[int]:
        assert self.structure is not None
        return [*nodes, *[self.structure.graph.constant(filler)] * (self.m - len(nodes))]

    @_built_once
    def _value_tape(self) -> Tape | None:
        if (done := self.elimination) is None:
            return None
        inputs = [("x", self.n), ("lower", self.n), ("upper", self.n)]
        if self.scores_by_function:
            return self._tape(inputs, self._columns(done.x)) if done.columns.any() else None
        return self._tape(inputs, self._columns(done.x), [done.fun], self._rows(done.residuals))

    @_built_once
    def _kkt_tapes(self) -> tuple[Tape, Tape] | tuple[None, None]:
        if (model := self.structure) is None or not self._suits_newton_tape:
            return None, None
        graph, n, m, columns = model.graph, self.n, self.m, len(model.x)
        try:
            with graph.limited():
                norms = slope_norms(graph, model.x, [model.fun, *model.residuals])
                step = newton_step(graph, model.x, model.fun, model.residuals)
        except Unsupported:
            return None, None
        values = [model.fun, *self._rows(model.residuals)]
        slopes = self._tape([("x", n), ("reach", n)], values, norms[:1], self._rows(norms[1:], 0))
        outputs = NewtonStep(
            fun=[step.fun],
            residuals=self._rows(step.residuals),
            gradient=self._columns(step.gradient),
            dx=self._columns(step.step[:columns]),
            dy=self._rows(step.step[columns:], 0),
            wrong_pivots=[graph.affine(step.negative_pivots, 1.0, -len(model.residuals))],
        )
        return slopes, self._tape(KktSystem.sizes(n, m)._asdict().items(), *outputs)

    @_built_once
    def _bound_tape(self) -> Tape | None:
        if (model := self.structure) is None:
            return None
        graph, n, m = model.graph, self.n, self.m
        bottom = graph.constant(-math.inf)
        limits = [(model.plain[0], (bottom, graph.inputs("cutoff", 1)[0]))]
        rows = zip(model.plain[1:], graph.inputs("slack", m), model.sides.equality, strict=False)
        for residual, slack, is_equality in rows:
            limits.append((residual, (graph.affine(slack, -1.0) if is_equality else bottom, slack)))
        try:
            with graph.limited():
                lower, upper, miss = intervals.narrowed(
                    graph, model.x, limits, self.dtype, model.results
                )
        except Unsupported:
            return None
        inputs = [("lower", n), ("upper", n), ("slack", m), ("cutoff", 1)]
        return self._tape(inputs, self._columns(lower), self._columns(upper), [miss])


def presolved(flat: Flat, *, by_class: bool, opaque: bool = False) -> PresolvedModel:
    """The `PresolvedModel` of a problem, which lives as long as its trace."""
    key = (by_class, opaque, platforms.on_cpu())
    with _BUILDING:
        known = _known_models(flat)
        if key not in known:
            known[key] = PresolvedModel(flat, *key)
    return known[key]


@once_per_trace
def _known_models(flat: Flat) -> dict[tuple[bool, bool, bool], PresolvedModel]:
    return {}
