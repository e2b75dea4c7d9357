"""The bounds that a model's rows imply, everywhere and where a binary has a given value.

This is probing (Savelsbergh, 1994) while the graph is built, so it knows nothing of the params.
The bounds hold for the points that meet the rows exactly.
"""

import itertools
import math
from collections import ChainMap, defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxminlp._expr.domain import Bounds, Domain
from jaxminlp._expr.graph import ONE, Graph, Op, Term

Literal = tuple[int, float]  # a binary, and its value
Box = Mapping[int, Bounds]

_MOST_TERMS = 100  # a longer sum is kept as one term of the sums that use it
_PROBED_TERMS, _PASSES_OVER_ALL = 300, 8  # that one probe reads; and propagation of the whole
_ROUNDS = 10  # of probes; each may bound one more stage of a chain that is listed backwards
_GAIN = 0.05  # of a range: less is not worth passing on
_ROUNDING = 1e-14  # of a sum's terms, but for the largest
_NEARLY_WHOLE = 1e-3  # a row of integers counts as met within its tolerance


class Sum(NamedTuple):
    terms: list[Term]
    offset: float


class Sums:
    """Nodes as sums, with the sums among their terms multiplied out."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[int, Sum] = {}

    def of(self, root: int) -> Sum:
        for node in self._graph.below([root], self._known):
            self._known[node] = self._expanded(node)
        return self._known[root]

    def _expanded(self, node: int) -> Sum:
        graph = self._graph
        if node in graph.values:
            return Sum([], graph.values[node])
        if graph.op[node] is not Op.DOT:
            return Sum([(1.0, node, ONE)], 0.0)
        scales: dict[tuple[int, int], float] = defaultdict(float)
        offset = graph.number[node]
        for scale, a, b in graph.args[node]:
            if b == ONE and len((inner := self._known[a]).terms) <= _MOST_TERMS:
                offset += scale * inner.offset if inner.offset else 0.0
                for own, *pair in inner.terms:
                    scales[pair[0], pair[1]] += scale * own
            else:
                scales[a, b] += scale
        return Sum([(scale, a, b) for (a, b), scale in scales.items()], offset)


class Row(NamedTuple):
    """``total <= 0``, or ``= 0``, wherever the literal holds."""

    total: Sum
    is_equality: bool
    literal: Literal | None


class Implications:
    """From the declared bounds of the ``variables``, of which some are ``integers``."""

    def __init__(
        self,
        graph: Graph,
        domain: Domain,
        variables: Sequence[int],
        integers: Collection[int],
        rows: Sequence[Row],
        binaries: Collection[int],
    ) -> None:
        self._domain, self._integers, self._rows = domain, integers, rows
        self._box = {j: domain.of(j) or (-math.inf, math.inf) for j in (*variables, *binaries)}
        self._rows_of: dict[int, list[int]] = defaultdict(list)
        for i, row in enumerate(rows):
            factors = (a for _, *pair in row.total.terms for a in pair if a)
            for node in [*graph.below(factors), *(row.literal or ())[:1]]:
                if node in self._box:
                    self._rows_of[node].append(i)
        for own in self._rows_of.values():  # a probe gets to the short ones before it gives up
            own.sort(key=lambda i: len(rows[i].total.terms))
        self._where: dict[Literal, dict[int, Bounds]] = {}
        size = sum(len(row.total.terms) for row in rows)
        self._box |= self._propagated({}, range(len(rows)), _PASSES_OVER_ALL * size)
        for _ in range(_ROUNDS):
            if not sum(map(self._probe, sorted(binaries))):
                break

    def box_where(self, literal: Literal | None) -> Box:
        """Both a probe's bounds and later ones for all points hold, so each is the tighter."""
        own = self._where.get(literal, {}) if literal else {}
        return ChainMap({j: _common(ends, self._box[j]) for j, ends in own.items()}, self._box)

    def _probe(self, binary: int) -> bool:
        """Narrow the box to what both values allow; say whether that closed an open end."""
        for value in (0.0, 1.0):
            fixed = {binary: (value, value)}
            found = self._propagated(fixed, self._rows_of[binary], _PROBED_TERMS)
            self._where[binary, value] = found
        off, on = self._where[binary, 0.0], self._where[binary, 1.0]
        hulls = {j: (min(off[j][0], on[j][0]), max(off[j][1], on[j][1])) for j in off if j in on}
        hulls = {j: ends for j, ends in hulls.items() if _gains(self._box[j], ends)}
        changed = (i for j in hulls for i in self._rows_of[j])
        found = self._propagated(hulls, changed, _PROBED_TERMS)
        was_open = any(_open_ends(self._box[j]) > _open_ends(ends) for j, ends in found.items())
        self._box |= found
        return was_open

    def _propagated(
        self, first: dict[int, Bounds], rows: Iterable[int], budget: int
    ) -> dict[int, Bounds]:
        """The bounds that change. If they cross we stop, and leave that for a proof to find."""
        box = ChainMap(found := dict(first), self._box)
        queue = deque(waiting := dict.fromkeys(rows))
        while queue and budget > 0:
            del waiting[i := queue.popleft()]
            total, is_equality, literal = self._rows[i]
            if literal is not None and box[literal[0]] != (literal[1], literal[1]):
                continue
            budget -= len(total.terms)
            for j, ends in self._implied(total, is_equality, box):
                if (ends := _common(ends, box[j]))[0] > ends[1]:
                    return found
                if _gains(box[j], ends):
                    found[j] = ends
                    new = [k for k in self._rows_of[j] if k not in waiting and k != i]
                    waiting.update(dict.fromkeys(new))
                    queue.extend(new)
        return found

    def _implied(self, total: Sum, is_equality: bool, box: Box) -> list[tuple[int, Bounds]]:
        """For the variables that a row is linear in."""
        domain = self._domain.within(box)
        ranges = [domain.of_term(term) or (-math.inf, math.inf) for term in total.terms]
        if not math.isfinite(total.offset):
            return []
        least = _sums_of_others([total.offset, *(low for low, _ in ranges)])
        most = (
            _sums_of_others([-total.offset, *(-high for _, high in ranges)]) if is_equality else []
        )
        found = []
        for k, (scale, j, other) in enumerate(total.terms, 1):
            if other == ONE and j in self._box and 0 < abs(scale) < math.inf:
                ends = (most[k] if is_equality else -math.inf) / scale, -least[k] / scale
                low, high = ends if scale > 0 else ends[::-1]
                if j in self._integers:
                    low, high = -_floor(-low), _floor(high)
                found.append((j, (low + 0.0, high + 0.0)))
        return found


