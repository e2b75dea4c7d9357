"""From a problem to the judge and the starts of a run, learning what its black boxes return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxminlp._driver.interrupts import Interrupts
from jaxminlp._driver.judge import Judge
from jaxminlp._driver.plan import Plan
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.black_box import BlackBox, UnknownReturnsError, calls_in
from jaxminlp._model.flat import Flat
from jaxminlp._model.logbook import Logbook, key_of
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.rehearsal import Rehearsal, rehearse
from jaxminlp._model.starts import completed, starts_of

_REHEARSALS = 100  # points at which a black box may fail before it has ever answered


@dataclass(frozen=True)
class Opening:
    problem: Problem
    x0: Any
    tolerance: Any
    plan: Plan
    max_evaluations: float | None
    clock: Clock

    def judge_and_starts(
        self, known: Sequence[tuple[str, Any]], interrupts: Interrupts
    ) -> tuple[Judge, np.ndarray]:
        """The judge, and (k, n) different starts that are NaN where a variable is not given.

        Args:
            known: what black boxes returned in an earlier part of the run, by signature.
            interrupts: told not to wait for a black box, whose calls may take hours.
        """
        with self.clock.compiling():
            flat = self._traced(known)
        if flat is not None and not calls_in(flat.trace):
            self.plan.method._check(flat)
            return Judge(flat, self.clock), self._starts(flat)
        budget = self.plan.black_box_budget(self.max_evaluations)
        interrupts.is_urgent = lambda: True
        rehearsals = self._rehearsed(budget) if flat is None else []
        flat = flatten(self.problem, self.tolerance)
        logbook = Logbook(flat, self.clock, rehearsals)
        interrupts.is_urgent = lambda: logbook.is_waiting
        starts = self._starts(flat)
        return Judge(flat, self.clock, logbook), starts[: int(min(budget, len(starts)))]

    def _traced(self, known: Sequence[tuple[str, Any]]) -> Flat | None:
        """The flat form; None if a black box must first be called to see what it returns."""
        while isinstance(found := self._flat_or_unknown_box(), BlackBox):
            alike = [returns for signature, returns in known if signature == found.signature]
            if len(alike) == 1:
                found.learn(alike[0])
            elif found is self.problem._model.objective:
                found.learn(0.0)
            else:
                return None
        return found

    def _flat_or_unknown_box(self) -> Flat | BlackBox:
        try:
            return flatten(self.problem, self.tolerance)
        except TypeError as error:
            if isinstance(error.__cause__, UnknownReturnsError):
                return error.__cause__.box
            raise

    def _starts(self, flat: Flat) -> np.ndarray:
        starts = starts_of(flat, self.x0)
        given = [start for start in starts if not np.isnan(start).all()] or [starts[0]]
        return np.array(list({key_of(completed(flat, start)): start for start in given}.values()))

    def _rehearsed(self, budget: float) -> list[Rehearsal]:
        """Run the model at its starts, then at random points, until its black boxes all answer."""
        problem = self.problem
        bare = Problem(lambda _: 0.0, problem.variables)._model
        domain = flatten(Problem.tree_unflatten(bare, (None, problem._lower, problem._upper)))
        (lower, upper), half = domain.finite_box(10.0), domain.discrete / 2
        rng = np.random.default_rng(self.plan.seed)
        drawn = rng.uniform(lower - half, upper + half, (_REHEARSALS, domain.size))
        points = [*completed(domain, self._starts(domain)), *domain.project(drawn)]
        different = list({key_of(x): x for x in points}.values())
        return rehearse(problem._model, problem.params, different[: int(min(budget, _REHEARSALS))])
