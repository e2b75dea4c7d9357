"""`Hybrid`, the default method."""

from dataclasses import dataclass
from typing import Any

from jaxminlp._methods.base import Method
from jaxminlp._methods.hybrid.schedule import RoundState, Schedule
from jaxminlp._methods.hybrid.search import HybridSearch
from jaxminlp._methods.record import Report
from jaxminlp._methods.search import Search, Setting
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._options import require_count


@dataclass(frozen=True, kw_only=True)
class Hybrid(Method):
    """Presolve, enumeration, a population, local solves, branch and bound, and tabu search.

    Args:
        convex: vouch that the relaxation is convex, so that a finished tree is a proof.
        lanes: how many nodes, walkers or families a batch holds. By default it suits the device
            in `solve`, and the problem's size in `run`.
    """

    convex: bool = False
    lanes: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.convex, bool):
            raise TypeError(f"convex is {self.convex!r}. Use True or False.")
        if self.lanes is not None:
            require_count("lanes", self.lanes, least=2)

    def _search(self, setting: Setting) -> Search:
        return HybridSearch(setting, self.lanes, self.convex)

    def _start(self, flat: Flat, key: Array, starts: Array) -> RoundState:
        return Schedule(flat, self.lanes).start(flat, starts)

    def _advance(self, flat: Flat, state: Any, key: Array) -> tuple[RoundState, Report]:
        return Schedule(flat, self.lanes).advance(flat, state, key)

    def _optima(self, flat: Flat, state: RoundState) -> Array:
        return state.known.best[None, : flat.size]

    def _default_budget(self, flat: Flat) -> float:
        return Schedule(flat, self.lanes).budget
