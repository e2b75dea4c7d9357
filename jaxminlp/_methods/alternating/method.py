"""`Alternating`: AO-MDNLP as a method, and the record of one start's cycles."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._kernels.compile import Clock
from jaxminlp._methods import tiling
from jaxminlp._methods.alternating import batch as batches
from jaxminlp._methods.alternating import lane as lanes
from jaxminlp._methods.alternating import tuning
from jaxminlp._methods.alternating.batch import Batch
from jaxminlp._methods.alternating.partition import blocks_of
from jaxminlp._methods.base import Method
from jaxminlp._methods.population import take
from jaxminlp._methods.search import key_of, seed_words
from jaxminlp._methods.steps import Report
from jaxminlp._model.arrays import Array, under_transformation
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.starts import START_ROWS, starts_of
from jaxminlp._options import require_count


class Cycle(NamedTuple):
    """One row of the record, as in Tables 2 and 4 to 7, in the user's sense and structures."""

    points: tuple[Any, ...]  # after each unit; the first of all may be fractional
    fun: float  # at the last of them
    violation: float
    distance: float  # from the cycle before, as in eq. 13
    evaluations: int  # since the start

    @property
    def x(self) -> Any:
        """The point at the end of the cycle."""
        return self.points[-1]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Alternating(tuning.Options, Method):
    """Alternating optimisation with an augmented Lagrangian (Nema et al., 2009).

    Each cycle minimises the augmented Lagrangian over the continuous variables by a quasi-Newton
    method (unit A), then over the discrete ones by depth-first branch-and-bound (unit B), until
    the point stops moving. It is a local method, so it runs many starts. It proves nothing.

    Departures from the paper: steps keep to the bounds and to a radius; penalties have a floor
    and a ceiling, and start afresh in each unit A; unit B takes its present values as a first
    bound, and moves variables that cannot be relaxed one at a time. The options below undo the
    others, and `Alternating.as_published` sets them all.

    Args:
        starts: how many starts to run. The first relaxes every discrete variable in its first
            unit, as the paper does; the others hold a random share of them.
        lanes: how many starts run side by side; by default 16, or fewer for a large model.
        partition: blocks of variable names or positions, for plain alternating optimisation over
            them (section III.A) in place of units A and B.
        formula: ``"bfgs"``, or the paper's ``"sr1"`` (eq. 9).
        penalty: the first penalty of every row.
        growth: the factor for the penalty of a violated row (eq. 5).
        shrink: the factor for the penalty of a row that holds (eq. 5).
        scaled: measure penalties and tolerances against the model's slopes, not in its own units.
        inexact: minimise roughly while the multipliers are still far off.
        warm_start: give the first unit B the relaxation's multipliers, and update them. Otherwise
            it has none, and the first penalties.
        epsilon: the tolerance of eqs. 6, 7 and 12; 1e-7 in float64 and 1e-4 in float32.
        step_tolerance: a cycle that moves the point no further ends the start (eq. 13).
        max_cycles: the paper's ``t_max``.
        patience: a start also ends after this many cycles in a row without a better point.
        max_iterations: quasi-Newton trials for one minimisation; by default 50 + 10n.
        max_updates: updates of the multipliers and penalties in one unit A.
        node_updates: the same at one node of unit B.
        max_nodes: nodes in one tree; by default 50, and 4 for each discrete variable.
    """

    @classmethod
    def as_published(cls, **changes: Any) -> "Alternating":
        """One start with the paper's settings, and any ``changes`` to them."""
        paper = {"starts": 1, "formula": "sr1", "penalty": 1.0, "growth": 6 / 5, "shrink": 4 / 5}
        plain = {"scaled": False, "inexact": False, "epsilon": 1e-4, "patience": None}
        unstated = {"max_cycles": 10, "max_updates": 100, "node_updates": 20, "warm_start": False}
        return cls(**{**paper, **plain, **unstated, **changes})

    def cycles(
        self, problem: Problem, x0: Any = None, *, seed: int = 0, tolerance: Any = 1e-6
    ) -> list[Cycle]:
        """The record of one start, in float64: the start itself, then a row for each cycle.

        Args:
            problem: the model.
            x0: the start, moved into the domain; ``seed`` draws whatever it leaves out.
            seed: for a random start.
            tolerance: the violation allowed, as for `solve`.
        """
        if under_transformation():
            raise TypeError(
                "Alternating.cycles was called under a JAX transformation, but the length of its "
                "record is not fixed. Use jm.run, or the method's init, step and best."
            )
        require_count("seed", seed, least=0)
        with jax.enable_x64(True):
            flat = flatten(problem, tolerance)
            tiling.require_small(flat, "Alternating")
            return _record(dataclasses.replace(self, starts=1), flat, starts_of(flat, x0), seed)

    def _width(self, flat: Flat) -> int:
        fitting = tuning.ENTRIES // (flat.size * (flat.size + flat.row_count))
        return min(self.starts, self.lanes or int(np.clip(fitting, 1, tuning.LANES)))

    def _check(self, flat: Flat) -> None:
        flat.layout.permutations.refuse("Alternating")
        tiling.require_small(flat, "Alternating")
        blocks_of(flat.layout, self.partition)
        state = (self._width(flat) * (flat.size + flat.row_count) + self.starts) * flat.size
        request = f"starts={self.starts}, with dense matrices in lanes={self._width(flat)},"
        remedy = "Give fewer lanes or starts, or use another method."
        tiling.require_memory(flat, state, 0, request, remedy)

    def _start(self, flat: Flat, key: Array, starts: Array) -> Batch:
        return batches.idle(flat, self, starts, self._width(flat))

    def _advance(self, flat: Flat, state: Batch, key: Array) -> tuple[Batch, Report]:
        return batches.advance(flat, self, state, key)

    def _optima(self, flat: Flat, state: Batch) -> Array:
        return state.optima

    def _default_budget(self, flat: Flat) -> float:
        return float(self.starts * tuning.BUDGET * (flat.size + 2))


