"""The values that discrete columns may take."""

from collections.abc import Sequence

import numpy as np

from jaxminlp._relaxation.rounding import Array

_NOISE = 1e-9  # of a bound: rounding must not cut off the value that it is meant to be


class Domains:
    """Whole numbers, and ascending ``tables`` of values for some spans of columns."""

    def __init__(self, is_integer: Array, tables: Sequence[tuple[slice, Array]]) -> None:
        self.is_integer, self.tables = is_integer, tables
        self.is_discrete = is_integer.copy()
        for span, _ in tables:
            self.is_discrete[span] = True

    def floor(self, z: Array, noise: float = 0.0) -> Array:
        """(n, k) the greatest values that are at most ``z``."""
        return self._rounded(z, noise, 1)

    def ceil(self, z: Array, noise: float = 0.0) -> Array:
        return -self._rounded(-z, noise, -1)

    def _rounded(self, z: Array, noise: float, way: int) -> Array:
        result = np.where(
            self.is_integer[:, None], np.floor(z + np.minimum(noise * (1 + abs(z)), 0.1)), z
        )
        for span, values in self.tables:
            table = np.append(-np.inf, way * values[::way])
            reach = z[span] + noise * abs(values).max()
            result[span] = table[np.searchsorted(table, reach, side="right") - 1]
        return result + 0.0

    def inward(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self.ceil(lower, _NOISE) + 0.0, self.floor(upper, _NOISE)
