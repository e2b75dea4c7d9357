"""Whether a model is convex once its integers are relaxed, by rules over its lifted columns."""

import enum
import functools
from collections import defaultdict

import numpy as np

from jaxminlp._model.flat import Flat
from jaxminlp._presolve.structure import Structure
from jaxminlp._relaxation.columns import Columns, Image, Linear, Product, Row, Sum
from jaxminlp._relaxation.functions import Exp, Function, Log, Power
from jaxminlp._relaxation.model import lifted

_ROUNDING = 1e-13  # of an eigenvalue of a form with a unit diagonal, or of a sum of exponents
_DEEPEST = 30  # columns below a perspective that are looked into
_MOST_COUPLED = 1000  # variables of a quadratic form whose eigenvalues are worth finding


class Curvature(enum.Flag):
    UNKNOWN = 0
    CONVEX = 1
    CONCAVE = 2
    AFFINE = CONVEX | CONCAVE

    def times(self, factor: float) -> "Curvature":
        is_mirrored = factor < 0 and self in (Curvature.CONVEX, Curvature.CONCAVE)
        return ~self if is_mirrored else self


_UNKNOWN, _CONVEX, _CONCAVE = Curvature.UNKNOWN, Curvature.CONVEX, Curvature.CONCAVE
_AFFINE = Curvature.AFFINE


class Curvatures:
    """Of the columns, as functions of the first ``variables``, over their ranges."""

    def __init__(self, columns: Columns, variables: int) -> None:
        self._columns, self._depth = columns, 0
        self._known: dict[tuple[int, int | None], Curvature] = {}
        self._slopes: dict[int, Linear] = {j: {j: 1.0} for j in range(variables)}  # if affine
        for j, definition in enumerate(columns.definitions):  # in order, so no recursion is deep
            if (
                isinstance(definition, Sum)
                and self._slopes.keys() >= definition.coefficients.keys()
            ):
                self._slopes[j] = self._combined(definition.coefficients)
            self._of(j)

    def _combined(self, linear: Linear) -> Linear:
        slopes: Linear = defaultdict(float)
        for column, c in linear.items():
            for j, slope in self._slopes[column].items():
                slopes[j] += c * slope
        return slopes

    def of_sum(self, linear: Linear, over: int | None = None) -> Curvature:
        """With ``over``, as a function of the quotients of affine columns by that one."""
        parts = {j: self._of(j, over).times(c) for j, c in linear.items()}
        whole = functools.reduce(Curvature.__and__, parts.values(), _AFFINE)
        if whole or over is not None:
            return whole
        pairs = {j: pair for j in linear if (pair := self._affine_factors(j))}
        others = (part for j, part in parts.items() if j not in pairs)
        whole = functools.reduce(Curvature.__and__, others, _AFFINE)
        return whole and whole & self._of_form([(linear[j], *pair) for j, pair in pairs.items()])

    def _affine_factors(self, column: int) -> tuple[Linear, Linear] | None:
        match self._columns.definitions[column]:
            case Product(a, b) if a in self._slopes and b in self._slopes:
                return self._slopes[a], self._slopes[b]
            case Image(Power(2), a) if a in self._slopes:
                return self._slopes[a], self._slopes[a]
        return None

    def _of_form(self, terms: list[tuple[float, Linear, Linear]]) -> Curvature:
        places = {j: i for i, j in enumerate({j for _, a, b in terms for j in (*a, *b)})}
        if not 0 < len(places) <= _MOST_COUPLED:
            return _UNKNOWN
        form = np.zeros((len(places), len(places)))
        for c, a, b in terms:
            where = np.ix_([places[j] for j in a], [places[j] for j in b])
            form[where] += c * np.outer(list(a.values()), list(b.values()))
        form += form.T
        sizes = np.sqrt(abs(form.diagonal()))
        if form[sizes == 0].any():
            return _UNKNOWN
        values = np.linalg.eigvalsh((form / np.outer(sizes, sizes))[sizes > 0][:, sizes > 0])
        return Curvature(int(np.all(values >= -_ROUNDING)) + 2 * int(np.all(values <= _ROUNDING)))

    def _of(self, column: int, over: int | None = None) -> Curvature:
        if (column, over) not in self._known:
            self._depth += 1
            is_deep = self._depth > _DEEPEST
            self._known[column, over] = _UNKNOWN if is_deep else self._derived(column, over)
            self._depth -= 1
        return self._known[column, over]

    def _derived(self, column: int, over: int | None) -> Curvature:
        if column in self._slopes:
            return _AFFINE if over is None else _UNKNOWN
        if sides := self._columns.maxima.get(column):
            return _CONVEX & self.of_sum(sides[0], over) & self.of_sum(sides[1], over)
        match self._columns.definitions[column]:
            case Sum(coefficients, _):
                return self.of_sum(coefficients, over)
            case Image(function, u) if over is None or not isinstance(function, Power):
                return self._of_image(function, u, over, self._of(u, over))
            case Product() | Image():
                return self._of_monomial(self._factors(column), over)
        return _UNKNOWN

    def _of_image(
        self, function: Function, u: int, over: int | None, inner: Curvature
    ) -> Curvature:
        ends = self._columns.lower[u], self._columns.upper[u]
        bend, trend = function.curvature(*ends), function.trend(*ends)
        if bend and (inner is _AFFINE or (trend and _CONVEX.times(bend * trend) in inner)):
            return _CONVEX.times(bend)
        return _CONVEX if self._is_norm(function, u, over) else _UNKNOWN

    def _is_norm(self, function: Function, u: int, over: int | None) -> bool:
        """Or a log of a sum of exponentials, or a higher power of a norm."""
        columns = self._columns
        definition = columns.definitions[u]
        terms, offset = (
            (definition.coefficients, definition.offset)
            if isinstance(definition, Sum)
            else ({u: 1.0}, 0)
        )
        for j, c in terms.items():
            image = columns.definitions[j]
            if c < 0 or offset < 0 or not isinstance(image, Image):
                return False
            inner = self._of(image.operand, over)
            match function, image.function:
                case Log(), Exp():
                    holds = _CONVEX in inner
                case Power(outer), Power(p) if p > 1 and outer * p >= 1 - _ROUNDING:
                    is_unsigned = columns.lower[image.operand] >= 0
                    holds = _CONVEX in inner if is_unsigned else inner is _AFFINE and p % 2 == 0
                    holds &= all(columns.definitions[k][0] == image.function for k in terms)
                case _:
                    holds = False
            if not holds:
                return False
        return True

    def _factors(self, column: int) -> dict[int, float]:
        """The bases of a product of powers, with their exponents."""
        factors: dict[int, float] = defaultdict(float)
        pending = [column]
        while pending:
            match self._columns.definitions[j := pending.pop()]:
                case Product(a, b):
                    pending += [a, b]
                case Image(Power(exponent), u):
                    factors[u] += exponent
                case _:
                    factors[j] += 1
        return factors

    def _of_monomial(self, factors: dict[int, float], over: int | None) -> Curvature:
        columns = self._columns
        if over is not None:
            if sum(e for j, e in factors.items() if j in self._slopes):
                return _UNKNOWN
            factors = {j: e for j, e in factors.items() if j != over}
        bases = {j: _AFFINE if j in self._slopes else self._of(j, over) for j in factors}
        if len(factors) == 1:
            ((j, e),) = factors.items()
            return bases[j] if e == 1 else self._of_image(Power(e), j, over, bases[j])
        if over is None and len(factors) == 2 and set(factors.values()) == {1}:
            for t, other in (tuple(factors), tuple(factors)[::-1]):  # a perspective
                if t in self._slopes and columns.lower[t] >= 0 and (found := self._of(other, t)):
                    return found
        return self._of_signomial(factors, bases, over)

    def _of_signomial(
        self, factors: dict[int, float], bases: dict[int, Curvature], over: int | None
    ) -> Curvature:
        """The rules of Maranas and Floudas (1995), and a product of log-convex factors."""
        columns, degree = self._columns, sum(factors.values())
        is_unsigned = {j: columns.lower[j] >= 0 for j in factors}
        if all(e > 0 and is_unsigned[j] and _CONCAVE in bases[j] for j, e in factors.items()):
            return _CONCAVE if degree <= 1 + _ROUNDING else _UNKNOWN
        others = {
            j: e
            for j, e in factors.items()
            if not (e < 0 and is_unsigned[j] and _CONCAVE in bases[j])
        }

        def is_log_convex(j: int, e: float) -> bool:
            match columns.definitions[j]:
                case Image(Exp(), u):
                    return _CONVEX in self._of(u, over).times(e)
            return False

        if all(is_log_convex(j, e) for j, e in others.items()):
            return _CONVEX
        (j, e), *rest = others.items()
        is_convex = _CONVEX in bases[j] if is_unsigned[j] else bases[j] is _AFFINE and e % 2 == 0
        return _CONVEX if is_convex and not rest and degree >= 1 - _ROUNDING else _UNKNOWN


