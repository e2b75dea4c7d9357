"""The hybrid as a pure function: each round runs every stage that the model calls for.

`solve` chooses between stages as it goes, but under ``vmap`` a choice would run them all anyway.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import models
from jaxminlp._methods.hybrid.enumeration import Enumeration
from jaxminlp._methods.hybrid.population import Population
from jaxminlp._methods.hybrid.stage import Known, Stage
from jaxminlp._methods.hybrid.tree.stage import ITERATIONS, Tree
from jaxminlp._methods.hybrid.walk import Walk
from jaxminlp._methods.record import Report
from jaxminlp._model.arrays import Array, select, unshared
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import better
from jaxminlp._presolve.model import Analysis, analyse
from jaxminlp._presolve.space import Space
from jaxminlp._tree.propagation import presolve

_MAX_ENUMERATED = 2**15


class RoundState(NamedTuple):
    lower: Array  # as presolved
    upper: Array
    known: Known
    stages: tuple[Any, ...]


class Schedule:
    """The stages and sizes for one model, from its declared bounds and structure alone."""

    def __init__(self, flat: Flat, lanes: int | None) -> None:
        self._analysis = analysis = analyse(flat, by_class=False)
        layout = flat.layout
        declared = Space(
            layout.lower[:, None], layout.upper[:, None], layout.discrete[:, None], *[None] * 8
        )
        count = models.enumeration_size(analysis, declared)
        # Scenarios are many and small, so a small model gets few lanes of its own.
        self._lanes = lanes or int(np.clip(2 ** np.ceil(np.log2(flat.size)), 4, 64))
        if count <= _MAX_ENUMERATED:
            self._lanes = lanes or int(min(count, 256))
            self._stages: list[Stage] = [Enumeration(self._lanes)]
            self.budget = count
            return
        lanes, choices = self._lanes, int(layout.discrete.sum())
        is_discrete = bool(np.all(layout.discrete | analysis.follows))
        effort = 32 if is_discrete or not len(analysis.sides.row) or not analysis.structure else 2
        tree = Tree(lanes, slots=lanes * max(8, choices // 2), is_static=True)
        self._stages = [tree, Walk(lanes, moves=2 * effort), Population(lanes, generations=effort)]
        rounds = 12 + 3 * choices + flat.size
        self.budget = float(rounds * lanes * (ITERATIONS - 1 + 3 * effort))

    def _models(self, flat: Flat, space: Space) -> list[Any]:
        analysis = self._analysis
        built = [
            models.tree_model(analysis, flat, space, 0.75)
            if isinstance(stage, Tree)
            else models.search_model(analysis, flat, space, stage)
            for stage in self._stages
        ]
        return _on_device(built)

    def start(self, flat: Flat, starts: Array) -> RoundState:
        analysis: Analysis = self._analysis
        space = analysis.space(flat)
        lower, upper, _ = presolve(*_on_device((space, analysis.propagator(flat))))
        space = space._replace(lower=lower, upper=upper)
        seeds = models.seeds_of(jnp.asarray(starts), analysis.n, self._lanes)
        best = jnp.where(jnp.isnan(starts[0]), flat.centre(), starts[0])
        known = models.known_at(best, flat.score(best), seeds)
        pairs = zip(self._stages, self._models(flat, space), strict=True)
        states = tuple(stage.start(model, known) for stage, model in pairs)
        return RoundState(space.lower, space.upper, known, states)

    def advance(self, flat: Flat, state: RoundState, key: Array) -> tuple[RoundState, Report]:
        space = self._analysis.space(flat)._replace(lower=state.lower, upper=state.upper)
        known, states, evaluations = state.known, [], 0
        for i, model in enumerate(self._models(flat, space)):
            stage = self._stages[i]
            inner, findings = stage.step(model, state.stages[i], known, draws.derive(key, i))
            x, score = findings.best()
            x, score = select(better(score, known.score), (x, score), (known.best, known.score))
            seeds = findings.x if isinstance(stage, Population) else known.seeds
            known = known._replace(best=x, score=score, seeds=seeds)
            states.append(inner)
            evaluations += findings.evaluations
        # The user's function has the last word, since a tape rounds differently.
        x = flat.project(known.best[: flat.size])
        finished = findings.finished if isinstance(stage, Enumeration) else False
        report = Report(x, flat.score(x), evaluations, finished)
        return state._replace(known=known, stages=tuple(states)), report


def _on_device(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(unshared(leaf)), tree)
