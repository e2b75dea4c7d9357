"""The objective of a lifted model, and the grid that its values may be confined to."""

import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from jaxminlp._relaxation.columns import Columns, Linear, Opaque, Row, operands_of

_FINEST = 10**6  # the largest denominator of a step
_ON_GRID = 1e-14  # relative error of a coefficient
_SLACK = 1e-3  # of a step, by which rounding may put a value beside the grid


class Grid(NamedTuple):
    """The objective is offset + step·k for a whole k, or need be no lower than such a value."""

    offset: float
    step: float  # zero if there is no grid

    def raised(self, bound: float) -> float:
        """The least value that a bound leaves."""
        if not self.step or not abs(bound - self.offset) < 1e9 * self.step:
            return bound
        value = self.offset + self.step * math.ceil((bound - self.offset) / self.step - _SLACK)
        return max(bound, value - 1e-12 * (abs(value) + abs(self.offset)))

    def lowered(self, cutoff: float) -> float:
        """A cutoff that loses no value below the given one."""
        if not self.step or not abs(cutoff - self.offset) < 1e9 * self.step:
            return cutoff
        steps = math.ceil((cutoff - self.offset) / self.step) - 1 + 2 * _SLACK
        return min(cutoff, self.offset + self.step * steps)


def grid_of(columns: Columns, exact_rows: Iterable[Row], cost: Linear, offset: float) -> Grid:
    """A real column that one row ties to integers, as an epigraph does, is substituted first."""
    uses = Counter(j for row in columns.rows for j in row.coefficients)
    uses.update(j for definition in columns.definitions for j in operands_of(definition))
    terms = Counter(cost)
    for row in exact_rows:
        reals = [j for j in row.coefficients if not columns.is_integer[j]]
        if len(reals) != 1 or not terms[(j := reals[0])]:
            continue
        weight = terms[j] / row.coefficients[j]
        limit = row.lower if weight > 0 else row.upper
        is_free = math.isinf(columns.lower[j] if terms[j] > 0 else columns.upper[j])
        if row.lower == row.upper or (
            uses[j] == 1
            and isinstance(columns.definitions[j], Opaque)
            and is_free
            and math.isfinite(limit)
        ):
            terms.subtract({k: weight * c for k, c in row.coefficients.items()})
            terms[j], offset = 0, offset + weight * limit
    step = Fraction(0)
    for j, c in terms.items():
        ratio = Fraction(c).limit_denominator(_FINEST)
        if c and not (columns.is_integer[j] and abs(ratio - c) <= _ON_GRID * abs(c)):
            return Grid(0.0, 0.0)
        common = math.lcm(step.denominator, ratio.denominator)
        step = Fraction(math.gcd(int(step * common), int(ratio * common)), common)
        if common > _FINEST:
            return Grid(0.0, 0.0)
    return Grid(offset, float(step))
