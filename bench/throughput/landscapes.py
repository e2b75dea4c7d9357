"""Rugged problems of 30 to 100 variables, each with its minimum of 0 at a random point.

Half of the variables are whole numbers, which count quarters, so that they feel the ripples too.
A function takes the array module, and points along the last axis.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import jaxminlp as jm

TARGET = 1e-3  # below every other local minimum
_BOUND, _STEP = 5, 0.25
_MULTIPLIER = 2.0  # of each row at the optimum, where all of them are active


class Trial(NamedTuple):
    value: float  # the least of a feasible point
    seconds: float
    steps: float


class Limits(NamedTuple):
    """A trial goes on until it has reached the target, or passed both."""

    seconds: float
    steps: float

    def are_passed(self, seconds: float, steps: float) -> bool:
        return seconds > self.seconds and steps >= self.steps


def rastrigin(xp: Any, z: Any) -> Any:
    return xp.sum(z**2 + 10 * (1 - xp.cos(2 * np.pi * z)), axis=-1)


def ackley(xp: Any, z: Any) -> Any:
    bowl, ripple = xp.sqrt(xp.mean(z**2, axis=-1)), xp.mean(xp.cos(2 * np.pi * z), axis=-1)
    return 20 + np.e - 20 * xp.exp(-0.2 * bowl) - xp.exp(ripple)


def schwefel(xp: Any, z: Any) -> Any:
    """Its second-best minima lie at the other end of the domain."""
    y = 420.968746 + 99 * z
    return xp.sum(418.982887272 - y * xp.sin(xp.sqrt(abs(y))), axis=-1) / 100


def levy(xp: Any, z: Any) -> Any:
    """Each variable sets the weight of the one before it."""
    ripple = xp.sin(np.pi * z) ** 2
    return xp.sum(z**2 * (1 + 10 * xp.roll(ripple, -1, axis=-1)) + ripple, axis=-1)


def griewank(xp: Any, z: Any) -> Any:
    roots = np.sqrt(np.arange(1, z.shape[-1] + 1)).astype(z.dtype)
    return 1 + xp.sum(z**2, axis=-1) / 10 - xp.prod(xp.cos(20 * z / roots), axis=-1)


@dataclass(frozen=True)
class Landscape:
    function: Callable[[Any, Any], Any]
    size: int
    block: int = 1  # variables are rotated in groups of this size
    stretch: float = 1  # of the longest rotated axis over the shortest
    rows: int = 0

    @property
    def integrality(self) -> np.ndarray:
        return np.arange(self.size) < self.size // 2

    @functools.cached_property
    def upper(self) -> np.ndarray:
        """The lower bounds are the negatives."""
        return np.where(self.integrality, _BOUND / _STEP, _BOUND)

    @functools.cached_property
    def _instance(self) -> tuple[np.ndarray, ...]:
        """The minimum, the axes of the function, and the normals of the rows."""
        random, n = np.random.RandomState(self.size + self.block), self.size
        centre = random.uniform(-3.5, 3.5, n)
        centre = np.where(self.integrality, np.round(centre / _STEP) * _STEP, centre)
        blocks = np.linalg.qr(random.normal(size=(n // self.block, self.block, self.block)))[0]
        axes = block_diag(*blocks)[random.permutation(n)] * np.geomspace(1, self.stretch, n)
        if self.block == 1:
            axes = np.sign(centre)
        if self.function is schwefel:
            centre = 4.25 * axes
        return centre, axes, random.normal(size=(n, self.rows)) / n**0.5

    def values(self, xp: Any, x: Any) -> tuple[Any, Any]:
        """The objective, and the rows, which must not be positive."""
        centre, axes, normals = (a.astype(x.dtype) for a in self._instance)
        offset = x * np.where(self.integrality, _STEP, 1).astype(x.dtype) - centre
        fun = self.function(xp, offset * axes if self.block == 1 else offset @ axes)
        if not self.rows:
            return fun, x[..., :0]
        rows = offset @ normals + xp.mean(offset**2, axis=-1, keepdims=True) / 10
        return fun - _MULTIPLIER * rows.sum(axis=-1), rows

    def problem(self) -> jm.Problem:
        count = self.size // 2
        variables = (
            jm.Integer(-self.upper[0], self.upper[0], shape=count),
            jm.Real(-_BOUND, _BOUND, shape=self.size - count),
        )
        return jm.Problem(
            lambda _, values: values[0],
            variables,
            inequalities=(lambda _, values: values[1]) if self.rows else None,
            shared=lambda v: self.values(jnp, jnp.concatenate(v)),
        )


TUNED = {
    "rastrigin-30": Landscape(rastrigin, 30),
    "schwefel-100": Landscape(schwefel, 100),
    "rotated-rastrigin-30": Landscape(rastrigin, 30, block=30),
    "stretched-ackley-50": Landscape(ackley, 50, block=50, stretch=10),
    "constrained-rastrigin-50": Landscape(rastrigin, 50, rows=4),
}
# No setting of a method was chosen on these.
HELD_BACK = {
    "levy-80": Landscape(levy, 80),
    "rotated-griewank-40": Landscape(griewank, 40, block=40, stretch=3),
    "grouped-rastrigin-60": Landscape(rastrigin, 60, block=4),
    "constrained-schwefel-40": Landscape(schwefel, 40, rows=2),
    "constrained-rotated-ackley-30": Landscape(ackley, 30, block=30, rows=6),
}
# This one needs the population of an accelerator.
WIDE = {"stretched-rastrigin-100": Landscape(rastrigin, 100, block=100, stretch=3)}
LANDSCAPES = TUNED | HELD_BACK | WIDE
