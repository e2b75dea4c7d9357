"""When a run stops, and how much its next chunk may spend."""

from typing import NamedTuple

import numpy as np

from jaxminlp._driver.ledger import UNBOUNDED, Ledger
from jaxminlp._driver.result import Stop
from jaxminlp._methods.search import Allowance

_CHUNK_SECONDS = 0.2


class Limits(NamedTuple):
    """As the user gave them; they count the whole run, across resumptions."""

    seconds: float | None
    evaluations: float | None
    target: float | None  # in the user's sense

    def reasons(self, ledger: Ledger) -> dict[Stop, bool]:
        """Whether each reason to stop holds, in the order in which they are reported."""
        on_target = self.target is not None and ledger.reaches(ledger.flat.trace.sign * self.target)
        # The order in which islands report depends on the clock, so a run that must be
        # repeatable ends only where they have all caught up.
        in_step = ledger.in_step
        return {
            Stop.TARGET: on_target and (in_step or self.evaluations is None),
            Stop.EXHAUSTED: in_step and (ledger.exhausted or ledger.reaches(UNBOUNDED)),
            Stop.EVALUATION_LIMIT: in_step and ledger.evaluations >= _or_inf(self.evaluations),
            Stop.TIME_LIMIT: ledger.clock.search_seconds >= _or_inf(self.seconds),
            Stop.STALLED: ledger.stalled and self.seconds is None and self.evaluations is None,
        }

    def allowance(self, ledger: Ledger) -> Allowance:
        target = -np.inf if self.target is None else ledger.flat.trace.sign * self.target
        return Allowance(
            evaluations=_or_inf(self.evaluations) - ledger.origin.evaluations,
            target=max(target, UNBOUNDED),
            seconds=min(_CHUNK_SECONDS, (_or_inf(self.seconds) - ledger.clock.search_seconds) / 2),
            cutoff=ledger.gallery.cutoff,
        )

    def share_spent(self, ledger: Ledger) -> float | None:
        """How far the run is towards its nearer limit; None if it has no finite one."""
        spent = ledger.clock.search_seconds, ledger.evaluations
        pairs = zip(spent, (_or_inf(self.seconds), _or_inf(self.evaluations)), strict=True)
        return max((min(1, a / limit) for a, limit in pairs if 0 < limit < np.inf), default=None)


def _or_inf(limit: float | None) -> float:
    return np.inf if limit is None else limit
