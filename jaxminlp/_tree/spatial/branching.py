"""Choose the column and the place at which to split each node.

A fractional column and the operand of a violated term compete: pseudo-costs turn
the fraction, or the violation at its dual price, into an expected rise of the bound.
"""

from typing import NamedTuple

import numpy as np

from jaxminlp._relaxation.hulls import Hulls
from jaxminlp._relaxation.model import Relaxation
from jaxminlp._relaxation.norms import Norms
from jaxminlp._relaxation.ordered_sets import OrderedSets
from jaxminlp._relaxation.rounding import Array
from jaxminlp._relaxation.terms import Curves
from jaxminlp._tree.spatial import tuning
from jaxminlp._tree.spatial.bounding import Bounded
from jaxminlp._tree.spatial.nodes import Nodes


class Errors(NamedTuple):
    """How a batch of relaxed solutions differs from points of the model."""

    blame: Array  # (n, k) the priced violations, shared out among their operands
    separable: Array  # (k,) the part of them that the new tangents cut off
    worst: Array  # (k,) the largest violation, relative to its term


def refined(relaxation: Relaxation, found: Bounded, root: Nodes, gap: Array) -> Errors:
    """Move the nodes' tangents to their solutions, in place, and weigh what is still wrong."""
    nodes, z = found.nodes, found.z
    blame, separable, worst = np.zeros(z.shape), *np.zeros((2, nodes.size))
    width, first_width = nodes.upper - nodes.lower, root.upper - root.lower
    can_split = width > tuning.THIN * abs(z) + 1e-100
    scale = np.where(first_width < np.inf, first_width, 1 + abs(z))
    share = np.where(can_split, np.minimum(width / scale, 2), 0)
    for group, span in zip(relaxation.terms, relaxation.spans, strict=True):
        w, (below, above) = group.values, group.needs
        error = np.nan_to_num(group.exact(z) - z[w], nan=np.inf, posinf=np.inf, neginf=-np.inf)
        size = abs(z[w]) + np.minimum(scale[w], 1)
        error = np.maximum(np.where(below, error, 0), np.where(above, -error, 0))
        error = np.where(error > tuning.VIOLATED * size, np.minimum(error, size + scale[w]), 0)
        worst = np.fmax(worst, np.fmax.reduce(error / size, 0))
        price = abs(found.reduced[w])
        np.add.at(price, group.owners, abs(found.y[span]))
        price = np.fmax(price + tuning.UNPRICED * gap / np.maximum(scale[w], abs(z[w])), 0)
        if isinstance(group, Curves | Norms):
            depth = group.refine(nodes.lower, nodes.upper, z, nodes.points, found.y[span])
            depth = np.minimum(depth, error)
            separable += np.nansum(price * depth, 0)
            error -= 0.99 * depth
        shares = share[group.operands]
        parts = np.where(error > 0, price * error * shares / shares.max(0), 0)
        np.add.at(blame, group.operands.ravel(), np.fmax(parts, 0).reshape(-1, nodes.size))
    return Errors(blame, separable, worst)


class Splits(NamedTuple):
    """How each column of each node would be split. All are (n, k), or pairs of such."""

    ends: Array  # the upper bound of the child below, and the lower bound of the one above
    amounts: Array  # zero for a column that is no candidate
    is_fractional: Array
    is_proper: Array  # both children would be smaller

    def children(self, nodes: Nodes, columns: Array, lanes: Array) -> Nodes:
        """Those below, and then those above."""
        down, up, each = nodes.lanes(lanes), nodes.lanes(lanes), np.arange(len(lanes))
        down.upper[columns, each], up.lower[columns, each] = self.ends[:, columns, lanes]
        n, both = len(nodes.lower), Nodes.joined([down, up])
        entry = columns + 2 * n * self.is_fractional[columns, lanes]
        return both._replace(
            branch=np.append(entry, entry + n).astype(np.int32),
            amount=self.amounts[:, columns, lanes].ravel(),
            depth=both.depth + 1,
            refinements=0 * both.refinements,
        )


