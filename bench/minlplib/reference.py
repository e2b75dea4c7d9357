"""A model as CasADi reads and evaluates it, which shares no code with jaxminlp."""

from collections.abc import Sequence

import casadi
import numpy as np

from bench.minlplib.instances import Instance


class Reference:
    """``function`` maps a point to the objective as minimised and the rows."""

    def __init__(self, instance: Instance) -> None:
        model = casadi.NlpBuilder()
        model.import_nl(instance.path)
        x, rows = casadi.vertcat(*model.x), casadi.vertcat(*model.g)
        self.function = casadi.Function("model", [x], [model.f, rows]).expand()
        self.lower, self.upper = np.array(model.x_lb), np.array(model.x_ub)
        self.row_lower, self.row_upper = np.array(model.g_lb), np.array(model.g_ub)
        self.integer = np.array(model.discrete, bool)
        self.start = np.clip(model.x_init, self.lower, self.upper)
        self._sign = instance.sign

    def evaluate(self, point: Sequence[float]) -> tuple[float, float]:
        """The objective in the model's own sense, and the largest relative violation."""
        x = np.array(point, float)
        fun, rows = (value.full().ravel() for value in self.function(x))
        if not np.isfinite([*x, *fun, *rows]).all():
            return self._sign * float(fun[0]), np.inf
        margins = [
            _excess(x, self.upper),
            _excess(-x, -self.lower),
            _excess(rows, self.row_upper),
            _excess(-rows, -self.row_lower),
            abs(x - np.round(x))[self.integer],
        ]
        return self._sign * float(fun[0]), float(np.max(np.concatenate(margins), initial=0))


def _excess(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    finite = np.isfinite(limits)
    return (values - limits)[finite] / np.maximum(1, abs(limits[finite]))
