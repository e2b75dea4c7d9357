"""Give ``where(on, a, b)`` a relaxation to guide a tree, if discrete variables decide it.

The *plain* form is ``on * a + (1 - on) * b``, which agrees wherever the binaries are whole. The
*tight* form is what a modeller would write by hand: a row with a `where` becomes a big-M row for
each branch, and a product is left out if the other rows settle its factor. It has the same feasible
points, and the same objective at those; but a point that uses a tolerance may miss it by more.
"""

import functools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxminlp._expr.branches import Branch
from jaxminlp._expr.domain import Domain
from jaxminlp._expr.graph import ONE, STEPS, Graph, Op
from jaxminlp._expr.implications import Implications, Row, Sums
from jaxminlp._expr.logic import Condition, Logic, Params

_MOST_CASES = 8  # of a row with nested choices
_ALWAYS = None


class Model(NamedTuple):
    """The nodes of a model, and what is declared of its inputs."""

    values: list[int]  # the objective, and any others that are no rows
    residuals: list[int]
    is_equality: Sequence[bool]
    variables: list[int]
    discrete: Collection[int]  # of those, the ones whose conditions are to be rewritten
    integers: Collection[int]
    indices: Collection[int]  # of look-ups
    data: Collection[int]
    domain: Domain


class Side(NamedTuple):
    """One row of the tight form, and the plain form of all that it is a part of."""

    residual: int  # its place among those of the model
    sign: float
    is_equality: bool
    plain: int
    tight: int


class Relaxed(NamedTuple):
    plain: list[int]  # the values
    tight: list[int]
    sides: list[Side]
    switches: set[int]  # the binaries that were relaxed
    complements: list[int]  # to be kept apart, since M - M * on would round where on is 1


def with_relaxed_switches(
    graph: Graph, model: Model, binaries: Collection[int], dtype: np.dtype
) -> Relaxed:
    """The two forms, in which some of the ``binaries`` may take fractions.

    One that would still decide another step or choice may not, nor one whose relaxation would lose
    half the digits of a sum.
    """
    nodes = graph.below([*model.values, *model.residuals]) if model.discrete else []
    has_steps = any(graph.op[node] in STEPS for node in nodes)
    params = Params(graph, model.domain, model.data)
    logic = Logic(graph, nodes * has_steps, binaries, model.discrete, params, model.indices)
    if not logic.polynomials:
        pairs = enumerate(zip(model.residuals, model.is_equality, strict=True))
        sides = [Side(i, 1.0, is_equality, node, node) for i, (node, is_equality) in pairs]
        return Relaxed(model.values, model.values, sides, set(), [])
    found, switches = _Switches(graph, model, nodes, params, logic), logic.switches
    plain = [*(found.plain[node] for node in model.values), *found.plain_residuals]
    nodes = graph.below(plain)
    deciding = [node for node in nodes if graph.op[node] in STEPS]
    deciding += [graph.args[node][0] for node in nodes if graph.op[node] is Op.SELECT]
    unfit = switches.intersection(graph.below(deciding))
    if unfit := unfit or _cancelling(graph, plain, switches, np.finfo(dtype).eps ** -0.5):
        return with_relaxed_switches(graph, model, switches - unfit, dtype)
    return found.tightened()


def _cancelling(graph: Graph, roots: Sequence[int], switches: set[int], most: float) -> set[int]:
    """Those in a sum such as ``x + 1e20 - 1e20 * on``, which has lost its ``x``."""
    found: set[int] = set()
    for node in graph.below(graph.flattened(roots)) if switches else ():
        if graph.op[node] is Op.DOT:
            own = {a: scale for scale, a, b in graph.args[node] if b == ONE and a in switches}
            sizes = [graph.number[node], *own.values()]
            if min(sizes) < -most and max(sizes) > most:
                found.update(a for a, scale in own.items() if abs(scale) > most)
    return found


class _Case(NamedTuple):
    """What a residual is under some condition."""

    condition: Condition | None
    node: int  # as the user wrote it


