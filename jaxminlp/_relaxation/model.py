"""`LiftedModel`, which a graph gives once; and `Relaxation`, its linear programs within a box."""

import functools
from collections import defaultdict
from itertools import compress
from typing import Any

import numpy as np

from jaxminlp._model.flat import LOOSE_TOLERANCE, Flat
from jaxminlp._presolve.structure import Structure
from jaxminlp._relaxation.columns import Columns, Image, Linear, Opaque, Product, Row, operands_of
from jaxminlp._relaxation.domains import Domains
from jaxminlp._relaxation.functions import Kink, Power, Step
from jaxminlp._relaxation.hulls import hulls_among
from jaxminlp._relaxation.lifting import Lifter
from jaxminlp._relaxation.linear import LinearRows
from jaxminlp._relaxation.norms import Norms, norms_among
from jaxminlp._relaxation.objective import grid_of
from jaxminlp._relaxation.ordered_sets import sets_among
from jaxminlp._relaxation.polylines import Polyline
from jaxminlp._relaxation.programs import Pattern, Programs
from jaxminlp._relaxation.rounding import Array, Interval
from jaxminlp._relaxation.terms import Curves, Products, Quotients, Terms

_CROSSING = 1e-9  # of their size: bounds that cross by less are taken to meet
_SHRINKING = 0.8  # of its width: a round that narrows no column so far is the last


def lifted(
    structure: Structure, flat: Flat, bounds: Interval, is_integer: Array, plain: bool = False
) -> tuple[Columns, Linear, float]:
    """The columns, whose last rows are the model's own; and the objective, with its offset."""
    columns = Columns()
    for lower, upper, is_whole in zip(*bounds, is_integer.tolist(), strict=True):
        columns.add(Opaque(), lower, upper, is_whole)
    is_loose = bool(np.any(flat.tolerance > LOOSE_TOLERANCE))
    graph, roots = structure.with_data(flat, plain or is_loose)
    lifter = Lifter(graph, structure.x, columns)
    lifter.switched = {structure.x[j] for j in flat.layout.switches.columns}
    objective, *residuals = lifter.polynomials(roots)
    cost, rows = lifter.algebra.linear(objective, side=1), []
    sides = zip(residuals, structure.sides.equality, structure.sides.tolerances(flat), strict=True)
    for residual, is_equality, tolerance in sides:
        linear, offset = lifter.algebra.linear(residual, side=int(not is_equality))
        rows.append(Row(linear, -offset if is_equality else -np.inf, -offset, tolerance))
    columns.rows += rows
    return columns, *cost


class LiftedModel:
    """The model with its params filled in, over natural ``bounds``. The variables come first."""

    def __init__(
        self, structure: Structure, flat: Flat, bounds: Interval, plain: bool = False
    ) -> None:
        self._source = (structure, flat, bounds) if structure.is_tightened and not plain else None
        layout, self.variables = flat.layout, flat.size
        is_integer = layout.discrete & ~layout.in_value_set
        columns, cost, self.offset = lifted(structure, flat, bounds, is_integer, plain)
        self.columns = columns
        self.size, self.objective = len(columns.lower), cost
        self.cost = np.zeros((self.size, 1))
        self.cost[list(cost), 0] = list(cost.values())
        self.rows = LinearRows.of(columns.rows, self.size)
        is_loose = flat.tolerance[structure.sides.row] > LOOSE_TOLERANCE
        self._is_loose = np.pad(is_loose, (len(self.rows) - len(is_loose), 0))
        self.grid = grid_of(columns, compress(columns.rows, ~self._is_loose), cost, self.offset)
        self.lower, self.upper = np.array([columns.lower, columns.upper])[..., None]
        tables = [
            (s, b.values)
            for b, s in zip(layout.blocks, layout.spans, strict=True)
            if b.values is not None
        ]
        self.domains = Domains(np.array(columns.is_integer), tables)
        self.is_chosen, self.splits_at_zero = np.zeros((2, self.size), bool)
        for j, definition in enumerate(columns.definitions):
            match definition:
                case Opaque() | Image(Step()):  # other discrete columns follow from their operands
                    self.is_chosen[j] = True
                case Image(Kink() | Power() as function, u) if function != Power(2.0):
                    self.splits_at_zero[u] = True
        self.is_chosen &= self.domains.is_discrete

    @functools.cached_property
    def plain(self) -> "LiftedModel":
        """The one whose rows may be widened: a big-M that rests on other rows may not."""
        return self if self._source is None else LiftedModel(*self._source, plain=True)

    def rows_for_proof(self, widened: bool = False) -> LinearRows:
        """A row gets its tolerance anyway if that is loose, or if it holds no real variable."""
        is_real = ~self.domains.is_discrete
        for j, definition in enumerate(self.columns.definitions[self.variables :], self.variables):
            is_real[j] &= is_real[list(operands_of(definition))].any()
        is_discrete = abs(self.rows.matrix) @ is_real == 0
        return self.rows.widened((is_discrete | self._is_loose | widened)[:, None])

    def terms(self, lower: Array, upper: Array) -> list[Terms]:
        """The nonlinear terms in groups, with the sides that matter in an (n, 1) box."""
        box, columns = (lower[:, 0], upper[:, 0]), self.columns
        needs = columns.needed_sides(self.objective, *box)
        triples, pairs = [], defaultdict(list)
        for j, definition in enumerate(columns.definitions):
            if isinstance(definition, Product):
                triples.append((j, *definition))
            elif isinstance(definition, Image) and not isinstance(definition.function, Polyline):
                function, u = definition
                pairs[function.kind, columns.is_integer[u]].append((j, u, function))
        groups: list[Any] = []
        for (_, is_integer), own in pairs.items():
            *places, functions = zip(*own, strict=True)
            first = groups[-1].points.stop if groups else 0
            groups.append(Curves(functions, is_integer, np.array(places), needs, box, first))
        groups += hulls_among(columns, needs, box, groups[-1].points.stop if groups else 0)
        for norms in norms_among(columns, needs[0]):
            groups.append(Norms(norms, groups[-1].points.stop))
        for make, found in ((Products, triples), (Quotients, columns.quotients)):
            groups += [make(np.array(found).T, needs)] if found else []
        return [*groups, *sets_among(columns)]


