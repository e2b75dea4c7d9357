"""Which stage works next, and when the search has stalled.

These are pure functions of arrays, so `solve` calls them with NumPy and `run` traces them. Work
is estimated, never timed, so a run repeats exactly.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.steps import Record
from jaxminlp._model.arrays import Array, namespace, select
from jaxminlp._model.ranking import Score
from jaxminlp._presolve.space import Space


class StageName(IntEnum):
    ENUMERATION = 0
    TREE = 1
    TABU = 2
    POPULATION = 3
    HEURISTICS = 4  # on the host, and so in `solve` alone


_STAGES = np.arange(len(StageName), dtype=np.int32)


class Traits(NamedTuple):
    """What is known of a model before the search."""

    convex: bool
    is_rugged: bool  # it has no rows, or no graph
    real_share: float  # of the genes that can move
    free_columns: int
    enumeration_work: float  # infinite if that would prove nothing
    breeds: bool = False  # the population stage does
    heuristics_share: float = 0.0
    heuristics_wait: float = 0.0  # the total work before their first turn
    lanes_wait: float = 0.0  # and before that of any other stage

    @property
    def is_for_points(self) -> bool:
        """Whether the stages without derivatives do much of the work."""
        return self.is_rugged or self.real_share == 0


class Policy(NamedTuple):
    """The first seven have an entry for each stage."""

    prior: Array  # the share that the model's traits suggest; zero for a stage that is not used
    opens_at: Array  # the total work that it waits for
    steps: Array
    spent: Array
    gained_at: Array  # the total work at the stage's last gain
    saw_feasible: Array
    has_finished: Array  # it has been through its whole tree, or all the points
    stage: Array  # whose turn it is
    turn_end: Array  # the amount of its own work at which that ends
    stalled_at: Array
    last_gain: Score
    last_cutoff: Array  # for further optima, at that gain

    @property
    def total(self) -> Array:
        return self.spent.sum()

    @property
    def is_between_turns(self) -> Array:
        return self.spent[self.stage] >= self.turn_end


def prior_of(traits: Traits) -> np.ndarray:
    return np.append(_prior_of_lanes(traits), traits.heuristics_share)


def _prior_of_lanes(traits: Traits) -> np.ndarray:
    if traits.enumeration_work <= tuning.QUICK_ENUMERATION:
        return np.array(tuning.ONLY_ENUMERATION)
    if traits.convex:
        return np.array(tuning.SHARES_IF_CONVEX)
    if traits.real_share == 0:
        enumerates = (_STAGES[:-1] == StageName.ENUMERATION) * tuning.ENUMERATION_SHARE
        is_worthwhile = traits.enumeration_work <= tuning.LONGEST_ENUMERATION
        return np.array(tuning.SHARES_IF_DISCRETE) + enumerates * is_worthwhile
    if traits.is_rugged:
        return np.array(tuning.SHARES_IF_BRED if traits.breeds else tuning.SHARES_IF_RUGGED)
    is_nearly_discrete = traits.real_share < tuning.FEW_REALS
    return np.array(
        tuning.SHARES_IF_NEARLY_DISCRETE if is_nearly_discrete else tuning.SHARES_OTHERWISE
    )


def first_policy(traits: Traits, dtype: np.dtype) -> Policy:
    prior, zero, never = prior_of(traits).astype(dtype), dtype.type(0), dtype.type(np.inf)
    zeros, first = np.zeros_like(prior), np.int32(0)
    counts, no = np.zeros(len(prior), np.uint32), zeros > 0
    waits = np.where(_STAGES == StageName.HEURISTICS, traits.heuristics_wait, traits.lanes_wait)
    opens_at, unranked = waits.astype(dtype), Score(never, never)
    return Policy(prior, opens_at, counts, zeros, zeros, no, no, first, zero, zero, unranked, never)


def with_turn(policy: Policy, longest: float) -> Policy:
    """Unless a turn goes on, give one to the stage that is furthest behind its share.

    A stage gets more if it gained lately, and less if it alone cannot even be feasible.
    """
    xp = namespace(policy.spent)
    recency = policy.gained_at / xp.maximum(policy.total, 1)
    shares = policy.prior * (1 + tuning.RECENT_GAIN_BONUS * recency)
    shares *= policy.total >= policy.opens_at
    is_outclassed = ~policy.saw_feasible & policy.saw_feasible.any()
    shares = xp.where(is_outclassed, tuning.NEVER_FEASIBLE_SHARE * shares, shares)
    stage = xp.argmax(shares / (policy.spent + tuning.HEAD_START)).astype(np.int32)
    length = xp.minimum(xp.maximum(tuning.TURN_SHARE * policy.total, tuning.SHORTEST_TURN), longest)
    turn_end = policy.spent[stage] + length * shares[stage] / shares.max()
    return policy._replace(
        stage=xp.where(policy.is_between_turns, stage, policy.stage),
        turn_end=xp.where(policy.is_between_turns, turn_end, policy.turn_end),
    )


def record_for(policy: Policy, stage: Array, best: Record) -> Record:
    """The incumbent, with the counts of one stage."""
    steps, work, saw = (part[stage] for part in (policy.steps, policy.spent, policy.saw_feasible))
    return best._replace(steps=steps, work=work, saw_feasible=saw)


def after_steps(policy: Policy, stage: Array, space: Space, best: Record, cutoff: Array) -> Policy:
    """Enter a stage's counts, and a gain if the incumbent or the cutoff is well better."""
    xp, is_own = namespace(policy.spent, best.work), stage == _STAGES
    spent = xp.where(is_own, best.work, policy.spent)
    new, old = best.score, policy.last_gain
    is_lower = (cutoff > -np.inf) & (cutoff + _least_gain(space, new) < policy.last_cutoff)
    gains = is_gain(space, new, old) | (new.feasible & is_lower)
    return policy._replace(
        steps=xp.where(is_own, best.steps, policy.steps),
        spent=spent,
        gained_at=xp.where(is_own & gains, spent.sum(), policy.gained_at),
        saw_feasible=xp.where(is_own, best.saw_feasible, policy.saw_feasible),
        has_finished=policy.has_finished | (is_own & best.finished),
        last_gain=select(gains, new, old),
        last_cutoff=xp.where(gains, cutoff, policy.last_cutoff),
    )