def splits_of(relaxation: Relaxation, found: Bounded, blame: Array) -> Splits:
    model, lower, upper = relaxation.model, found.nodes.lower, found.nodes.upper
    domains, width = model.domains, upper - lower
    z = np.where(np.isnan(found.z), np.clip(0, lower, upper), found.z)
    for sets in (group for group in relaxation.terms if isinstance(group, OrderedSets)):
        z[sets.operands[0]] = sets.positions(lower, upper, z)
    below, above = domains.floor(z), domains.ceil(z)
    fraction = (z - below) / (above - below)
    is_fractional = np.minimum(fraction, 1 - fraction) > tuning.FRACTIONAL
    is_fractional &= model.is_chosen[:, None]

    pulled = z + tuning.MIDDLE_PULL * (lower + width / 2 - z)
    at = np.clip(pulled, lower + tuning.MARGIN * width, upper - tuning.MARGIN * width)
    # A range that is open, or far wider than its point is large, is split by magnitude.
    reach = 1 + abs(z)
    at = np.where(width < 1e4 * reach, at, np.clip(z, lower + reach, upper - reach))
    at = np.where(model.splits_at_zero[:, None] & (lower < 0) & (upper > 0), 0, at)
    for hulls in (group for group in relaxation.terms if isinstance(group, Hulls)):
        hulls.move_to_breakpoints(lower, upper, at)
    is_inside = (z > lower) & (z < upper) & (width < np.inf)
    at = np.where(is_fractional | (is_inside & domains.is_discrete[:, None]), z, at)
    left = domains.floor(np.minimum(at, np.nextafter(upper, -np.inf)))
    right = np.where(domains.is_discrete[:, None], domains.ceil(np.nextafter(left, np.inf)), left)
    amounts = np.where(is_fractional, [fraction, 1 - fraction], blame)
    is_proper = (left >= lower) & (left < upper) & (right > lower) & (right <= upper)
    return Splits(
        np.array([left, right]), np.where(is_proper, amounts, 0), is_fractional, is_proper
    )


class Pseudocosts(NamedTuple):
    """Sums over the branches so far, by whether fractional, by way and by column."""

    gains: Array
    amounts: Array
    counts: Array

    @classmethod
    def empty(cls, n: int) -> "Pseudocosts":
        return cls(*np.zeros((3, 2, 2, n)))

    def observe(self, nodes: Nodes, gains: Array) -> None:
        teaches = (nodes.branch >= 0) & np.isfinite(gains) & np.isfinite(nodes.amount)
        for table, news in zip(self, (gains, nodes.amount, np.ones_like(gains)), strict=True):
            np.add.at(table.reshape(-1), nodes.branch[teaches], news[teaches])

    def expected(self, splits: Splits) -> Array:
        """(2, n, k) gains."""
        mean = self.gains.sum((1, 2), keepdims=True) / self.amounts.sum((1, 2), keepdims=True)
        rates = np.where(self.amounts > 0, self.gains / self.amounts, np.where(mean > 0, mean, 1))
        spatial, fractional = rates[..., None]
        return np.where(splits.is_fractional, fractional, spatial) * splits.amounts

    def are_reliable(self, splits: Splits) -> Array:
        spatial, fractional = self.counts.min(1)[..., None] >= tuning.RELIABLE
        return np.where(splits.is_fractional, fractional, spatial)


def guessed_scores(relaxation: Relaxation, nodes: Nodes, root: Nodes, splits: Splits) -> Array:
    """For nodes whose solves give no clue: discrete columns first, and then the widest operand."""
    width, first = nodes.upper - nodes.lower, root.upper - root.lower
    shares = np.nan_to_num(width / first, nan=1) * (width > tuning.THIN * abs(splits.ends[0]))
    may_guess = relaxation.is_operand[:, None] & (nodes.guesses < tuning.MOST_GUESSES)
    return (
        np.where(relaxation.model.is_chosen[:, None], 1 + shares, shares * may_guess)
        * splits.is_proper
    )


def scores_of(gains: Array, splits: Splits, gap: Array) -> Array:
    """The product rule (Achterberg, 2007); where no gain is expected, the amounts decide."""
    hint = np.where(splits.is_fractional, splits.amounts, np.minimum(splits.amounts / gap, 1))
    shares = np.minimum(gains / gap, 1) + tuning.LEAST_SCORE * hint
    scores = shares.prod(0) * np.where(splits.is_fractional, 1, tuning.SPATIAL)
    return np.where(splits.amounts[0] > 0, np.fmax(scores, 1e-300), 0)
