"""`Episode`: one attempt to find a better point, with the local solves that all its kinds share."""

import numpy as np

from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.elite import Point
from jaxminlp._heuristics.model import Box, HostModel
from jaxminlp._nlp.sparse.interior import local_solve
from jaxminlp._nlp.sparse.reduced import LocalSolution, Nlp, Steps
from jaxminlp._relaxation.ordered_sets import OrderedSets
from jaxminlp._relaxation.rounding import Array

_FIXED, _LEAST_SIZE = 1e-9, 1e-3  # of its size: a column that propagation leaves so narrow is fixed


class Episode:
    """It looks for points below ``cutoff``, which falls as it finds them.

    Attributes:
        known: the points that have been completed, in this episode or before; the latest last.
        guide: a point inside the bounds, towards which a start may be moved.
        relaxed: its first solution of a relaxation.
    """

    def __init__(self, model: HostModel, rng: np.random.Generator, known: list[Array]) -> None:
        self.model, self.rng, self.known, self.cutoff = model, rng, list(known), np.inf
        self.found: list[Point] = []
        self.guide: Array | None = None
        self.relaxed: Array | None = None

    @property
    def best(self) -> Point | None:
        return min(self.found, key=lambda point: point.rank, default=None)

    def within(self, box: Box) -> Nlp:
        """Real bounds that propagation has only narrowed are left out: they would be degenerate."""
        model, (lower, upper) = self.model, (end[: self.model.n] for end in box)
        nlp, is_discrete = model.nlp, model.lifted.domains.is_discrete[: model.n]
        nearer = np.where(abs(lower) < abs(upper), lower, upper).clip(nlp.lower, nlp.upper)
        is_fixed = upper - lower < _FIXED * np.maximum(abs(nearer), _LEAST_SIZE)
        return nlp._replace(
            lower=np.where(is_fixed, nearer, np.where(is_discrete, lower, nlp.lower)),
            upper=np.where(is_fixed, nearer, np.where(is_discrete, upper, nlp.upper)),
        )

    def relax(
        self, box: Box, start: Array, attempts: int = tuning.ATTEMPTS
    ) -> Steps[LocalSolution]:
        model = self.model
        start = start.clip(box.lower[: model.n], box.upper[: model.n])
        solution = yield from local_solve(
            self.within(box), start, model.effort, tuning.COARSE, attempts
        )
        if self.relaxed is None and solution.is_feasible:
            self.relaxed = solution.x
        return solution

    def complete(self, start: Array) -> Steps[Point]:
        """Round a point, and solve for its real columns."""
        model, x = self.model, self.model.rounded(start)
        box = model.box.fixed(model.discrete, x[model.discrete])
        for sets in (group for group in model.relaxation.terms if isinstance(group, OrderedSets)):
            sets.confine(box.lower[:, None], box.upper[:, None], x[:, None])
        tight = model.tightened(box) if len(model.reals) else None
        # Where no point is feasible, the nearest is worth a solve only while none is known.
        is_doomed = tight is None and (
            self.cutoff < np.inf or self.rng.random() > tuning.DOOMED_SOLVES
        )
        if is_doomed or not len(model.reals):
            solution = model.nlp.at(x)
        else:
            if self.guide is not None and not model.is_convex:  # at a vertex many slopes vanish
                x = x + self.rng.choice(tuning.GUIDANCE) * (self.guide - x)
            x, nlp = x.clip(*(end[: model.n] for end in tight or box)), self.within(tight or box)
            solution = yield from local_solve(nlp, x, model.effort, tuning.FINE, tuning.ATTEMPTS)
        self.found.append(point := Point.of(solution))
        self.known.append(point.x)
        if not point.violation:
            self.cutoff = min(self.cutoff, model.cutoff_below(point.fun))
        yield
        return point
