"""`Master`: the MILP that stands for the model within a box.

Convex parts become tangents, and products with an integer are written exactly. What is left are
the *loose* terms, which get either their envelopes or their first-order expansions.
"""

import numpy as np
from scipy import sparse

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.milp import Milp
from jaxminlp._heuristics.model import Box, HostModel
from jaxminlp._relaxation.rounding import Array
from jaxminlp._relaxation.terms import TANGENTS, Products, Terms


def loose_terms(model: HostModel, group: Terms, box: Box) -> Array:
    """A mask of the terms that no rows can follow exactly within the box."""
    lower, upper = model.inward(box)
    width = upper - lower
    most = tuning.MOST_EXPANDED if isinstance(group, Products) else 1
    is_simple = (width == 0) | (model.is_whole & (width <= most))
    return (
        group.is_nonconvex
        & model.part.in_nonconvex_row[group.values]
        & ~is_simple[group.operands].any(0)
    )


def _keys(owners: Array, slopes: Array, low: Array) -> Array:
    """A number for each row, the same for those of one term that are nearly parallel."""
    classes = np.c_[
        owners, low > -np.inf, np.round(np.arcsinh(slopes / tuning.FLAT) / tuning.PARALLEL)
    ]
    return classes @ np.sqrt(1 + np.pi * np.arange(classes.shape[1]))