def is_gain(space: Space, new: Score, old: Score) -> Array:
    """Whether an incumbent is better by enough to start the wait again."""
    has_improved = ~old.feasible | (new.fun + _least_gain(space, new) < old.fun)
    is_nearer = new.excess < tuning.INFEASIBLE_GAIN * old.excess
    return namespace(*new, *old).where(new.feasible, has_improved, is_nearer)


def _least_gain(space: Space, score: Score) -> Array:
    is_finite = score.feasible & (score.fun > -np.inf)
    return tuning.GAIN * space.size_of(namespace(*score).where(is_finite, score.fun, 0))


def without_enumeration(policy: Policy) -> Policy:
    """For when an enumeration has ended, yet proves nothing."""
    prior = np.append(tuning.SHARES_IF_DISCRETE, policy.prior[StageName.HEURISTICS])
    return policy._replace(prior=prior, turn_end=0 * policy.turn_end)


def without(policy: Policy, stage: StageName) -> Policy:
    """For a stage that cannot work on the model, or has nothing left to find."""
    prior = np.where(stage == _STAGES, 0, policy.prior)
    return policy._replace(prior=prior, opens_at=0 * prior, turn_end=0 * policy.turn_end)


def is_settled(policy: Policy, traits: Traits) -> Array:
    """The earlier stall of `run`: a lull, once the tree has been searched through."""
    is_lull = policy.gained_at.max() <= (1 - tuning.RUN_LULL) * policy.total
    is_searched = policy.has_finished[StageName.TREE] & policy.last_gain.feasible
    return is_lull & is_searched & (not traits.is_for_points)


def patience_of(policy: Policy, traits: Traits) -> Array:
    """The work without a gain that makes a stall."""
    xp = namespace(policy.spent)
    step_work = policy.spent / xp.maximum(policy.steps, 1).astype(policy.spent.dtype)
    least = tuning.PATIENCE + tuning.PATIENCE_PER_COLUMN * min(
        traits.free_columns, tuning.MOST_PATIENT_COLUMNS
    )
    least += tuning.PATIENT_STEPS * step_work.sum()
    wait = least + tuning.WAIT_PER_WORK * policy.gained_at.max()
    return xp.minimum(wait, tuning.MOST_PATIENCES * least)


def check_stall(policy: Policy, traits: Traits) -> tuple[Policy, Array]:
    """Whether the search has now stalled; if so, the wait begins again.

    While an enumeration promises a proof soon, a lull only gives it a larger share.
    """
    xp, last_gain, wait = (
        namespace(policy.spent),
        policy.gained_at.max(),
        patience_of(policy, traits),
    )
    awaits_proof = (policy.prior[StageName.ENUMERATION] > 0) & (policy.total < tuning.LONGEST_WAIT)
    awaits_proof &= traits.enumeration_work <= tuning.AWAITED_ENUMERATION
    is_unfinished = ~policy.last_gain.feasible | traits.convex
    wait *= xp.where(
        awaits_proof, tuning.LULL, xp.where(is_unfinished, tuning.UNFINISHED_PATIENCES, 1)
    )
    idle = policy.total - xp.maximum(last_gain, policy.stalled_at)
    is_over = policy.is_between_turns & (idle >= wait)
    hurries = is_over & awaits_proof & (_STAGES == StageName.ENUMERATION)
    policy = policy._replace(
        prior=xp.where(hurries, tuning.HURRIED_ENUMERATION * policy.prior, policy.prior),
        stalled_at=xp.where(is_over, policy.total, policy.stalled_at),
    )
    # The lanes of a large model get their turn before it gives up. Few columns are their strength.
    is_narrow = traits.free_columns < tuning.LEADING_COLUMNS
    latest = np.inf if is_narrow else tuning.EARLY_OPENING * policy.total
    opens = is_over & (policy.total < policy.opens_at) & (policy.opens_at < latest)
    opens &= _STAGES != StageName.HEURISTICS
    policy = policy._replace(opens_at=xp.where(opens, 0, policy.opens_at))
    return policy, is_over & ~awaits_proof & ~opens.any()
