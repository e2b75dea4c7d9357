"""The sharing of work and the rule for stalling, on stages that are only numbers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxminlp._methods.hybrid import policy as policies
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.policy import StageName, Traits
from jaxminlp._methods.steps import record_at
from jaxminlp._model.ranking import Score
from jaxminlp._presolve.space import Space

pytestmark = pytest.mark.usefixtures("float64")
SPACE = Space(*[None] * len(Space._fields))._replace(least_size=np.float64(0.01))
RUGGED = Traits(convex=False, is_rugged=True, real_share=1, free_columns=4, enumeration_work=np.inf)


def turn(policy, traits, fun, saw_feasible=True):
    """One whole turn, after which the incumbent has the objective ``fun``."""
    policy = policies.with_turn(policy, tuning.LONGEST_TURN)
    best = record_at(np.zeros(1), Score(fun, 0.0))
    best = best._replace(steps=np.uint32(10**6), work=policy.turn_end, saw_feasible=saw_feasible)
    policy = policies.after_steps(policy, policy.stage, SPACE, best, np.float64(-np.inf))
    return policies.check_stall(policy, traits)


def search(traits, gains=lambda stage: False, is_feasible=lambda stage: True):
    policy, fun = policies.first_policy(traits, np.dtype(float)), 1.0
    for _ in range(500):
        stage = policies.with_turn(policy, tuning.LONGEST_TURN).stage
        fun -= gains(stage)
        policy, _ = turn(policy, traits, fun, is_feasible(stage))
    return policy.spent[: StageName.HEURISTICS] / policy.spent[StageName.TREE]


def test_work_is_shared_in_the_proportions_of_the_prior():
    assert_allclose(search(RUGGED), tuning.SHARES_IF_RUGGED, atol=0.01)


def test_a_stage_that_gains_gets_more_and_one_that_is_never_feasible_less():
    shares = search(RUGGED, lambda s: s == StageName.TABU, lambda s: s != StageName.POPULATION)
    factors = [1, 1, 1 + tuning.RECENT_GAIN_BONUS, tuning.NEVER_FEASIBLE_SHARE]
    assert_allclose(shares, np.multiply(tuning.SHARES_IF_RUGGED, factors), atol=0.02)


@pytest.mark.parametrize(("wait", "joins"), [(1e6, True), (np.inf, False)])
def test_lanes_that_wait_get_their_turn_before_the_search_stalls(wait, joins):
    traits = RUGGED._replace(heuristics_share=1.0, lanes_wait=wait, free_columns=30)
    policy, stalled = policies.first_policy(traits, np.dtype(float)), False
    while not stalled:
        policy, stalled = turn(policy, traits, 1.0)
        assert policy.total > 5e5 or policy.spent[StageName.HEURISTICS] == policy.total
    assert (policy.spent[StageName.TREE] > 0) == joins


def test_a_quick_enumeration_runs_alone():
    prior = policies.prior_of(RUGGED._replace(enumeration_work=1.0))
    assert np.flatnonzero(prior).tolist() == [StageName.ENUMERATION]


def work_until_stalled(traits, gains_until=0.0):
    policy, fun, stalled = policies.first_policy(traits, np.dtype(float)), 1.0, False
    while not stalled:
        fun -= policy.total < gains_until
        policy, stalled = turn(policy, traits, fun)
    return policy.total


def test_a_search_waits_longer_after_late_gains_and_for_a_proof():
    patience = tuning.PATIENCE + 4 * tuning.PATIENCE_PER_COLUMN
    assert patience <= work_until_stalled(RUGGED) <= 1.3 * patience
    assert work_until_stalled(RUGGED, gains_until=2 * patience) >= 7 * patience
    assert work_until_stalled(RUGGED._replace(convex=True)) >= 5 * patience
    finite = RUGGED._replace(real_share=0, enumeration_work=tuning.AWAITED_ENUMERATION)
    assert work_until_stalled(finite) >= tuning.LONGEST_WAIT


def test_the_host_and_a_traced_loop_take_the_same_turns():
    traced = jax.jit(lambda policy, fun: turn(policy, RUGGED, fun))
    on_host = on_device = policies.first_policy(RUGGED, np.dtype(float))
    for fun in np.repeat([3.0, 2.0, 1.0], 20):
        (on_host, stalled), (on_device, too) = turn(on_host, RUGGED, fun), traced(on_device, fun)
        assert (on_host.stage, stalled) == (on_device.stage, too)
    assert_allclose(on_host.spent, on_device.spent)
