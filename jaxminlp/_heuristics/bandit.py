"""`Bandit`: share work among rivals by what each has lately gained with it."""

from typing import NamedTuple

import numpy as np

from jaxminlp._heuristics import tuning
from jaxminlp._relaxation.rounding import Array


class Bandit(NamedTuple):
    """Both fade, and change in place."""

    work: Array
    rewards: Array

    def choice(self, priors: Array) -> int:
        """The arm that is furthest behind its share."""
        rates = self.rewards / (self.work + 1)
        shares = priors * (1 + tuning.REWARD_BONUS * rates / (rates.max() or 1))
        return int(np.argmax(shares / (self.work + 1)))

    def observe(self, arm: int, work: float, reward: float) -> None:
        for totals, new in zip(self, (work, reward), strict=True):
            totals *= tuning.FADING
            totals[arm] += new
