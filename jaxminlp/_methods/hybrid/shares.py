"""Share the work between stages, and decide when the search has stalled.

Work is estimated microseconds, never the clock, so a run repeats exactly.
"""

from dataclasses import dataclass, field

import numpy as np

_SHORTEST_TURN, _LONGEST_TURN = 1e3, 2e5


@dataclass
class Shares:
    """Arrays have an entry for each stage."""

    prior: np.ndarray  # what the model's structure suggests; zero for a stage that is not used
    patience: float  # the least work without a gain that counts as a stall
    spent: np.ndarray = field(init=False)
    gained_at: np.ndarray = field(init=False)  # the total work at the stage's last gain
    found_feasible: np.ndarray = field(init=False)
    clock: np.ndarray = field(init=False)  # the stage in turn, its turn's end, and the last stall

    def __post_init__(self) -> None:
        self.spent, self.gained_at, self.found_feasible = np.zeros((3, len(self.prior)))
        self.clock = np.array([-1.0, 0.0, 0.0])

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.spent, self.gained_at, self.found_feasible, self.clock]

    @property
    def total(self) -> float:
        return float(self.spent.sum())

    @property
    def is_between_turns(self) -> bool:
        return bool(self.clock[0] < 0 or self.spent[int(self.clock[0])] >= self.clock[1])

    def turn(self) -> tuple[int, float]:
        """The stage to run, and the amount of its own work at which its turn ends."""
        if self.is_between_turns:
            shares = self._shares()
            length = np.clip(self.total / 4, _SHORTEST_TURN, _LONGEST_TURN) * shares / shares.max()
            with np.errstate(divide="ignore", invalid="ignore"):
                stage = int(np.argmin(np.where(shares > 0, (self.spent + 5e3) / shares, np.inf)))
            self.clock[:2] = stage, self.spent[stage] + length[stage]
        return int(self.clock[0]), float(self.clock[1])

    def _shares(self) -> np.ndarray:
        """More for a stage that gained lately, and less for one that cannot even be feasible."""
        recency = self.gained_at / max(self.total, 1)
        is_outclassed = (self.found_feasible == 0) & self.found_feasible.any()
        return self.prior * (1 + 0.7 * recency) * np.where(is_outclassed, 0.25, 1)

    def stalls(self, factor: float) -> bool:
        """Whether the search has now stalled; if so, the wait begins again."""
        last_gain = float(self.gained_at.max())
        wait = factor * min(self.patience + 2 * last_gain, 8 * self.patience)
        if not self.is_between_turns or self.total - max(last_gain, self.clock[2]) < wait:
            return False
        self.clock[2] = self.total
        return True