def curved_sides(structure: Structure, flat: Flat) -> tuple[np.ndarray, bool]:
    """For the objective and each row, the sign that makes it convex; and whether the model is so.

    The sign is 0 for one that is affine, or of no known curvature, or a concave inequality.
    """
    variables = flat.size
    columns, objective, _ = lifted(structure, flat, flat.natural_bounds, np.zeros(variables, bool))
    curvatures, own = Curvatures(columns, variables), [row for row in columns.rows if row.tolerance]
    found = [curvatures.of_sum(linear) for linear in (objective, *(r.coefficients for r in own))]
    is_affine, is_convex, is_concave = (
        np.array([each is kind for each in found]) for kind in (_AFFINE, _CONVEX, _CONCAVE)
    )
    sides = 1.0 * is_convex - (is_concave & np.append(False, structure.sides.equality))
    is_relaxed = sides[1:] * structure.sides.equality
    is_known = np.all(is_affine | (sides != 0)) and not structure.arrays
    return sides, bool(is_known and _may_relax(columns, variables, objective, own, is_relaxed))


def _may_relax(
    columns: Columns, variables: int, objective: Linear, own: list[Row], sides: np.ndarray
) -> bool:
    """A curved equality may, if it defines a real variable that all else pushes to its side."""
    # As (too low, too high): how many rows a variable could gain in by being so.
    gains = np.zeros((2, len(columns.lower)))
    for row, side in zip(own, sides, strict=True):
        for j, c in row.coefficients.items():
            gains[int(c < 0), j] += row.lower < row.upper or side >= 0
            gains[int(c > 0), j] += row.lower == row.upper and side <= 0
    for j, c in objective.items():
        gains[int(c < 0), j] += 1
    for i in np.flatnonzero(sides).tolist():
        entries = ((j, c * sides[i]) for j, c in own[i].coefficients.items() if j < variables)
        if not any(gains[int(c < 0), j] == 1 and gains[int(c > 0), j] for j, c in entries):
            return False
    return True