class Master:
    """If it ``expands``, the loose terms are expanded about the (size,) ``centre``.

    With a positive ``penalty`` an expansion may be missed, at that cost for its whole size.
    """

    def __init__(
        self, model: HostModel, box: Box, centre: Array, expands: bool = False, penalty: float = 0.0
    ) -> None:
        self._model, self._box, self._penalty, lifted = model, box, penalty, model.lifted
        bounds = box.fixed(np.flatnonzero(~model.part.is_used), np.zeros(1))
        self.milp = milp = Milp(*bounds, lifted.domains.is_integer & lifted.is_chosen, centre)
        milp.add_rows(
            model.part.rows.matrix, model.part.rows.lower[:, 0], model.part.rows.upper[:, 0]
        )
        if model.part.cut_sides[0]:
            (self._epigraph,) = milp.add_columns(1, -np.inf, np.inf, cost=1.0)
        else:
            milp.cost[:], milp.offset = lifted.cost[:, 0], lifted.offset
        self._groups = []  # each with a mask of the terms that have envelopes
        for group in model.relaxation.terms:
            is_used = model.part.is_used[group.values] & model.part.is_used[group.operands].all(0)
            is_expanded = loose_terms(model, group, box) & is_used & expands
            self._groups.append((group, is_used & ~is_expanded))
            if is_expanded.any():
                self._expand(group, is_expanded, centre)
            if isinstance(group, Products):
                self._write_in_binary(group, is_used & group.needs.any((0, 2)))
        self._choose_from_tables()
        self._slopes: dict[int, Array] = {}  # for each group, the `_keys` of its rows
        self._origin = model.lift(np.zeros((model.n, 1)))[:, 0]
        self._add_envelopes(model.relaxation.first_points(*(end[:, None] for end in box)), True)

    def _add_envelopes(self, points: Array, has_products: bool = False) -> None:
        """Those rows that are not too steep, nor nearly the same as one that it has."""
        lower, upper = (end[:, None] for end in self._box)
        for k, (group, has_rows) in enumerate(self._groups):
            if isinstance(group, Products) and not has_products:
                continue
            slopes, low, high = (part[..., 0] for part in group.envelope(lower, upper, points))
            is_new = has_rows[group.owners] & (abs(slopes).max(1, initial=0) <= tuning.STEEPEST)
            is_new &= np.minimum(abs(low), abs(high)) <= tuning.FAR
            if not isinstance(group, Products):
                keys, old = _keys(group.owners, slopes, low), self._slopes.get(k, np.zeros(0))
                firsts = np.unique(np.append(old, keys), return_index=True)[1] - len(old)
                is_new &= np.isin(np.arange(len(keys)), firsts)
                self._slopes[k] = np.append(old, keys[is_new])
            self._add_switched(group.pattern[is_new], slopes[is_new], low[is_new], high[is_new])
        self._model.charge(2)

    def _add_switched(self, columns: Array, slopes: Array, low: Array, high: Array) -> None:
        """As perspective cuts (Frangioni and Gentile, 2006), if one binary turns a row off."""
        switches = self._model.switches[columns]
        is_switched = (
            (switches == switches[:, :1]).all(1) & (switches[:, 0] >= 0) & tuning.PERSPECTIVES
        )
        off = (slopes * self._origin[columns]).sum(1)
        self.milp.add_short_rows(*(part[~is_switched] for part in (columns, slopes, low, high)))
        for sign, limit in ((-1, low), (1, high)):
            own = is_switched & (abs(limit) < np.inf)
            coefficients = sign * np.c_[slopes, off - limit][own]
            self.milp.add_short_rows(
                np.c_[columns, switches[:, 0]][own], coefficients, -np.inf, sign * off[own]
            )

    def add_tangents(self, z: Array) -> None:
        """To the convex terms, at (size, k) points."""
        curves = self._model.relaxation.curves
        for first in range(0, z.shape[1] * bool(curves), TANGENTS):
            some = z[:, np.minimum(first + np.arange(TANGENTS), z.shape[1] - 1)]
            self._add_envelopes(np.vstack([group.points_at(some) for group in curves]))

    def add_gradient_cuts(self, x: Array) -> None:
        """The outer approximation of Duran and Grossmann (1986), at one point."""
        model = self._model
        if not len(cut := np.flatnonzero(model.part.cut_sides)):
            return
        nlp, derivatives = model.nlp.model, model.derivatives
        v = nlp.evaluate(x)
        slopes = derivatives.jacobian(derivatives.gradients(nlp.with_derivatives(v)))
        model.effort.work += 2 * nlp.work + derivatives.work
        rows, columns, values = derivatives.rows, derivatives.columns, v[nlp.roots]
        limits = (
            np.bincount(rows, slopes * x[columns], len(values)) - values
        ) * model.part.cut_sides
        sizes = np.bincount(rows, abs(slopes), len(values))
        slopes = slopes * model.part.cut_sides[rows]
        if model.part.cut_sides[0]:
            rows, columns, slopes = map(np.append, (rows, columns, slopes), (0, self._epigraph, -1))
        matrix = sparse.csr_array((slopes, (rows, columns)), (len(values), len(self.milp.lower)))
        cut = cut[(sizes[cut] <= tuning.STEEPEST) | (cut == 0)]
        self.milp.add_rows(matrix[cut], -np.inf, limits[cut])

    def _expand(self, group: Terms, which: Array, centre: Array) -> None:
        """Each term equals its first-order expansion."""
        columns = np.vstack([group.values, group.operands]).T[which]
        z = centre.clip(*self._box)[:, None]
        if isinstance(group, Products):
            slopes = z[group.operands[::-1], 0]
        else:
            lower, upper = (end[:, None] for end in self._box)
            step = tuning.TAYLOR_STEP * np.minimum(upper - lower, 1 + abs(z))
            left, right = np.maximum(z - step, lower), np.minimum(z + step, upper)
            slopes = (group.exact(right) - group.exact(left)).T / (right - left)[group.operands, 0]
        limits = (group.exact(z)[:, 0] - (slopes * z[group.operands, 0]).sum(0))[which]
        coefficients = np.vstack([np.ones(len(which)), -slopes]).T[which]
        below, above = group.needs[:, which, 0]
        sides = np.where(below, limits, -np.inf), np.where(above, limits, np.inf)
        if self._penalty:
            sizes = abs(coefficients * z[columns, 0]).sum(1) + 1
            slacks = self.milp.add_columns(2 * len(sizes), 0, np.inf, self._penalty).reshape(-1, 2)
            columns, coefficients = np.c_[columns, slacks], np.c_[coefficients, sizes, -sizes]
        self.milp.add_short_rows(columns, coefficients, *sides)

    def _write_in_binary(self, group: Products, which: Array) -> None:
        """Make a product with an integer exact, as a sum of products with that integer's bits."""
        milp, (lower, upper) = self.milp, self._model.inward(self._box)
        width = upper - lower
        spans = np.where(self._model.is_whole, width, np.inf)[group.operands]
        a, b = np.where(spans[0] <= spans[1], group.operands, group.operands[::-1])
        which = which & (spans.min(0) > 1) & (spans.min(0) <= tuning.MOST_EXPANDED)
        which &= (width[b] > 0) & (width[b] < tuning.STEEPEST)
        lengths = np.ceil(np.log2(width[a] + 1))
        for length in np.unique(lengths[which]).astype(int).tolist():
            own, powers = which & (lengths == length), 2.0 ** np.arange(length)
            factors, owners = np.unique(a[own], return_inverse=True)
            bits = milp.add_columns(len(factors) * length, 0, 1, is_integer=True).reshape(
                -1, length
            )
            milp.add_short_rows(np.c_[factors, bits], [1, *-powers], lower[factors], lower[factors])
            bit, other = bits[owners].ravel(), np.repeat(b[own], length)
            low, high = lower[other], upper[other]
            parts = milp.add_columns(len(bit), np.minimum(low, 0), np.maximum(high, 0))
            three, one = np.c_[parts, bit, other], np.ones(len(bit))
            milp.add_short_rows(three[:, :2], np.c_[one, -low], 0, np.inf)
            milp.add_short_rows(three[:, :2], np.c_[one, -high], -np.inf, 0)
            milp.add_short_rows(three, np.c_[one, -high, -one], -high, np.inf)
            milp.add_short_rows(three, np.c_[one, -low, -one], -np.inf, -low)
            columns = np.c_[group.values[own], b[own], parts.reshape(-1, length)]
            weights = np.c_[
                -np.ones(len(columns)), lower[a[own]], np.tile(powers, (len(columns), 1))
            ]
            milp.add_short_rows(columns, weights, 0, 0)

    def _choose_from_tables(self) -> None:
        """A variable with a set of values gets a binary for each."""
        for span, values in self._model.lifted.domains.tables:
            own = self._box.free(np.arange(span.start, span.stop))
            picks = self.milp.add_columns(len(own) * len(values), 0, 1, is_integer=True).reshape(
                -1, len(values)
            )
            self.milp.add_short_rows(picks, 1, 1, 1)
            self.milp.add_short_rows(np.c_[own, picks], [-1, *values], 0, 0)

    def distance(self, x: Array) -> tuple[Array, Array, float]:
        """(columns, weights, offset) of the distance to ``x``, in the integers at a bound there."""
        (lower, upper), free = self._box, self._box.free(self._model.discrete)
        signs = 1.0 * (x[free] <= lower[free]) - (x[free] >= upper[free])
        return free, signs, -signs @ x[free]

    def cut_off(self, z: Array, x: Array) -> None:
        """One of its own solutions, which has been completed to ``x``."""
        model = self._model
        self.rule_out(x)
        self.add_gradient_cuts(x)
        self.add_gradient_cuts(z[: model.n])
        self.add_tangents(np.c_[z[: model.lifted.size], model.lift(x[:, None])])

    def rule_out(self, x: Array) -> None:
        """The discrete part of a point, if one row can do that."""
        discrete, (lower, upper) = self._model.discrete, self._box
        is_at_bound = (x[discrete] == lower[discrete]) | (x[discrete] == upper[discrete])
        if is_at_bound.all() and not self._model.lifted.domains.tables:
            columns, weights, offset = self.distance(x)
            self.milp.add_short_rows(columns[None], weights, 1 - offset, np.inf)
