"""`Alternating`: the options of AO-MDNLP, and its place among the methods."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.alternating import batch as batches
from jaxminlp._methods.alternating.cycles import Cycle, record_cycles
from jaxminlp._methods.alternating.plan import Plan, as_partition, blocks_of
from jaxminlp._methods.base import Method
from jaxminlp._methods.record import Report
from jaxminlp._model.arrays import Array, under_transformation
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.starts import START_ROWS, starts_of
from jaxminlp._nlp.augmented_solver import Rules
from jaxminlp._nlp.quasi_newton import require_formula
from jaxminlp._options import require_count, require_within

_LANES = 16
_ENTRIES = 2**22  # in the Hessians and Jacobians of all lanes, unless the user sets their number
_MOST_ENTRIES = 2**29


@dataclass(frozen=True, kw_only=True)
class Alternating(Method):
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
        epsilon: the tolerance of eqs. 6, 7 and 12; 1e-7 in float64 and 1e-4 in float32.
        step_tolerance: a cycle that moves the point no further ends the start (eq. 13).
        max_cycles: the paper's ``t_max``.
        patience: a start also ends after this many cycles in a row without a better point.
        max_iterations: quasi-Newton trials for one minimisation; by default 50 + 10n.
        max_updates: updates of the multipliers and penalties in one unit A.
        node_updates: the same at one node of unit B.
        max_nodes: nodes in one tree; by default 50, and 4 for each discrete variable.
    """

    starts: int = 128
    lanes: int | None = None
    partition: Any = None
    formula: str = "bfgs"
    penalty: float = 10.0
    growth: float = 4.0
    shrink: float = 0.8
    scaled: bool = True
    inexact: bool = True
    epsilon: float | None = None
    step_tolerance: float = 1e-4
    max_cycles: int = 100
    patience: int | None = 2
    max_iterations: int | None = None
    max_updates: int = 20
    node_updates: int = 8
    max_nodes: int | None = None

    def __post_init__(self) -> None:
        for name in ("starts", "max_cycles", "max_updates"):
            require_count(name, getattr(self, name))
        for name in ("lanes", "patience", "max_iterations", "max_nodes"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        for name in ("scaled", "inexact"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} is {getattr(self, name)!r}, but must be True or False.")
        require_count("node_updates", self.node_updates, least=0)
        require_formula(self.formula)
        require_within("penalty", self.penalty, 0)
        require_within("growth", self.growth, 1, 1e6, closed=True)
        require_within("shrink", self.shrink, 1e-6, 1, closed=True)
        require_within("step_tolerance", self.step_tolerance, 0, closed=True)
        if self.epsilon is not None:
            require_within("epsilon", self.epsilon, 0, 0.5)
        if self.partition is not None:
            object.__setattr__(self, "partition", as_partition(self.partition))

    @classmethod
    def as_published(cls, **changes: Any) -> "Alternating":
        """One start with the paper's settings, and any ``changes`` to them."""
        paper = {"starts": 1, "formula": "sr1", "penalty": 1.0, "growth": 6 / 5, "shrink": 4 / 5}
        plain = {"scaled": False, "inexact": False, "epsilon": 1e-4, "patience": None}
        unstated = {"max_cycles": 10, "max_updates": 100, "node_updates": 20}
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
            return record_cycles(flat, self._plan(flat), starts_of(flat, x0)[:START_ROWS], seed)

    def _plan(self, flat: Flat) -> Plan:
        epsilon = self.epsilon or (1e-7 if flat.dtype == np.float64 else 1e-4)
        penalty, growth, shrink = map(float, (self.penalty, self.growth, self.shrink))
        iterations = self.max_iterations or 50 + 10 * flat.size
        return Plan(
            blocks=blocks_of(flat.layout, self.partition),
            relaxes=self.partition is None,
            rules=Rules(self.formula, penalty, growth, shrink, epsilon, self.inexact, iterations),
            scaled=self.scaled,
            max_updates=self.max_updates,
            node_updates=self.node_updates,
            max_nodes=self.max_nodes or 50 + 4 * int(flat.discrete.sum()),
            max_cycles=self.max_cycles,
            patience=self.patience or self.max_cycles,
            step_tolerance=float(self.step_tolerance),
        )

    def _width(self, flat: Flat) -> int:
        fitting = int(np.clip(_ENTRIES // _entries_of_a_lane(flat), 1, _LANES))
        return min(self.starts, self.lanes or fitting)

    def _check(self, flat: Flat) -> None:
        blocks_of(flat.layout, self.partition)
        entries = self._width(flat) * _entries_of_a_lane(flat) + self.starts * flat.size
        if entries > _MOST_ENTRIES:
            raise ValueError(
                f"Alternating would hold {entries:.3g} numbers for starts={self.starts} and "
                f"lanes={self._width(flat)}, since each lane has dense matrices over {flat.size} "
                "variables. Give fewer lanes or starts, or use another method."
            )

    def _start(self, flat: Flat, key: Array, starts: Array) -> batches.Batch:
        return batches.start(flat, self._plan(flat), starts, self.starts, self._width(flat))

    def _advance(self, flat: Flat, state: batches.Batch, key: Array) -> tuple[Any, Report]:
        return batches.advance(flat, self._plan(flat), state, key)

    def _optima(self, flat: Flat, state: batches.Batch) -> Array:
        return jnp.asarray(state.optima)

    def _default_budget(self, flat: Flat) -> float:
        return self.starts * 40.0 * (flat.size + 2)


def _entries_of_a_lane(flat: Flat) -> int:
    return flat.size * (flat.size + flat.row_count)
