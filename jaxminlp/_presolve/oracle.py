"""What the hybrid's kernels ask of a model, and the answers that tapes give.

All points and bounds here are in natural coordinates, with the lanes on the last axis.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels.machine import execute
from jaxminlp._kernels.tape import Tape
from jaxminlp._model.arrays import Array, stored


class Linearisation(NamedTuple):
    """The system of a Newton step, where L = weight * fun + multipliers · residuals.

    (∇²L + stiffness) dx + Jᵀ dy = force - ∇L
    J dx - softness dy = shift - residuals
    """

    x: Array
    stiffness: Array  # infinite for a fixed column
    force: Array
    multipliers: Array
    softness: Array
    shift: Array
    weight: Array  # (lanes,)
    smoothing: Array  # (lanes,) the width over which kinks are rounded off


class NewtonStep(NamedTuple):
    fun: Array
    residuals: Array
    gradient: Array  # ∇L
    dx: Array
    dy: Array
    descends: Array  # the system has the inertia of a minimum


class Evaluator(Protocol):
    def evaluate(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The points with their dependent columns computed, their objective and residuals."""


class Relaxation(Protocol):
    def survey(self, x: Array, reach: Array) -> tuple[Array, Array]:
        """The objective stacked on the residuals, and how far each moves as one column does."""

    def newton(self, system: Linearisation) -> NewtonStep: ...


class Propagator(Protocol):
    def narrow(
        self, lower: Array, upper: Array, slack: Array, cutoff: Array
    ) -> tuple[Array, Array, Array]:
        """Tighter bounds for residuals within slack and fun below cutoff; and which are empty."""


def _run(tape: Tape, parts: list[Array], sizes: list[int]) -> list[Array]:
    lanes = parts[0].shape[1]
    rows = [jnp.broadcast_to(part, (len(jnp.atleast_2d(part)), lanes)) for part in stored(parts)]
    return jnp.split(stored(execute(tape, jnp.concatenate(rows))), np.cumsum(sizes))


class TapeEvaluator(NamedTuple):
    tape: Tape
    data: Array

    def evaluate(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        x, fun, residuals = _run(self.tape, [x, lower, upper, self.data], [len(x), 1])
        return x, fun[0], residuals


class CheckedEvaluator(NamedTuple):
    """One evaluator completes the points, and another has the last word on their values."""

    completer: Evaluator
    judge: Evaluator

    def evaluate(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        return self.judge.evaluate(self.completer.evaluate(x, lower, upper)[0], lower, upper)


class TapeRelaxation(NamedTuple):
    survey_tape: Tape
    newton_tape: Tape
    data: Array

    def survey(self, x: Array, reach: Array) -> tuple[Array, Array]:
        half = len(self.survey_tape.outputs) // 2
        values, norms = _run(self.survey_tape, [x, reach, self.data], [half])
        return values, norms

    def newton(self, system: Linearisation) -> NewtonStep:
        n, m = len(system.x), len(system.multipliers)
        fun, *vectors, surplus = _run(self.newton_tape, [*system, self.data], [1, m, n, n, m])
        residuals, gradient, dx, dy = vectors
        return NewtonStep(fun[0], residuals, gradient, dx, dy, surplus[0] == 0)


class TapePropagator(NamedTuple):
    tape: Tape
    data: Array

    def narrow(
        self, lower: Array, upper: Array, slack: Array, cutoff: Array
    ) -> tuple[Array, Array, Array]:
        parts = [lower, upper, slack, cutoff, self.data]
        lower, upper, miss = _run(self.tape, parts, [len(lower)] * 2)
        return lower, upper, miss[0] > 1e-7
