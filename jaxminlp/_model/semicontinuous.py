"""A semi-continuous value as two columns: a real one within its range, and a binary switch.

The model receives their product, so every point of the box is a point of the domain. The switches
follow all other columns. Each rises with its value, which lets a bound on the value be one on the
switch: it is 1 for "on" if the range is positive, and 1 for "off" if that is negative.
"""

import numpy as np

from jaxminlp._model.arrays import Array, namespace


class Switches:
    """From the bounds of the declared columns, and a mask of the semi-continuous ones."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, may_be_zero: np.ndarray) -> None:
        nearest, self.first = np.clip(0, lower, upper), len(lower)
        self.columns = np.flatnonzero(may_be_zero & (nearest != 0))  # others hold zero anyway
        self.nearest = nearest[self.columns]  # the end of each range that faces zero
        self.count = len(self.columns)
        self._place = np.full(self.first, -1)  # of each column's switch among the others
        self._place[self.columns] = np.arange(self.count)

    def appended(self, declared: np.ndarray, value: float | bool) -> np.ndarray:
        """A property of all columns, from that of the declared ones and that of every switch."""
        return np.append(declared, np.full(self.count, value, declared.dtype))

    def is_on(self, x: Array) -> Array:
        """(count,) ones and zeros, or what lies between them in a relaxation."""
        switches = x[self.first : self.first + self.count]
        if np.all(self.nearest > 0):
            return switches
        sign = np.sign(self.nearest).astype(x.dtype)
        return (1 - sign) / 2 + sign * switches

    def values(self, x: Array, span: slice) -> Array:
        """What the user sees of some declared columns."""
        place, xp = self._place[span], namespace(x)
        if np.all(place < 0):
            return x[span]
        if np.all(place >= 0):
            on = self.is_on(x)[place[0] : place[-1] + 1]
        else:
            on = xp.append(self.is_on(x), np.ones(1, x.dtype))[place]
        return 0.0 - (-x[span]) * on  # never -0.0; XLA would drop an added zero

    def split(self, values: Array) -> Array:
        """The inverse of `values`. One that falls short of its range gets a fractional switch."""
        if not self.count:
            return values
        xp, own = namespace(values), values[self.columns]
        is_short = (share := own / self.nearest) < 1
        on = xp.where(share >= 1, 1, share)
        ranged = xp.where(is_short, self.nearest, own)[self._place]
        switches = xp.where(self.nearest > 0, on, 1 - on)
        return xp.concatenate([xp.where(self._place < 0, values, ranged), switches])

    def hull(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of the `values` within some bounds on the columns."""
        with np.errstate(invalid="ignore"):  # a switch that is off leaves nothing of an open end
            ends = [self.values(bound, slice(self.first)) for bound in (lower, upper)]
        return np.where(np.isnan(ends[0]), 0, ends[0]), np.where(np.isnan(ends[1]), 0, ends[1])

    def is_idle(self, x: Array) -> Array:
        """(n,) whether each column is the real one of a value that is zero."""
        place = self.appended(self._place, -1)
        return (place >= 0) & (self.is_on(x)[place] == 0)
