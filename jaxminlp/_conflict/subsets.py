"""A problem's rows without its objective: any subset as a problem, and the points that meet one."""

import dataclasses
import sys
from itertools import compress
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.checker import SolutionChecker
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.layout import Layout
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.rows import Between
from jaxminlp._model.tracing import Model, Output
from jaxminlp._presolve.structure import structure_of


class _VectorLayout(Layout):
    """Its functions receive the natural vector, which a jaxpr takes."""

    def unflatten(self, x: Array, *, int_categories: bool = True) -> Array:
        return x


class Subsets:
    """A subset is a mask of the user's rows. A *witness* of one is a point that meets them all.

    Attributes:
        owners: for each flat row, the user's row that it is a part of.
    """

    def __init__(self, problem: Problem, tolerance: Any) -> None:
        if not isinstance(problem, Problem):
            flatten(problem)  # which says so
        graph = problem._model.expressions
        self._model = dataclasses.replace(
            problem._model,
            objective=lambda *_: 1.0,
            sense="min",
            traces={},
            expressions=graph and graph.without_objective(range(len(graph.rows))),
        )
        rows_alone = Problem.tree_unflatten(self._model, problem.tree_flatten()[0])
        self.flat = _traced(rows_alone, tolerance)
        self.size, self.owners = self.flat.trace.rows.shown, self.flat.trace.rows.owners
        self._check = SolutionChecker(self.flat, Clock())
        self._layout = _VectorLayout(problem.variables)
        self.points: list[np.ndarray] = []
        self.violated: list[np.ndarray] = []
        self.add(self.flat.centre())

    def add(self, x: np.ndarray) -> None:
        """Check a point in index coordinates with the user's functions, and remember it."""
        point = self._check(x)
        is_missed = ~(self.flat.margins(point.rows) <= self.flat.tolerance)
        violated = np.isin(np.arange(self.size), self.owners[is_missed])
        if not self.points or np.all((np.array(self.violated) & ~violated).any(1)):
            self.points.append(point.x)
            self.violated.append(violated)

    def closest(self, subset: np.ndarray) -> int:
        """The known point that misses the fewest of its rows."""
        return int(np.argmin((np.array(self.violated) & subset).sum(1)))

    def has_witness(self, subset: np.ndarray) -> bool:
        return not (self.violated[self.closest(subset)] & subset).any()

    def point(self, index: int) -> Any:
        return self.flat.decode(self.points[index].copy())

    def problem(self, subset: np.ndarray) -> Problem:
        """Other rows are gone, and not just free, since one that is NaN would still be violated."""
        flat, trace, rows = self.flat, self.flat.trace, np.flatnonzero(subset[self.owners])
        if graph := self._model.expressions:
            graph = graph.without_objective(rows.tolist())

        def inequalities(x: Array) -> Between:
            if graph:
                values = graph.rows_at(x)
            else:
                outputs = jax.core.eval_jaxpr(trace.jaxpr, [], *trace.constants, x, *flat.data)
                values = outputs[Output.ROWS][rows]
            return Between(
                flat.row_lower[rows], values, flat.row_upper[rows], trace.rows.has_relative
            )

        model = Model(
            lambda _: 1.0,
            inequalities,
            None,
            None,
            self._model.variables,
            self._layout,
            "min",
            None,
        )
        model.expressions = graph
        # A column that no row reads would multiply what an enumeration or a tree has to try.
        structure, start = structure_of(flat), self.points[self.closest(subset)]
        is_kept = subset[self.owners[structure.sides.row]]
        is_read = structure.mask_of(compress(structure.plain[1:], is_kept))
        for span in flat.layout.permutations.spans:
            is_read[span] = is_read[span].any()
        bounds = (np.where(is_read, bound, start) for bound in (flat.lower, flat.upper))
        return Problem.tree_unflatten(model, (None, *bounds))


def _traced(problem: Problem, tolerance: Any) -> Flat:
    if "jaxminlp._model.black_box" not in sys.modules:  # so nobody has made one
        return flatten(problem, tolerance)
    from jaxminlp._methods.black_box.first_calls import traced
    from jaxminlp._model.black_box import calls_in

    flat = traced(problem, tolerance, [])
    if flat is None or calls_in(flat.trace):
        raise ValueError(
            "The constraints or `shared` call a jm.black_box, but jm.find_conflict solves them "
            "many times. Leave out the rows that need it, or read the violated rows of jm.solve."
        )
    return flat
