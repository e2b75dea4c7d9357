"""Find the choices that discrete variables decide, and write their conditions as polynomials.

The polynomials are in *atoms*, which are 0 or 1. A binary is one, and its fractions then relax the
choice. So is a comparison of other discrete variables, such as ``n > 0``, or of params. That stays
a step.
"""

import functools
import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxminlp._expr.domain import Domain
from jaxminlp._expr.graph import ONE, STEPS, Graph, Op
from jaxminlp._expr.implications import Literal

_MOST_ATOMS = 4  # of one polynomial, whose node is tried at all their values
_LARGEST = 1e30  # stands in for an infinite or NaN param, since zero times that must be zero
_LARGEST_CONSTANT = 1e8  # as a branch; a sum with a larger one loses half the digits of the other


class Condition(NamedTuple):
    """Two polynomials, of which one is 1 and the other 0 at every whole point."""

    on: int
    off: int
    literal: Literal | None  # if it is one atom, or its opposite

    @property
    def opposite(self) -> "Condition":
        return Condition(self.off, self.on, self.literal and (self.literal[0], 1 - self.literal[1]))


class Params:
    """The nodes that depend on the params alone."""

    def __init__(self, graph: Graph, domain: Domain, data: Collection[int]) -> None:
        self._graph, self._domain, self._data = graph, domain, set(data)
        self._is_fixed: dict[int, bool] = {ONE: True}
        self._finite: dict[int, int] = {}

    def __contains__(self, root: int) -> bool:
        """Constants count too."""
        graph, is_fixed = self._graph, self._is_fixed
        for node in graph.below([root], is_fixed):
            is_variable = graph.op[node] is Op.INPUT and node not in self._data
            is_fixed[node] = not is_variable and all(is_fixed[a] for a in graph.operands(node))
        return is_fixed[root]

    def finite(self, root: int) -> int:
        """With each largest part that depends on params alone kept within `_LARGEST`."""
        graph, new = self._graph, self._finite
        if not self._data:
            return root
        for node in graph.below([root], new):
            if node not in self:
                operands = {
                    a: self._capped(a) if a in self else new[a] for a in graph.operands(node)
                }
                new[node] = graph.rebuilt(node, operands)
                if graph.op[node] is Op.DIVIDE and (divisor := graph.args[node][1]) in self:
                    inverse = self._capped(graph.apply(Op.DIVIDE, ONE, divisor))
                    new[node] = graph.times(operands[graph.args[node][0]], inverse)
        return self._capped(root) if root in self else new[root]

    def _capped(self, node: int) -> int:
        graph, new = self._graph, self._finite
        if node not in new and node not in graph.values:
            capped = graph.minimum([node, graph.constant(_LARGEST)], undefined=_LARGEST)
            new[node] = bounded = graph.maximum([capped, graph.constant(-_LARGEST)])
            new[bounded] = bounded
            self._domain.assume(bounded, (-math.inf, math.inf))
        return new.get(node, node)


