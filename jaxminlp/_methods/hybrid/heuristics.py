"""The heuristics as a stage of `solve`, whose step is one episode.

An episode is counted, and its points are adopted, only when it has ended. So one that a limit cuts
off is taken again after resuming, to the same effect. Its points are reported at once all the same.
"""

import time
from typing import NamedTuple

import numpy as np

from jaxminlp._heuristics.model import HostModel
from jaxminlp._heuristics.search import NeighbourhoodSearch
from jaxminlp._methods.search import Setting
from jaxminlp._nlp.sparse.reduced import Effort, Steps
from jaxminlp._relaxation.analysis import Analysis


class Outcome(NamedTuple):
    """Points are in index coordinates."""

    points: list[np.ndarray]  # the episode's best so far, if that is news or the episode has ended
    effort: Effort | None = None  # of an episode that has ended
    optima: tuple[np.ndarray, ...] = ()


class Heuristics:
    def __init__(self, setting: Setting, analysis: Analysis) -> None:
        self._flat = flat = setting.flat
        self._model = HostModel(analysis, float(setting.scales.least_size), setting.clock)
        given = setting.starts[~np.isnan(setting.starts).all(1)]
        starts = flat.layout.to_natural(np.where(given == given, given, setting.best).T).T
        self.search = NeighbourhoodSearch(self._model, setting.seed, starts)
        self._steps: Steps[None] | None = None
        self._seen = 0  # of the episode's points

    def advance(self, incumbent: np.ndarray, seconds: float) -> Outcome:
        """Until the episode ends or finds a point, or the time is up."""
        search, layout, end = self.search, self._flat.layout, time.perf_counter() + seconds
        if self._steps is None:
            self._model.effort, self._seen = Effort(), 0
            self._steps = search.episode(layout.to_natural(incumbent))
        for _ in self._steps:
            if len(search.found) > self._seen:
                self._seen = len(search.found)
                return Outcome(self._best())
            if time.perf_counter() >= end:
                return Outcome([])
        self._steps = None
        optima = tuple(layout.to_index(point.x) for point in search.found if not point.violation)
        return Outcome(self._best(), self._model.effort, optima)

    def _best(self) -> list[np.ndarray]:
        ranked = sorted(self.search.found, key=lambda point: point.rank)
        return [self._flat.layout.to_index(point.x) for point in ranked[:1]]

    def stop(self) -> None:
        """Give up the episode, and with it any solve that HiGHS is in."""
        self._steps = None
        self._model.milps.stop()
