"""The models that are timed, each written once for NumPy and for JAX.

A function takes the array module and x, whose first axis is the variables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxminlp as jm

BOUND = 5


class Model(NamedTuple):
    """A problem in [-BOUND, BOUND] whose first ``integers`` variables are whole numbers."""

    objective: Callable[[Any, Any], Any]
    inequalities: Callable[[Any, Any], Any] | None = None
    size: int = 20
    integers: int = 10

    @property
    def integrality(self) -> np.ndarray:
        return np.arange(self.size) < self.integers

    def problem(self) -> jm.Problem:
        def joined(function: Any) -> Any:
            return function and (lambda v: function(jnp, jnp.concatenate(v)))

        variables = (
            jm.Integer(-BOUND, BOUND, shape=self.integers),
            jm.Real(-BOUND, BOUND, shape=self.size - self.integers),
        )
        return jm.Problem(joined(self.objective), variables, inequalities=joined(self.inequalities))

    def penalised(self, xp: Any, x: Any) -> Any:
        """The static penalty, for peers that take no constraints."""
        if self.inequalities is None:
            return self.objective(xp, x)
        return self.objective(xp, x) + 1e6 * xp.maximum(self.inequalities(xp, x), 0).sum(axis=0)


def rosenbrock(xp: Any, x: Any) -> Any:
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


def rippled(xp: Any, x: Any) -> Any:
    return rosenbrock(xp, x) + xp.sum(1 - xp.cos(2 * np.pi * x), axis=0)


def limits(xp: Any, x: Any) -> Any:
    """Five products and a ball, which cuts off the free optimum."""
    return xp.concatenate([x[:5] * x[10:15] - 2, xp.sum(x**2, axis=0, keepdims=True) - 15])


MODELS = {
    "cheap": Model(rosenbrock),
    "transcendental": Model(rippled),
    "constrained": Model(rosenbrock, limits),
}
