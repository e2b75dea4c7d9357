"""What the hybrid's kernels ask of a model. A tape or the user's own function gives the answers.

All points and bounds here are in natural coordinates, with the lanes on the last axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels.linker import Routine
from jaxminlp._model.arrays import Array, stored


class KktSystem(NamedTuple):
    """The system of a Newton step, where L = weight * fun + multipliers · residuals.

    (∇²L + primal_diagonal) dx + Jᵀ dy = primal_side - ∇L
    J dx - dual_diagonal dy = dual_side - residuals
    """

    x: Array
    reach: Array  # how far each column may matter
    primal_diagonal: Array  # infinite for a fixed column
    primal_side: Array
    multipliers: Array
    dual_diagonal: Array
    dual_side: Array
    weight: Array  # (lanes,)
    smoothing: Array  # (lanes,) of kinks, as `derivatives.smoothed` takes it
    mirror: Array  # (lanes,) -1 to turn each negative pivot of a column positive, and else 1

    @staticmethod
    def sizes(n: int, m: int) -> "KktSystem":
        return KktSystem(n, n, n, n, m, m, m, 1, 1, 1)


class NewtonStep(NamedTuple):
    fun: Array  # (lanes,)
    residuals: Array
    gradient: Array  # ∇L
    dx: Array
    dy: Array
    wrong_pivots: Array  # (lanes,) zero if the system has the inertia of a minimum

    @staticmethod
    def sizes(n: int, m: int) -> "NewtonStep":
        return NewtonStep(1, m, n, n, m, 1)


class Evaluator(NamedTuple):
    """At least one routine is there; the second has the last word on the values."""

    tape: Routine | None
    function: Routine | None

    def evaluate(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The points with their eliminated columns filled in, their objective and residuals."""
        if self.tape is not None:
            x, values = _call(self.tape, [x, lower, upper], [len(x)])
        if self.function is not None:
            values = self.function(x)
        return x, values[0], values[1:]


class KktOracle(NamedTuple):
    of_slopes: Routine
    of_steps: Routine
    of_kinks: Routine | None = None  # the first again, if a step's values are smoothed

    def exact(self, x: Array) -> Array | None:
        """The objective stacked on the residuals; None if a step has given those already."""
        if self.of_kinks is None:
            return None
        return jnp.split(_call(self.of_kinks, [x, jnp.zeros_like(x)], [])[0], 2)[0]

    def slopes(self, x: Array, reach: Array) -> tuple[Array, Array]:
        """The objective stacked on the residuals, and how far each moves as one column does."""
        both = _call(self.of_slopes, [x, reach], [])[0]
        return both[: len(both) // 2], both[len(both) // 2 :]

    def newton(self, system: KktSystem) -> NewtonStep:
        sizes = NewtonStep.sizes(len(system.x), len(system.multipliers))
        step = NewtonStep(*_call(self.of_steps, system, sizes[:-1]))
        return step._replace(fun=step.fun[0], wrong_pivots=step.wrong_pivots[0])


class Propagator(NamedTuple):
    tape: Routine | None  # without one, no bound is tightened

    def tighten(
        self, lower: Array, upper: Array, slack: Array, cutoff: Array
    ) -> tuple[Array, Array, Array]:
        """Tighter bounds for residuals within slack and fun below cutoff; and which are empty."""
        if self.tape is None:
            return lower, upper, jnp.zeros(lower.shape[1], bool)
        lower, upper, miss = _call(self.tape, [lower, upper, slack, cutoff], [len(lower)] * 2)
        return lower, upper, miss[0] > 1e-7


def _call(routine: Routine, parts: Sequence[Array], sizes: Sequence[int]) -> list[Array]:
    """A routine's outputs for stacked inputs, split after each of ``sizes``."""
    lanes = parts[0].shape[1]
    rows = [jnp.broadcast_to(part, (len(jnp.atleast_2d(part)), lanes)) for part in stored(parts)]
    return jnp.split(stored(routine(jnp.concatenate(rows))), np.cumsum(sizes, dtype=int))
