"""From a problem to the flat form and the starts of a run, learning what black boxes return."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxminlp._model.black_box import BlackBox, UnknownReturnsError
from jaxminlp._model.flat import Flat
from jaxminlp._model.logbook import key_of
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.rehearsal import Rehearsal, rehearse
from jaxminlp._model.starts import completed, starts_of

_REHEARSALS = 100  # points at which a black box may fail before it has ever answered


def traced(problem: Problem, tolerance: Any, saved: Sequence[tuple[str, Any]]) -> Flat | None:
    """The flat form; None if a black box must first be called to see what it returns.

    Args:
        problem: the model.
        tolerance: as `solve` takes it.
        saved: what black boxes returned in an earlier run, by name and in order of use.
    """
    unused = list(saved)
    while isinstance(found := _flat_or_box(problem, tolerance), BlackBox):
        names = [name for name, _ in unused]
        if names.count(found.name) == 1:
            found.learn(unused.pop(names.index(found.name))[1])
        elif found is problem._model.objective:
            found.learn(0.0)
        else:
            return None
    return found


def _flat_or_box(problem: Problem, tolerance: Any) -> Flat | BlackBox:
    try:
        return flatten(problem, tolerance)
    except TypeError as error:
        if isinstance(error.__cause__, UnknownReturnsError):
            return error.__cause__.box
        raise


def given_starts(flat: Flat, x0: Any) -> np.ndarray:
    """(k, n) different starts, NaN where a variable is not given; one of all NaN if none is."""
    starts = starts_of(flat, x0)
    given = [start for start in starts if not np.isnan(start).all()] or [starts[0]]
    return np.array(list({key_of(completed(flat, start)): start for start in given}.values()))


def rehearsed(problem: Problem, x0: Any, seed: int, budget: float) -> list[Rehearsal]:
    """Run the model at its starts, then at random points, until its black boxes all answer."""
    bare = Problem(lambda _: 0.0, problem.variables)
    domain = flatten(Problem.tree_unflatten(bare._model, (None, problem._lower, problem._upper)))
    lower, upper = domain.finite_box(10.0)
    half = domain.discrete / 2
    drawn = np.random.default_rng(seed).uniform(
        lower - half, upper + half, (_REHEARSALS, len(half))
    )
    points = [*completed(domain, given_starts(domain, x0)), *domain.project(drawn)]
    different = list({key_of(x): x for x in points}.values())
    return rehearse(problem._model, problem.params, different[: int(min(budget, _REHEARSALS))])
