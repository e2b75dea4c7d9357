"""The sparse Jacobian and Hessian of a `SparseModel`, in the columns that are free.

Their patterns are found once. Then the gradients of all nodes follow level by level in forward
mode, and the Hessian is the sum of each node's bends, weighted by its adjoint.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxminlp._expr.graph import Unsupported
from jaxminlp._nlp.sparse.model import Partials, SparseModel

_MOST_PRODUCTS = 10_000_000  # in all gradients, or in the Hessian; about 0.5 GiB
_LEVEL_WORK, _PRODUCT_WORK = 12.0, 0.008  # estimated microseconds
_LONG_BEND, _MATRIX_SPEED = 256, 50  # products; and how much faster a matrix product makes them
SET_UP_PASSES = 8  # what finding the patterns costs


class _Level(NamedTuple):
    """Each product of a partial and of an operand's entry adds to one of the new ``entries``."""

    scales: np.ndarray
    factors: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    entries: slice


def _ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, k) with k below ``counts[i]``."""
    if counts.sum() > _MOST_PRODUCTS:
        raise Unsupported("its derivatives are too dense")
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


class _DenseBends:
    """Bends of long sums that share their columns, whose Hessian is one matrix product."""

    def __init__(
        self, bends: Partials, first: np.ndarray, count: np.ndarray, columns: np.ndarray
    ) -> None:
        self.bends, (nodes, places) = bends, np.unique(bends.operands, return_inverse=True)
        self._rows, ranks = _ranges(count[nodes])
        self._sides, self._sources = places.reshape(2, -1), first[nodes[self._rows]] + ranks
        self.columns, self._places = np.unique(columns[self._sources], return_inverse=True)
        self._shape = len(nodes), len(self.columns)
        self.products = len(self.columns) ** 2 * (1 + len(bends.nodes) / _MATRIX_SPEED)

    @functools.cached_property
    def upper(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.columns))

    def hessian(self, gradients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        slopes = np.zeros(self._shape)
        slopes[self._rows, self._places] = gradients[self._sources]
        half = (slopes[self._sides[0]].T * weights) @ slopes[self._sides[1]]
        return (half + np.tril(half, -1).T)[self.upper]


class Derivatives:
    """Columns are numbered among the ``free`` ones. Raises `Unsupported` if they are too dense.

    With the slots ``v`` of some point, a column times what is fixed at zero counts as fixed too.

    Attributes:
        rows, columns: where the entries of the roots' Jacobian lie, row by row.
        pairs: (2, k) where those of the Hessian do. A place may repeat, and stands for its
            transpose too, so a diagonal one counts twice.
        is_linear: a mask of the roots.
    """

    def __init__(self, model: SparseModel, free: np.ndarray, v: np.ndarray | None = None) -> None:
        self._model, self._n, n = model, len(free), max(len(free), 1)
        first, count = np.zeros((2, model.node_count), int)  # of each node's gradient entries
        first[free], count[free] = np.arange(len(free)), 1
        columns, self._size = np.arange(n), len(free)
        self._levels: list[_Level] = []
        for slopes in model.slopes:
            if v is not None:
                is_zero = (slopes.operands[0] < model.n) & (slopes.factors < model.node_count)
                is_zero[is_zero] = (count[factors := slopes.factors[is_zero]] == 0) & (
                    v[factors] == 0
                )
                slopes = slopes.only(~is_zero)
            owners, places = _ranges(count[slopes.operands[0]])
            sources = first[slopes.operands[0, owners]] + places
            keys, targets = np.unique(
                slopes.nodes[owners] * n + columns[sources], return_inverse=True
            )
            entries = slice(self._size, self._size + len(keys))
            if entries.stop > _MOST_PRODUCTS:
                raise Unsupported("its derivatives are too dense")
            if entries.stop > len(columns):
                columns = np.resize(columns, 2 * entries.stop)
            columns[entries], self._size = keys % n, entries.stop
            nodes, starts, counts = np.unique(keys // n, return_index=True, return_counts=True)
            first[nodes], count[nodes] = entries.start + starts, counts
            if len(keys):
                own = slopes.scales[owners], slopes.factors[owners]
                self._levels.append(_Level(*own, sources, targets, entries))

        self.rows, places = _ranges(count[model.roots])
        self._of_roots = first[model.roots[self.rows]] + places
        self.columns = columns[self._of_roots]

        all_bends = model.bends.only(count[model.bends.operands].all(0))
        sizes = count[all_bends.operands].prod(0)
        is_dense = sizes >= _LONG_BEND
        self._dense = _DenseBends(all_bends.only(is_dense), first, count, columns)
        if self._dense.products > min(sizes[is_dense].sum(), 2 * _MOST_PRODUCTS):
            is_dense[:] = False
            self._dense = _DenseBends(all_bends.only(is_dense), first, count, columns)
        self._bends = bends = all_bends.only(~is_dense)
        self._bend_of, places = _ranges(count[bends.operands].prod(0))
        operands = bends.operands[:, self._bend_of]
        self._bend_sources = first[operands] + np.divmod(places, count[operands[1]])
        low, high = np.sort(columns[self._bend_sources], 0)
        keys, self._pair_of = np.unique(low * n + high, return_inverse=True)
        self._sparse_pairs, dense_pairs = (
            len(keys),
            self._dense.columns[np.array(self._dense.upper)],
        )
        self.pairs = np.hstack([np.divmod(keys, n), dense_pairs])

        is_curved = ~model.is_sum & (count > 0)
        is_curved[: model.n], is_curved[all_bends.nodes] = False, True
        self._above_curves: list[Partials] = []
        for slopes in model.slopes:
            if len((above := slopes.only(is_curved[slopes.operands[0]])).nodes):
                is_curved[above.nodes] = True
                self._above_curves.append(above)
        self.is_linear = ~is_curved[model.roots]
        products = sum(len(level.sources) for level in self._levels) + 2 * len(self._bend_of)
        self.work = _LEVEL_WORK * (2 + len(self._levels)) + _PRODUCT_WORK * (
            products + self._dense.products
        )
        self._varies = count > 0
        if model.arrays:
            self._linearise_relaxed_operands(free[model.arrays.oracle.is_discrete[free]])
            self.work += model.arrays.oracle.derivatives_work(self._varies[model.arrays.operands])

    def _linearise_relaxed_operands(self, integers: np.ndarray) -> None:
        """Of array nodes, as Gauss-Newton does: the saddles of ``on * x`` would stall a solve."""
        assert self._model.arrays
        is_relaxed, is_result = np.zeros((2, self._model.node_count), bool)
        is_relaxed[integers] = is_result[self._model.arrays.results] = True
        for slopes in self._model.slopes:
            is_relaxed[slopes.nodes[is_relaxed[slopes.operands[0]]]] = True
        self._above_curves = [
            slopes.only(~(is_result[slopes.nodes] & is_relaxed[slopes.operands[0]]))
            for slopes in self._above_curves
        ]

    def gradients(self, v: np.ndarray) -> np.ndarray:
        """Of all nodes, from the slots `with_derivatives`."""
        found = np.ones(self._size)
        for scales, factors, sources, targets, entries in self._levels:
            found[entries] = np.bincount(targets, scales * v[factors] * found[sources])
        return found

    def jacobian(self, gradients: np.ndarray) -> np.ndarray:
        return gradients[self._of_roots]

    def hessian(self, v: np.ndarray, gradients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the weighted sum of the roots."""
        bends, adjoints = self._bends, np.bincount(self._model.roots, weights, len(v))
        for slopes in reversed(self._above_curves):
            handed = adjoints[slopes.nodes] * slopes.scales * v[slopes.factors]
            np.add.at(adjoints, slopes.operands[0], handed)
        if self._model.arrays:
            self._model.arrays.bend(v, adjoints, self._varies)
        each, dense = (
            adjoints[b.nodes] * b.scales * v[b.factors] for b in (bends, self._dense.bends)
        )
        left, right = gradients[self._bend_sources]
        found = np.bincount(self._pair_of, each[self._bend_of] * left * right, self._sparse_pairs)
        return np.append(found, self._dense.hessian(gradients, dense)) if len(dense) else found