def _sums_of_others(parts: list[float]) -> list[float]:
    """Each sum without one part, rounded down; exact where only one other is not zero."""
    before, after = ([0.0, *itertools.accumulate(way)] for way in (parts, parts[::-1]))
    sizes = [abs(part) for part in parts if math.isfinite(part)]
    size, count = sum(sizes), len(parts) - parts.count(0.0)
    margins = (_ROUNDING * size * (count - (part != 0) > 1) for part in parts)
    totals = (a + b - margin for a, b, margin in zip(before, after[-2::-1], margins, strict=False))
    return [total if total < math.inf else -math.inf for total in totals]


def _floor(end: float) -> float:
    return float(math.floor(end + _NEARLY_WHOLE)) if math.isfinite(end) else end


def _common(a: Bounds, b: Bounds) -> Bounds:
    return max(a[0], b[0]), min(a[1], b[1])


def _open_ends(ends: Bounds) -> int:
    return sum(map(math.isinf, ends))


def _gains(old: Bounds, new: Bounds) -> bool:
    if _open_ends(new):
        return _open_ends(new) < _open_ends(old) or any(
            math.isfinite(a) and abs(a - b) > _GAIN * abs(a) for a, b in zip(old, new, strict=True)
        )
    return new[1] - new[0] < (1 - _GAIN) * (old[1] - old[0])
