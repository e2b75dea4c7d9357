"""Share the effort of `solve` between the hybrid's search and the proof of its incumbent.

The proof begins at the search's first lull, so that good points come no later for it. Its share
grows while the search gains nothing, if the end of its tree is in sight.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.search import HybridSearch
from jaxminlp._methods.search import (
    Allowance,
    Divided,
    Handover,
    Part,
    Progress,
    Setting,
    from_arrays,
    gap_between,
    to_arrays,
)

if TYPE_CHECKING:
    from jaxminlp._methods.hybrid.prover import Prover

_PREFIX = "proof."


@dataclasses.dataclass
class _Accounts:
    credit: float = 0.0  # the work that the proof may do before the search's next turn
    counted: float = 0.0  # the search's work that has earned its credit
    bound: float = -np.inf  # the search's own
    has_begun: bool = False
    has_stalled: bool = False  # which is reported once the proof has had its chance


class ProvingSearch(Divided):
    """Implements `Search`. Of several islands, the last one proves."""

    def __init__(self, setting: Setting, lanes: int | None, convex: bool) -> None:
        self._setting, self._search = setting, HybridSearch(setting, lanes, convex)
        self._prover: Prover | None = None
        self._accounts = _Accounts()
        if setting.islands > 1:  # all parts of a divided tree must certify their bounds, or none
            self._search.detect_convexity()

    def advance(self, allowance: Allowance) -> Progress:
        search, accounts = self._search, self._accounts
        if search.is_between_turns:
            if not accounts.has_begun and self._is_time_to_begin():
                self._begin()
                return self._reported(search.progress())
            if self._is_proofs_turn():
                return self._reported(self._prove())
        if prover := self._prover:
            evaluations = allowance.evaluations - prover.evaluations
            allowance = allowance._replace(
                evaluations=evaluations, work=allowance.work - prover.work
            )
        progress = search.advance(allowance)
        accounts.has_stalled |= progress.stalled
        if search.is_between_turns:
            accounts.credit += self._share() * (progress.work - accounts.counted)
            accounts.counted = progress.work
            if (x := search.snap_to_kinks()) is not None:
                improvements = [*progress.improvements, (x, progress.evaluations)]
                progress = progress._replace(improvements=improvements)
        return self._reported(progress)

    def _is_time_to_begin(self) -> bool:
        structure, (work, idle, patience) = self._search.structure, self._search.effort()
        if self._accounts.has_stalled or structure is None:
            return True
        if structure.is_piecewise:
            return work >= tuning.PROOF_DELAY
        least = max(tuning.PROOF_DELAY, tuning.PROOF_DELAY_PER_TERM * structure.size)
        is_lull = idle >= tuning.PROOF_LULL * patience
        return work >= least + (0 if is_lull else tuning.LONGEST_DELAY)

    def _begin(self) -> None:
        self._accounts.has_begun, self._accounts.credit = True, tuning.FIRST_CREDIT
        self._search.detect_convexity()
        self._prover = self._new_prover()

    def _new_prover(self) -> "Prover | None":
        search, setting = self._search, self._setting
        if search.structure is None or setting.island < setting.islands - 1:
            return None
        with setting.clock.compiling(), np.errstate(all="ignore"):
            from jaxminlp._methods.hybrid.prover import Prover

            return Prover(setting, search.analysis.lifted)

    def _can_prove(self) -> bool:
        if self._prover is None or self._search.structure is None:
            return False
        return self._prover.has_work(self._search.incumbent) and not self._is_closed(self._bound())

    def _remaining_work(self) -> float:
        assert self._prover is not None
        with np.errstate(all="ignore"):
            return self._prover.remaining_work(self._search.incumbent)

    def _share(self) -> float:
        """The proof's work for each unit of the search's."""
        if not self._can_prove():
            return 0.0
        if self._search.awaits_enumeration:
            return tuning.LEAST_PROOF_SHARE
        _, idle, patience = self._search.effort()
        hope = min(tuning.FORESEEABLE_WORK / max(self._remaining_work(), 1), 1) ** 0.5
        stall = min(idle / min(patience, tuning.LONGEST_RAMP), 1) ** 2
        stall = max(stall, self._finds_points())
        share = tuning.LEAST_PROOF_SHARE + tuning.PROOF_SHARE * hope * stall
        return share * self._setting.islands

    def _finds_points(self) -> bool:
        """Local solves stick at the kinks of curves and sets, so at first the tree does better."""
        structure, prover = self._search.structure, self._prover
        return bool(
            structure and structure.is_piecewise and prover and prover.work < tuning.AWAITED_PROOF
        )

    def _is_proofs_turn(self) -> bool:
        if not self._can_prove():
            return False
        assert self._prover is not None
        if self._accounts.credit > 0:
            return True
        # A search that has stalled waits for a proof that is near.
        is_near = self._prover.work + self._remaining_work() < tuning.AWAITED_PROOF
        return self._accounts.has_stalled and (is_near or self._prover.work < tuning.LEAST_PROOF)

    def _prove(self) -> Progress:
        prover, search, layout = self._prover, self._search, self._setting.flat.layout
        assert prover is not None
        before = prover.work
        with np.errstate(all="ignore"):
            points, starts = (layout.to_index(part.T).T for part in prover.step(search.incumbent))
        if self._accounts.credit > 0:
            self._accounts.credit -= prover.work - before
        search.suggest(self._setting.flat.project(starts[: tuning.PROOF_STARTS]))
        better = [x for x in points if search.offer(x)]
        progress = search.progress()
        return progress._replace(improvements=[(x, progress.evaluations) for x in better[-1:]])

    def _bound(self) -> float:
        bound, search = self._accounts.bound, self._search
        if self._prover is not None and search.structure is not None:
            bound = max(bound, self._prover.bound(search.incumbent))
        return bound

    def _is_closed(self, bound: float) -> bool:
        search = self._search
        gap = gap_between(search.incumbent, bound, self._setting.scales.least_size)
        return bound == np.inf or gap <= self._setting.gap

    def _reported(self, progress: Progress) -> Progress:
        """The search's progress, with the counts and the verdict of both."""
        accounts, search, prover = self._accounts, self._search, self._prover
        evaluations, work = (prover.evaluations, prover.work) if prover else (0.0, 0.0)
        accounts.bound = max(accounts.bound, progress.bound)
        if self._is_closed(bound := self._bound()):
            wants_more = self._setting.wants_optima and bound < np.inf
            is_done = search.is_between_turns and search.is_polished and not wants_more
            exhausted = progress.exhausted or is_done
        else:  # a convex tree ends at a gap of its own, which may be wider than the one asked for
            exhausted = progress.exhausted and accounts.has_begun and not self._can_prove()
            accounts.has_stalled |= progress.exhausted
        stalled = accounts.has_stalled and accounts.has_begun and search.is_between_turns
        if stalled := stalled and not self._is_proofs_turn():
            accounts.has_stalled = False
        return progress._replace(
            evaluations=progress.evaluations + evaluations,
            improvements=[(x, count + evaluations) for x, count in progress.improvements],
            work=progress.work + work,
            bound=bound,
            exhausted=exhausted,
            stalled=stalled,
        )

    def adopt(self, points: np.ndarray) -> None:
        self._search.adopt(points)

    def give(self) -> Part | None:
        return self._search.give()

    def take(self, handover: Handover) -> None:
        self._search.take(handover)

    def unreported_optima(self) -> Sequence[np.ndarray]:
        return ()

    def stop(self) -> None:
        self._search.stop()

    def snapshot(self) -> dict[str, np.ndarray]:
        own = to_arrays(vars(self._accounts), "accounts") | (
            self._prover.snapshot() if self._prover else {}
        )
        return self._search.snapshot() | {_PREFIX + name: array for name, array in own.items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        own = {k.removeprefix(_PREFIX): a for k, a in arrays.items() if k.startswith(_PREFIX)}
        like = {name: np.array(value) for name, value in vars(_Accounts()).items()}
        accounts = _Accounts(**{k: a.item() for k, a in from_arrays(like, own, "accounts").items()})
        if prover := self._new_prover() if "work" in own else None:
            with self._setting.clock.compiling(), np.errstate(all="ignore"):
                prover.restore(own)
        self._search.restore(arrays)
        self._accounts, self._prover = accounts, prover
