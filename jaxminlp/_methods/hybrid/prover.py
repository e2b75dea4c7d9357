"""The spatial tree as the hybrid runs it: when it starts again, what it proves, and its outlook."""

import numpy as np

from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.search import Setting
from jaxminlp._relaxation.model import LiftedModel
from jaxminlp._relaxation.rounding import Array
from jaxminlp._tree.spatial.tree import Candidates, SpatialTree

_COUNTS = ("work", "evaluations", "_earlier_bound", "_first_cutoff", "_is_widened")


class Prover:
    """With an incumbent it bounds the points that meet the rows exactly, as local solves do.

    Without one, or if the rows leave no such point, it widens them by their tolerances.
    """

    def __init__(self, setting: Setting, model: LiftedModel) -> None:
        self._setting, self._least_size = setting, float(setting.scales.least_size)
        self._model = model
        self._tree: SpatialTree | None = None
        self.work = self.evaluations = 0.0
        self._earlier_bound, self._first_cutoff, self._is_widened = -np.inf, np.inf, False
        self._trail: list[tuple[float, ...]] = []  # the present tree's work, bound and open share

    def has_work(self, incumbent: float) -> bool:
        tree = self._tree
        return tree is None or not tree.is_finished or self._pays_to_restart(self.cutoff(incumbent))

    def cutoff(self, incumbent: float) -> float:
        """Inside the gap, so that a finished tree is a proof."""
        gap = tuning.CUTOFF_IN_GAP * self._setting.gap * max(abs(incumbent), self._least_size)
        return incumbent - gap if abs(incumbent) < np.inf else incumbent

    def bound(self, incumbent: float) -> float:
        """``incumbent`` is the objective of the best feasible point, of those that it gave too."""
        bound = max(self._earlier_bound, -np.inf if self._tree is None else self._tree.bound)
        is_on_grid = self._model.grid.step and bound >= incumbent - 1e-11 * abs(incumbent)
        return incumbent if is_on_grid else min(bound, incumbent)

    def step(self, incumbent: float) -> Candidates:
        cutoff = self.cutoff(incumbent)
        if self._tree is None or self._pays_to_restart(cutoff):
            self._earlier_bound = self.bound(incumbent)
            self._start(cutoff, is_widened=cutoff == np.inf or not self._has_exact_points())
        tree = self._tree
        assert tree is not None
        work, solves = tree.bounder.work, tree.bounder.solves
        found = tree.step(cutoff)
        self.work += tree.bounder.work - work + tuning.CHECK_WORK * (1 + len(found.points))
        self.evaluations += max(tree.bounder.solves - solves, 1) + len(found.points)
        self._trail.append((tree.bounder.work, tree.bound, tree.open_share))
        return found

    def _has_exact_points(self) -> bool:
        """Rows that agree only within their tolerances would leave nothing to bound."""
        root = SpatialTree(self._model, self._model.rows_for_proof(), np.inf).root
        return not root.is_empty()

    def _start(self, cutoff: float, is_widened: bool) -> None:
        model = self._model.plain if is_widened else self._model
        rows = model.rows_for_proof(widened=is_widened)
        self._tree, self._trail = SpatialTree(model, rows, cutoff), []
        self._first_cutoff, self._is_widened = cutoff, is_widened

    def _pays_to_restart(self, cutoff: float) -> bool:
        """A lower cutoff gives the root tighter bounds, and so tighter envelopes."""
        assert self._tree is not None
        if self._first_cutoff == np.inf:
            return cutoff < np.inf
        return self._tree.pays_to_restart(cutoff)

    def remaining_work(self, incumbent: float) -> float:
        """A guess, between that from the tree's shape, which is hopeful, and that from the gap."""
        if self._tree is None or self._tree.is_finished or not self._tree.has_branched:
            return 0.0
        works, bounds, shares = np.array(self._trail).T
        half = np.searchsorted(works, works[-1] / 2, side="right") - 1
        by_share = (works[-1] - works[half]) * shares[-1] / (shares[half] - shares[-1])
        # Each doubling of the work closes about as much of the gap as the last.
        doublings = (self.cutoff(incumbent) - bounds[-1]) / (bounds[-1] - bounds[half])
        by_gap = works[-1] * np.fmin(np.exp2(doublings) - 1, tuning.MOST_GROWTH)
        return float(np.fmin(np.sqrt(abs(by_share) * by_gap), by_gap))

    def snapshot(self) -> dict[str, Array]:
        arrays = {name: np.array(getattr(self, name)) for name in _COUNTS}
        if self._tree is not None:
            arrays |= self._tree.snapshot() | {"trail": np.array(self._trail)}
        return arrays

    def restore(self, arrays: dict[str, Array]) -> None:
        vars(self).update({name: arrays[name].item() for name in _COUNTS})
        if "trail" in arrays:
            self._start(self._first_cutoff, self._is_widened)
            assert self._tree is not None
            self._tree.restore(arrays)
            self._trail = list(map(tuple, arrays["trail"].tolist()))