class _Switches:
    def __init__(
        self, graph: Graph, model: Model, nodes: list[int], params: Params, logic: Logic
    ) -> None:
        self._graph, self._model, self._nodes, self._params = graph, model, nodes, params
        self._logic, self._polynomials, self._sums = logic, logic.polynomials, Sums(graph)
        self._branch = functools.partial(Branch, graph, model.domain, params, self._sums)
        self._cases = list(map(self._cases_of, model.residuals, model.is_equality))
        self.plain = self._relaxed(None)
        self.plain_residuals = list(map(self._plain_residual, model.residuals, self._cases))

    def _is_of_variables(self, node: int) -> bool:
        """Whether it is a choice whose tight form may rest on other rows."""
        choice = self._logic.choices.get(node)
        return choice is not None and not all(branch in self._params for branch in choice[1:])

    def _relaxed(self, implications: Implications | None) -> dict[int, int]:
        graph, new = self._graph, dict[int, int]()
        for node in self._nodes:
            new[node] = (
                self._polynomials[node] if node in self._polynomials else graph.rebuilt(node, new)
            )
            if (choice := self._logic.choices.get(node)) is not None:
                pairs = zip((choice[0], choice[0].opposite), choice[1:], strict=True)
                branches = [self._branch(implications, on, new[branch]) for on, branch in pairs]
                if all(branch.is_defined for branch in branches):
                    new[node] = graph.total(branch.masked() for branch in branches)
        return new

    def _cases_of(self, residual: int, is_equality: bool) -> list[_Case]:
        """Without those that always hold. A sum of several choices is left whole."""
        graph, cases, pending = self._graph, list[_Case](), [_Case(_ALWAYS, residual)]
        for _ in range(2 * _MOST_CASES):
            if not pending:
                return cases
            outer, node = case = pending.pop()
            terms, offset = self._sums.of(node)
            choices = [a for _, a, b in terms if b == ONE and self._is_of_variables(a)]
            if len(choices) == 1 and (choice := self._logic.choices.get(choices[0])):
                for inner, branch in zip((choice[0], choice[0].opposite), choice[1:], strict=True):
                    own = [
                        (s, branch if (a, b) == (choices[0], ONE) else a, b) for s, a, b in terms
                    ]
                    pending.append(_Case(self._both(outer, inner), graph.dot(own, offset)))
            elif outer is _ALWAYS or self._needed_signs(node, is_equality):
                cases.append(case)
        return [_Case(_ALWAYS, residual)]

    def _both(self, outer: Condition | None, inner: Condition) -> Condition:
        if outer is None or outer == inner:
            return inner
        on = self._graph.times(outer.on, inner.on)
        return Condition(on, self._graph.affine(on, -1.0, 1.0), None)

    def _needed_signs(self, node: int, is_equality: bool) -> list[float]:
        """The sides of a residual that the declared bounds do not imply."""
        value = self._graph.values.get(node, math.nan)
        low, high = self._model.domain.of(node) or (value, value)
        return [1.0] * (not high <= 0) + [-1.0] * (is_equality and not low >= 0)

    def _branches(
        self, cases: list[_Case], new: dict[int, int], implications: Implications | None
    ) -> list[Branch] | None:
        """None for a row that is not split into cases."""
        branches = []
        for condition, node in cases:
            if condition is None:
                return None
            (own,) = self._graph.substituted([node], new)
            branches.append(self._branch(implications, condition, own))
        return branches if all(branch.is_defined for branch in branches) else None

    def _plain_residual(self, residual: int, cases: list[_Case]) -> int:
        if (branches := self._branches(cases, self.plain, None)) is None:
            return self.plain[residual]
        return self._graph.total(branch.masked() for branch in branches)

    def _known_rows(self) -> Iterator[Row]:
        """Those that the tight form keeps as they are, wherever they bind."""
        graph, model, rests_on_rows = self._graph, self._model, set[int]()
        for node in graph.below(case.node for cases in self._cases for case in cases):
            if self._is_of_variables(node) or not rests_on_rows.isdisjoint(graph.operands(node)):
                rests_on_rows.add(node)
        for cases, is_equality in zip(self._cases, model.is_equality, strict=True):
            for condition, node in cases:
                if node not in rests_on_rows and (condition is None or condition.literal):
                    (plain,) = graph.substituted([node], self.plain)
                    yield Row(self._sums.of(plain), is_equality, condition and condition.literal)

    def tightened(self) -> Relaxed:
        graph, model, logic = self._graph, self._model, self._logic
        new, implications = self.plain, None
        if any(map(self._is_of_variables, self._nodes)):
            known = model.domain, model.variables, model.integers, list(self._known_rows())
            new = self._relaxed(implications := Implications(graph, *known, logic.atoms))
        sides = []
        for i, (cases, is_equality) in enumerate(zip(self._cases, model.is_equality, strict=True)):
            plain = self.plain_residuals[i]
            if (branches := self._branches(cases, new, implications)) is None:
                sides.append(Side(i, 1.0, is_equality, plain, new[model.residuals[i]]))
            for case, branch in zip(cases, branches or (), strict=False):
                signs = self._needed_signs(case.node, is_equality)
                if len(signs) == 2 and branch.is_settled:
                    sides.append(Side(i, 1.0, True, plain, branch.big_m(1.0, is_inequality=False)))
                else:
                    sides += [
                        Side(i, s, False, graph.affine(plain, s), branch.big_m(s)) for s in signs
                    ]
        values = ([form[node] for node in model.values] for form in (self.plain, new))
        ends = [end for c, _, _ in logic.choices.values() for end in c[:2]] if implications else []
        return Relaxed(next(values), next(values), sides, logic.switches, ends)