class Relaxation:
    """For boxes within a first one, in which ``rows`` hold. The objective is without its offset."""

    def __init__(self, model: LiftedModel, rows: LinearRows, terms: list[Terms]) -> None:
        self.model, self.rows, self.terms = model, rows, terms
        self.curves = [group for group in terms if isinstance(group, Curves | Norms)]
        ends = len(rows) + np.cumsum([0, *(len(group.owners) for group in terms)])
        self.spans = [slice(*pair) for pair in zip(ends.tolist(), ends[1:].tolist(), strict=False)]
        places = [np.zeros((2, 0), int)]
        for group, span in zip(terms, self.spans, strict=True):
            owners = np.repeat(np.arange(span.start, span.stop), group.pattern.shape[1])
            places.append(np.array([owners, group.pattern.ravel()]))
        entry_rows, entry_columns = np.hstack(places)
        self.pattern = Pattern(rows.matrix, entry_rows, entry_columns, int(ends[-1]))
        self.is_operand = np.zeros(model.size, bool)  # of a term whose envelope is needed
        for group in terms:
            self.is_operand[group.operands[:, group.needs[..., 0].any(0)]] = True
        self.tolerance = np.pad(rows.tolerance, [(0, ends[-1] - len(rows)), (0, 0)])
        self._with_cutoff = functools.lru_cache(1)(self.rows_with_cutoff)

    def rows_with_cutoff(self, cutoff: float) -> LinearRows:
        if not cutoff < np.inf:
            return self.rows
        return self.rows + LinearRows.of(
            [Row(self.model.objective, -np.inf, cutoff)], self.model.size
        )

    def first_points(self, lower: Array, upper: Array) -> Array:
        return np.vstack([lower[:0], *(group.first_points(lower, upper) for group in self.curves)])

    def tighten(
        self, lower: Array, upper: Array, cutoff: float, rounds: int
    ) -> tuple[Array, list[int]]:
        """Narrow boxes in place; give a mask of the empty ones, and the lanes of each round."""
        rows, domains = self._with_cutoff(cutoff), self.model.domains
        is_empty, moving = np.zeros(lower.shape[1], bool), np.arange(lower.shape[1])
        spent: list[int] = []
        for _ in range(rounds):
            low, high = lower[:, moving], upper[:, moving]
            width, ends = high - low, np.isinf([low, high])
            misses = np.zeros(len(moving), bool)
            for group in self.terms:
                group.tighten(low, high)
                misses |= _uncrossed(low, high)
            misses |= rows.tighten(low, high) | _uncrossed(low, high)
            low, high = domains.inward(low, high)
            misses |= (low > high).any(0)
            high = np.maximum(low, high)
            lower[:, moving], upper[:, moving], is_empty[moving] = low, high, misses
            is_narrower = (high - low < _SHRINKING * width) | (ends != np.isinf([low, high])).any(0)
            is_narrower &= width > _CROSSING * np.minimum(abs(low), abs(high))
            spent, moving = [*spent, len(moving)], moving[is_narrower.any(0) & ~misses]
            if not len(moving):
                break
        return is_empty, spent

    def programs(self, lower: Array, upper: Array, points: Array) -> Programs:
        lanes = lower.shape[1]

        def in_each(column: Array) -> Array:
            return np.broadcast_to(column, (len(column), lanes))

        envelopes = [group.envelope(lower, upper, points) for group in self.terms]
        return Programs(
            pattern=self.pattern,
            entries=np.vstack([lower[:0], *(e.coefficients.reshape(-1, lanes) for e in envelopes)]),
            cost=in_each(self.model.cost),
            lower=lower,
            upper=upper,
            row_lower=np.vstack([in_each(self.rows.lower), *(e.lower for e in envelopes)]),
            row_upper=np.vstack([in_each(self.rows.upper), *(e.upper for e in envelopes)]),
        )


def _uncrossed(lower: Array, upper: Array) -> Any:
    """Swap the bounds that cross; give a mask of the boxes where that was more than noise."""
    is_crossed = lower > upper
    if is_crossed.any():
        low, high = upper[is_crossed], lower[is_crossed]
        lower[is_crossed], upper[is_crossed] = low, high
        is_crossed[is_crossed] = ~(high - low <= _CROSSING * np.minimum(abs(low), abs(high)))
    return is_crossed.any(0)
