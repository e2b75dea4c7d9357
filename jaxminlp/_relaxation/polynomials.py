"""Sums of products of powers of columns: the form in which an expression waits for a column.

A product becomes a column only when a row or a function needs it. So x·x·x is one cube, and the
terms of a quadratic form are seen together.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxminlp._model.flat import NO_BOUND
from jaxminlp._relaxation.columns import Columns, Image, Linear, Row
from jaxminlp._relaxation.functions import Entropy, Log, Power

Monomial = tuple[tuple[int, float], ...]  # (column, exponent), in ascending order
Polynomial = dict[Monomial, float]  # never changed once it is made
_MOST_EXPANDED, _MOST_BINARY_EXPANDED = 16, 100  # terms, in a product of two sums
_CANCELLATION = 1e3  # a sum whose terms are so much larger than its range is not expanded
_LARGEST_FORM = 2000  # coupled variables; the work of factoring a form grows with their cube
_NEGLIGIBLE_PIVOT = 1e-13  # of a quadratic form with a unit diagonal
_DENSE, _MOST_SHIFT = 10, 1.0  # entries in each of its rows; how far below zero an eigenvalue lies


def constant(value: float) -> Polynomial:
    return {(): value} if value else {}


def single(column: int) -> Polynomial:
    return {((column, 1.0),): 1.0}


def total(parts: Iterable[tuple[float, Polynomial]], offset: float = 0.0) -> Polynomial:
    terms: Polynomial = defaultdict(float, constant(offset))
    for weight, part in parts:
        for monomial, coefficient in part.items():
            terms[monomial] += weight * coefficient
    return {monomial: c for monomial, c in terms.items() if c}


def _is_linear(p: Polynomial) -> bool:
    return all(len(monomial) <= 1 and all(e == 1 for _, e in monomial) for monomial in p)


def _support(p: Polynomial) -> set[int]:
    return {j for monomial in p for j, _ in monomial}


class Algebra:
    """Operations on polynomials, which make columns where they must."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._factors: dict[frozenset[tuple[Monomial, float]], int] = {}

    def column(self, p: Polynomial) -> int:
        return self._columns.sum(*self.linear(p))

    def range_of(self, p: Polynomial) -> tuple[float, float]:
        return self._columns.range_of(*self.linear(p))

    def _normalised(self, p: Polynomial) -> tuple[float, Polynomial]:
        """Without a positive factor, so that multiples share a column. A whole sum stays whole."""
        is_whole = all(c.is_integer() for c in p.values())
        scale = math.gcd(*map(int, p.values())) if is_whole else abs(p[max(p)])
        return scale, {monomial: c / scale for monomial, c in p.items()}

    def term(self, p: Polynomial) -> tuple[float, Monomial]:
        """As a multiple of one monomial."""
        if len(p) <= 1:
            return next(((c, monomial) for monomial, c in p.items()), (0.0, ()))
        scale, p = self._normalised(p)
        if (key := frozenset(p.items())) not in self._factors:
            self._factors[key] = self.column(p)
        return float(scale), ((self._factors[key], 1.0),)

    def times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if not self._pays_to_expand(a, b):
            a, b = ({monomial: c} for c, monomial in map(self.term, (a, b)))
        return total(
            (c * d, {self._merged(m + n): 1.0}) for m, c in a.items() for n, d in b.items()
        )

    def _pays_to_expand(self, a: Polynomial, b: Polynomial) -> bool:
        a, b = sorted((a, b), key=len)
        if len(b) <= 1 or a.keys() <= {()}:
            return True
        if all(map(self._columns.is_binary, _support(a) | _support(b))):
            return len(a) == 1 or len(a) * len(b) <= _MOST_BINARY_EXPANDED
        if a == b or self._stays_whole(a, b) or self._stays_whole(b, a):
            return False
        is_short = len(a) * len(b) <= _MOST_EXPANDED or len(_support(a)) == 1 < len(_support(b))
        is_plain = (_is_linear(a) and _is_linear(b)) or len(_support(a) | _support(b)) == 1
        return len(a) == 1 or (is_short and is_plain)

    def _stays_whole(self, p: Polynomial, other: Polynomial) -> bool:
        """Whether a sum is the operand of a term that it multiplies, or its terms nearly cancel."""
        if len(p) == 1:
            return False
        if frozenset(self._normalised(p)[1].items()) in self._factors:
            definitions = (self._columns.definitions[j] for j in _support(other))
            if not _is_linear(other) or any(isinstance(d, Image) for d in definitions):
                return True
        if not _is_linear(p):
            return False
        return abs(p.get((), 0)) > _CANCELLATION * max(map(abs, self.range_of(p)))

    def _merged(self, factors: Iterable[tuple[int, float]]) -> Monomial:
        exponents: dict[int, float] = {}
        for j, e in factors:
            exponents[j] = exponents.get(j, 0.0) + e
        is_binary = self._columns.is_binary
        merged = ((j, 1.0 if e > 0 and is_binary(j) else e) for j, e in exponents.items() if e)
        return tuple(sorted(merged))

    def power(self, p: Polynomial, exponent: float) -> Polynomial:
        """For a fractional exponent, points with a negative base are left out."""
        scale, monomial = self.term(p)
        is_unsigned = scale > 0 and all(self._columns.lower[j] >= 0 for j, _ in monomial)
        if not (exponent.is_integer() or is_unsigned):
            scale, base = abs(scale), self.column({monomial: math.copysign(1, scale)})
            self._columns.restrict(base, 0.0)
            monomial = ((base, 1.0),)
        powers = self._merged((j, e * exponent) for j, e in monomial)
        return {powers: float(np.float64(scale) ** exponent)}

    def divided(self, a: Polynomial, b: Polynomial) -> Polynomial:
        inverse, shared = self.power(b, -1.0), a.keys() - {()}
        if len(shared) == 1 and b.keys() == shared | {()}:  # then only one part varies
            ratio = a[max(a)] / b[max(a)]
            return total([(a.get((), 0.0) - ratio * b[()], inverse)], ratio)
        scale, monomial = self.term(a)
        return self.times({monomial: scale}, inverse)

    def linear(self, p: Polynomial, side: int = 0) -> tuple[Linear, float]:
        """Coefficients and an offset. ``side`` is 1 if only low values of it gain the model."""
        if _is_linear(p):  # as most rows of a large model are
            return {m[0][0]: c for m, c in p.items() if m and c}, p.get((), 0.0)
        coefficients: Linear = defaultdict(float)
        terms = {m: c for m, c in self._with_squares(p, side).items() if m}
        for monomial, c in terms.items():
            coefficients[self._product(monomial)] += c
        for sign in (side,) if side else (1, -1):
            self._bound_below({m: sign * c for m, c in terms.items()})
        return {j: c for j, c in coefficients.items() if c}, p.get((), 0.0)

    def _bound_below(self, p: Polynomial) -> None:
        """Add a row by which half of the highest powers of open columns outgrow the lower terms.

        No envelope says so, since x⁴ - x² is ∞ - ∞ on each open range. It is the inequality of the
        weighted arithmetic and geometric means, for each lower term.
        """
        columns, tops = self._columns, {}
        sizes = {j: max(-columns.lower[j], columns.upper[j]) for j in _support(p)}
        for j, e in sorted(m[0] for m in p if len(m) == 1):
            is_unsigned = e % 2 == 0 or columns.lower[j] >= 0
            if sizes[j] >= NO_BOUND and e > 1 and is_unsigned and p[((j, e),)] > 0:
                tops[j] = e
        shares = {}  # for each lower term, the weight of each highest power in its mean
        for m in p if tops else ():
            weights = {j: e / tops[j] for j, e in m if j in tops}
            is_bounded = all(e > 0 and (j in tops or sizes[j] < NO_BOUND) for j, e in m)
            if is_bounded and 0 < sum(weights.values()) < 1:
                shares[m] = weights
        if _is_linear(dict.fromkeys(shares, 1.0)):  # then tangents do
            return
        row: Linear = defaultdict(float)
        limit = 0.0
        for m, weights in shares.items():
            row[self._product(m)] += p[m]
            size = abs(p[m]) * np.prod([np.float64(sizes[j]) ** e for j, e in m if j not in tops])
            for j, weight in weights.items():
                top = ((j, tops[j]),)
                part = p[top] / (2 * len(shares))
                row[self._product(top)] += weight * part
                size /= part**weight
            rest = 1 - sum(weights.values())
            limit -= 2 * rest * size ** (1 / rest)  # twice, which leaves room for all rounding
        if limit > -NO_BOUND:
            columns.rows.append(Row({j: c for j, c in row.items() if c}, float(limit), math.inf))

    def _product(self, monomial: Monomial) -> int:
        columns, exponents = self._columns, dict(monomial)
        for j, e in monomial:
            match columns.definitions[j]:
                case Image(Log(), u) if e == exponents.get(u) == 1:
                    del exponents[j], exponents[u]
                    entropy = columns.image(Entropy(), u)
                    exponents[entropy] = exponents.get(entropy, 0.0) + 1
        # A binary comes last, since its product with anything is relaxed exactly.
        order = sorted(exponents, key=lambda j: (columns.is_binary(j), exponents[j] < 0, j))
        result = -1
        for j in order:
            factor = j if exponents[j] == 1 else columns.image(Power(exponents[j]), j)
            count, before = len(columns.lower), result
            result = factor if result < 0 else columns.product(result, factor)
            if exponents[j] == -1 and result == count and before != j:
                columns.quotients.append((result, before, j))
        return result

    def _with_squares(self, p: Polynomial, side: int) -> Polynomial:
        """Each definite quadratic form as a sum of squares, whose tangents lose nothing."""
        pairs = {m: (m[0][0], m[-1][0]) for m in p if [e for _, e in m] in ([1, 1], [2])}
        if not any(i == j for i, j in pairs.values()) or all(len(m) == 1 for m in pairs):
            return p
        used, places = np.unique(list(pairs.values()), return_inverse=True)
        places, halves = places.reshape(-1, 2), [p[monomial] / 2 for monomial in pairs]
        form = sparse.csr_array((halves, tuple(places.T)), (len(used), len(used)))
        count, blocks = csgraph.connected_components(form := form + form.T, directed=False)
        parts, replaced, sizes = [], np.zeros(count, bool), np.bincount(blocks)
        for block in np.flatnonzero((sizes > 1) & (sizes <= _LARGEST_FORM)):
            members = np.flatnonzero(blocks == block)
            own = form[members][:, members].toarray()
            sign = side or np.sign(own[0, 0])
            if (squares := _squares(sign * own)) is not None:
                replaced[block] = True
                for weight, row in squares:
                    entries = zip(
                        used[members][row != 0].tolist(), row[row != 0].tolist(), strict=True
                    )
                    base = total((c, single(j)) for j, c in entries)
                    parts.append((float(sign * weight), self.power(base, 2.0)))
        gone = {m for m, place in zip(pairs, places[:, 0], strict=True) if replaced[blocks[place]]}
        return total([(1.0, {m: c for m, c in p.items() if m not in gone}), *parts])


def _squares(form: np.ndarray) -> list[tuple[float, np.ndarray]] | None:
    """Weights and rows whose squares add up to a form; None if it is better left as products.

    A dense one that is nearly convex has a part of its diagonal set aside.
    """
    if not np.all(form.diagonal() > 0):
        return None
    scale, squares = np.sqrt(form.diagonal()), []
    rest, size = form / np.outer(scale, scale), len(form)
    if np.count_nonzero(form) > _DENSE * size:
        shift = -np.linalg.eigvalsh(rest)[0]
        if _NEGLIGIBLE_PIVOT < shift < _MOST_SHIFT:
            rest += (shift := 1.01 * shift) * np.eye(size)
            squares = [(-shift, row) for row in np.diag(scale)]
    while rest[(j := np.argmax(rest.diagonal())), j] > _NEGLIGIBLE_PIVOT:  # Cholesky's method
        row = rest[j] / np.sqrt(rest[j, j])
        squares.append((1.0, row * scale))
        touched = np.flatnonzero(row)
        rest[touched] -= np.outer(row[touched], row)
        rest[j], rest[:, j] = 0, 0
    return squares if abs(rest).max() <= _NEGLIGIBLE_PIVOT else None
