"""What the host keeps between turns, and its check of the points that stages claim.

A tape may disagree with the user's function: it drops ``0 * NaN``, for one. A point on which they
disagree is never adopted, voids any proof, and if it keeps happening the tapes are given up.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._methods.hybrid import policy as policies
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.policy import Policy, StageName
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.hybrid.turn import Order
from jaxminlp._methods.search import Allowance, Setting
from jaxminlp._methods.steps import Record
from jaxminlp._model.ranking import Score, better
from jaxminlp._presolve.space import Space, padded


class HostState(NamedTuple):
    best: Record
    seeds: np.ndarray
    policy: Policy
    mismatches: np.ndarray  # between the tapes and the user's function
    gross_mismatches: np.ndarray  # too large to be rounding
    checked_fun: Any  # of the incumbent by the user's function; infinite unless feasible
    changed_at: Any  # the tree's steps when the incumbent last changed

    def offered(
        self, setting: Setting, x: np.ndarray, claimed: Score | None
    ) -> tuple["HostState", bool]:
        """With the point as its incumbent if it is truly better; and whether it was."""
        state, flat = self, setting.flat
        checked = setting.check(x[: flat.size])
        true, closeness = checked.score, math.sqrt(np.finfo(flat.dtype).eps)
        claimed, noise = claimed or true, closeness * float(setting.scales.objective)
        agrees = math.isclose(true.fun, claimed.fun, rel_tol=closeness, abs_tol=noise)
        agrees &= math.isclose(true.excess, claimed.excess, rel_tol=1e-3, abs_tol=1)
        if agrees and true.feasible == claimed.feasible:
            # The tape's own value is kept, or it would find the same point better again.
            true = claimed
        elif claimed.feasible:
            gross = self.gross_mismatches + (true.excess > tuning.GROSS_MISMATCH)
            state = self._replace(mismatches=self.mismatches + 1, gross_mismatches=gross)
        if not better(true, self.best.score):
            return state, False
        x = padded(checked.x.astype(flat.dtype), len(self.best.x))
        return state._replace(
            best=self.best._replace(x=x, score=Score(*map(flat.dtype.type, true))),
            checked_fun=np.float64(checked.fun if true.feasible else np.inf),
            changed_at=np.float64(self.policy.steps[StageName.TREE]),
        ), True

    def with_gain(self, space: Space, cutoff: float) -> "HostState":
        """Enter one that came from outside: at once, since the next chunk ends by the clock."""
        policy, stage = self.policy, self.policy.stage
        record = policies.record_for(policy, stage, self.best._replace(finished=np.False_))
        policy = policies.after_steps(policy, stage, space, record, np.float64(cutoff))
        return self._replace(policy=policy)

    def order(self, name: StageName, key: np.ndarray, steps: float, allowance: Allowance) -> Order:
        """For a stage to go on with its turn."""
        policy, number = self.policy, self.best.x.dtype.type
        best = policies.record_for(policy, name, self.best)
        # Rounding must not let the device pass a step at which the host would stop.
        allowed = (1 - tuning.WORK_ROUNDING) * allowance.work - (policy.total - best.work)
        # In float32 a short turn may round to nothing, yet each must take a step.
        work, evaluations = (
            max(number(limit), np.nextafter(number(spent), number(np.inf)))
            for limit, spent in [
                (min(policy.turn_end, allowed), best.work),
                (allowance.evaluations, best.evaluations),
            ]
        )
        shared = Shared(best._replace(work=number(best.work)), self.seeds, number(allowance.cutoff))
        return Order(
            shared, key + np.uint32(name), work, np.uint32(best.steps + steps), evaluations
        )
