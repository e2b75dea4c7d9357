"""The lifted model: linear rows over the variables, and over a column for each nonlinear term."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._relaxation import rounding
from jaxminlp._relaxation.functions import Function, Power

Linear = dict[int, float]  # a coefficient for each column


class Row(NamedTuple):
    coefficients: Linear
    lower: float
    upper: float
    tolerance: float = 0.0  # of the user's row; a definition has none


class Sum(NamedTuple):
    """A column that a row ties to earlier ones."""

    coefficients: Linear
    offset: float


class Product(NamedTuple):
    a: int
    b: int


class Image(NamedTuple):
    function: Function
    operand: int


class Opaque(NamedTuple):
    """A column of which only its range, and perhaps some rows, are known."""

    operands: tuple[int, ...] = ()


class OrderedSet(NamedTuple):
    """Outside ``width`` members from the ``position`` on, none is larger than the ``excess``."""

    excess: int
    position: int
    members: list[int]
    width: int


Definition = Sum | Product | Image | Opaque


def operands_of(definition: Definition) -> Iterable[int]:
    match definition:
        case Sum(operands, _) | Opaque(operands):
            return operands
        case Image(_, operand):
            return (operand,)
    return definition


class Columns:
    """Each column comes after those that define it, and an equal definition is made only once."""

    def __init__(self) -> None:
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.is_integer: list[bool] = []
        self.definitions: list[Definition] = []
        self.rows: list[Row] = []
        self.quotients: list[tuple[int, int, int]] = []  # w = a / b, beside w's own definition
        self.maxima: dict[int, tuple[Linear, Linear]] = {}  # the sums that these are the larger of
        self.sets: list[OrderedSet] = []
        self.restricted: set[int] = set()  # operands that a function's domain has cut short
        self._known: dict[object, int] = {}

    def add(self, definition: Definition, lower: Any, upper: Any, is_integer: bool) -> int:
        if is_integer:
            lower, upper = np.ceil(lower), np.floor(upper)
        self.lower.append(float(lower) + 0.0)
        self.upper.append(float(upper) + 0.0)
        self.is_integer.append(is_integer)
        self.definitions.append(definition)
        return len(self.lower) - 1

    def range(self, column: int) -> rounding.Interval:
        return np.array(self.lower[column]), np.array(self.upper[column])

    def is_binary(self, column: int) -> bool:
        return self.is_integer[column] and self.lower[column] >= 0 and self.upper[column] <= 1

    def narrow(self, column: int, lower: float, upper: float) -> None:
        self.lower[column] = max(self.lower[column], lower)
        self.upper[column] = min(self.upper[column], upper)

    def is_whole(self, linear: Linear, offset: float) -> bool:
        is_each = all(self.is_integer[j] and c.is_integer() for j, c in linear.items())
        return is_each and offset.is_integer()

    def range_of(self, linear: Linear, offset: float) -> tuple[float, float]:
        ends = [sorted((c * self.lower[j], c * self.upper[j])) for j, c in linear.items()]
        lows, highs = zip(*ends, (offset, offset), strict=True)
        is_unit = all(abs(c) == 1 for c in linear.values())
        return _total(lows, -1, is_unit), _total(highs, 1, is_unit)

    def sum(self, linear: Linear, offset: float = 0.0) -> int:
        if offset == 0 and list(linear.values()) == [1]:
            return next(iter(linear))
        if (key := (Sum, offset, *sorted(linear.items()))) not in self._known:
            ends, is_whole = self.range_of(linear, offset), self.is_whole(linear, offset)
            self._known[key] = column = self.add(Sum(linear, offset), *ends, is_whole)
            self.rows.append(Row({**linear, column: -1.0}, -offset, -offset))
        return self._known[key]

    def product(self, a: int, b: int) -> int:
        if a == b:  # a row must not name a column twice
            return self.image(Power(2.0), a)
        if (key := Product(*sorted((a, b)))) not in self._known:
            ends = rounding.product(self.range(a), self.range(b))
            self._known[key] = self.add(key, *ends, self.is_integer[a] and self.is_integer[b])
        return self._known[key]

    def image(self, function: Function, operand: int) -> int:
        """Points outside the function's domain are left out."""
        if (key := Image(function, operand)) not in self._known:
            self.restrict(operand, function.least_operand)
            is_integer = self.is_integer[operand]
            ends = function.image(self.range(operand), is_integer)
            self._known[key] = self.add(key, *ends, function.is_whole(is_integer))
        return self._known[key]

    def restrict(self, column: int, least: float) -> None:
        if self.lower[column] < least:
            self.restricted.add(column)
            self.lower[column] = least

    def needed_sides(self, objective: Linear, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """(2, columns): whether the model gains if one is too low, and whether if too high."""
        needs = np.zeros((2, len(self.lower)), bool)
        needs[:, list(self.restricted)] = True

        def hand_down(sides: Sequence[bool], operand: int, trend: float) -> None:
            needs[0, operand] |= (sides[0] and trend >= 0) or (sides[1] and trend <= 0)
            needs[1, operand] |= (sides[1] and trend >= 0) or (sides[0] and trend <= 0)

        for row in (Row(objective, -np.inf, 0, 1), *self.rows):
            for j, c in row.coefficients.items() if row.tolerance else ():
                hand_down((row.upper < np.inf, row.lower > -np.inf), j, c)
        for column, definition in reversed(list(enumerate(self.definitions))):
            match definition:
                case Sum(coefficients, _):
                    trends = list(coefficients.items())
                case Product(a, b):
                    signs = [int(lower[j] >= 0) - int(upper[j] <= 0) for j in (b, a)]
                    trends = list(zip((a, b), signs, strict=True))
                case Image(function, u):
                    trends = [(u, function.trend(lower[u], upper[u]))]
                case Opaque(operands):
                    trends = [(j, 0) for j in operands]
            sides = needs[:, column].tolist()
            for operand, trend in trends:
                hand_down(sides, operand, trend)
        return needs


def _total(parts: Sequence[float], way: int, are_exact: bool) -> float:
    """A sum, rounded down or up, but so that x - 1 keeps its sign at x = 1."""
    size = sum(map(abs, parts))
    if not size < rounding.HUGE:
        return way * math.inf
    result = math.fsum(parts)
    if size < 2**53 and all(part.is_integer() for part in parts):
        return result
    return result + way * rounding.ROUNDING * (abs(result) if are_exact else size)