class Logic:
    """Of some ``nodes``, in ascending order.

    Attributes:
        polynomials: for the nodes that have a step, and are to be replaced.
        choices: for a SELECT, its condition and its two branches.
        atoms: those of the polynomials.
    """

    def __init__(
        self,
        graph: Graph,
        nodes: Sequence[int],
        binaries: Collection[int],
        discrete: Collection[int],
        params: Params,
        indices: Collection[int],
    ) -> None:
        self._graph, self._binaries, self._params = graph, binaries, params
        self._in_atoms: dict[int, int] = {}  # other forms of nodes, to be tried in their place
        self.polynomials: dict[int, int] = {}
        self.choices: dict[int, tuple[Condition, int, int]] = {}
        self.atoms: set[int] = set()
        self._conditions: dict[int, Condition] = {}
        self._supports: dict[int, frozenset[int]] = {}  # for the functions of a few atoms
        after_step, of_reals = set[int](), set[int]()
        for node in nodes:
            op = graph.op[node]
            operands = [a for a in graph.operands(node) if a not in graph.values]
            is_real = op is Op.INPUT and node not in discrete and node not in params
            if is_real or not of_reals.isdisjoint(operands):
                of_reals.add(node)
            elif support := self._support(node, operands):
                self._supports[node] = support
                if op in STEPS or not after_step.isdisjoint(operands):
                    after_step.add(node)
                    if self._is_relaxed(node):
                        self._interpolate(node)
            if op is not Op.SELECT or node in self.polynomials:
                continue
            condition, *branches = graph.args[node]
            is_suited = node in of_reals and condition in self._supports and condition not in params
            is_suited &= not any(index in indices for index in graph.operands(condition))
            is_suited &= not any(abs(graph.values.get(a, 0)) > _LARGEST_CONSTANT for a in branches)
            if is_suited and condition not in self.polynomials:
                self._interpolate(condition)
            if condition in self._conditions and (is_suited or self._is_relaxed(condition)):
                self.choices[node] = self._conditions[condition], branches[0], branches[1]

    @property
    def switches(self) -> set[int]:
        """The binaries among the atoms."""
        return self.atoms.intersection(self._binaries)

    def _is_relaxed(self, node: int) -> bool:
        return all(atom in self._binaries for atom in self._supports[node])

    def _support(self, node: int, operands: list[int]) -> frozenset[int] | None:
        parts = [self._supports.get(a) for a in operands]
        atoms = frozenset().union(*filter(None, parts))
        if all(parts) and 0 < len(atoms) <= _MOST_ATOMS:
            return atoms
        if self._graph.op[node] is Op.LESS:
            return (self._split(node) if self._binaries else None) or frozenset([node])
        return frozenset([node]) if node in self._binaries else None

    def _split(self, comparison: int) -> frozenset[int] | None:
        """One such as ``on * p > 0.5`` is a choice between two comparisons of the params."""
        graph = self._graph
        inputs = (node for node in graph.below([comparison]) if graph.op[node] is Op.INPUT)
        variables = list(itertools.islice((a for a in inputs if a not in self._params), 2))
        if len(variables) != 1 or (binary := variables[0]) not in self._binaries:
            return None
        sides = [graph.substituted([comparison], {binary: end})[0] for end in (ONE, graph.zero)]
        self._in_atoms[comparison] = graph.select(binary, *sides)
        return frozenset([binary, *(side for side in sides if side not in graph.values)])

    def _interpolate(self, node: int) -> None:
        graph, atoms = self._graph, sorted(self._supports[node])
        (form,) = graph.substituted([node], self._in_atoms)
        table = np.empty((2,) * len(atoms))
        for point in np.ndindex(table.shape):
            values = dict(zip(atoms, map(graph.constant, point), strict=True))
            table[point] = graph.values.get(graph.substituted([form], values)[0], math.nan)
        if (on := _polynomial(graph, table, atoms)) is None:
            return
        self.polynomials[node] = on
        self.atoms.update(atoms)
        if set(table.flat) == {0, 1} and (off := _polynomial(graph, 1 - table, atoms)):
            literal = (on, 1.0) if on in atoms else (off, 0.0) if off in atoms else None
            self._conditions[node] = Condition(on, off, literal)


def _polynomial(graph: Graph, table: np.ndarray, atoms: list[int]) -> int | None:
    """The one of the first degree in each atom that takes some values; None if it would round.

    Another value could fall on the other side of a later step.
    """
    weights = table
    with np.errstate(all="ignore"):
        for axis in range(table.ndim):
            weights = np.diff(weights, axis=axis, prepend=0)
        again = functools.reduce(np.cumsum, range(table.ndim), weights)
    if not (np.isfinite(weights).all() and np.array_equal(again, table)):
        return None
    products = (
        functools.reduce(graph.times, itertools.compress(atoms, point), ONE)
        for point in np.ndindex(table.shape)
    )
    terms = zip(weights.ravel().tolist(), products, itertools.repeat(ONE))
    return graph.dot(term for term in terms if term[0])