def _record(method: Alternating, flat: Flat, given: np.ndarray, seed: int) -> list[Cycle]:
    """Follow the first of the ``given`` starts to its end. Row 0 is the start itself."""

    def call(function: Any, *args: Any, static: tuple[Alternating, ...] = (method,)) -> Any:
        bound, name = functools.partial(function, *static), (function, static)
        return jax.device_get(Clock().call(flat.trace.executables, name, bound, flat, *args))

    def row(points: list[np.ndarray], before: np.ndarray) -> Cycle:
        fun, rows = call(Flat.values, points[-1], static=())
        step = flat.layout.to_natural(points[-1]) - flat.layout.to_natural(before)
        figures = flat.trace.sign * fun, flat.margins(rows).max(initial=0), np.linalg.norm(step)
        fun, violation, distance = map(float, figures)
        return Cycle(tuple(map(flat.decode, points)), fun, violation, distance, spent)

    units = len(blocks_of(flat.layout, method.partition))
    batch, spent, steps, finished = call(Alternating._start, None, given[:START_ROWS]), 0, 0, False
    while not finished:
        drawn = batch.drawn
        batch, report, start, unit_ended = call(_step, batch, seed_words(seed, steps))
        if batch.drawn > drawn:  # the start, or its replacement if the model was undefined there
            last, points = start.previous.x, []
            record = [row([last], last)]
        spent, steps, finished = spent + int(report.evaluations), steps + 1, report.finished
        if unit_ended:
            points.append(start.unit.best)
        if len(points) == units:
            record.append(row(points, last))
            last, points = points[-1], []
    return record


def _step(
    method: Alternating, flat: Flat, batch: Batch, words: Array
) -> tuple[Batch, Report, lanes.Start, Array]:
    """A step of one lane, with a look ahead to whether its unit has ended, and where."""
    batch, report = method._advance(flat, batch, key_of(words))
    lane = take(batch.lanes, 0)
    start, goes_on = lanes.searched(flat, method, lane)
    return batch, report, start, lane.solver.done & ~goes_on & ~start.ended
