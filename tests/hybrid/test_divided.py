"""A tree or an enumeration that islands divide proves what an undivided one would."""

import itertools
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._driver import islands
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.policy import StageName
from jaxminlp._methods.hybrid.search import HybridSearch
from tests.driver.toys import cut_short

GRID = np.array(list(itertools.product(range(-2, 3), repeat=7)), float)
GIVE = HybridSearch.give


@pytest.fixture
def verdicts(monkeypatch, any_devices):
    """Those of each exchange."""
    seen, balance = [], islands.balance
    monkeypatch.setattr(islands, "balance", lambda *args: seen.append(balance(*args)) or seen[-1])
    return seen


def lattice_params(seed, reach=None):
    """A long, thin valley between the lattice's points, so that the tree is large."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(7, 7)))[0] * np.geomspace(1, 100, 7)[None]
    reach = random.choice([0.3, 1e3]) if reach is None else reach
    return {"basis": basis.T, "centre": random.uniform(-1, 1, 7), "reach": reach}


def distance(n, p):
    return (((n - p["centre"]) @ p["basis"].T) ** 2).sum(-1)


LATTICE = jm.Problem(
    lambda v, p: distance(v["n"], p) + jnp.sum((v["x"] - v["n"][:2]) ** 2),
    {"n": jm.Integer(-2, 2, shape=7), "x": jm.Real(-9, 9, shape=2)},
    inequalities=lambda v, p: distance(v["n"], p) - p["reach"],
    params=lattice_params(0),
)
CONVEX = jm.Hybrid(convex=True, lanes=4)


def least_distances(p):
    distances = np.sort(distance(GRID, p))
    return [*distances[distances <= p["reach"]][:3], np.inf]


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.integers(2, 3), st.sampled_from([None, 1e9]))
def test_a_divided_tree_agrees_with_brute_force(verdicts, seed, count, time_limit):
    p = lattice_params(seed)
    verdicts.clear()
    result = jm.solve(LATTICE.with_params(p), CONVEX, devices=count, time_limit=time_limit)
    least = least_distances(p)[0]
    assert result.status == ("optimal" if least < np.inf else "infeasible")
    assert all(verdict.bound <= least + 1e-9 for verdict in verdicts)
    assert result.bound == pytest.approx(least, rel=1e-5)


def test_nodes_change_hands_and_a_resumed_tree_is_the_same_tree(verdicts, tmp_path):
    def solve(**options):
        problem = LATTICE.with_params(p)
        return jm.solve(problem, CONVEX, devices=3, solutions=3, max_evaluations=1e9, **options)

    p = lattice_params(1, reach=1e3)
    whole = solve()
    assert all(any(len(v.handovers[i].nodes) for v in verdicts) for i in (1, 2))
    assert [s.fun for s in whole.solutions] == pytest.approx(least_distances(p)[:3], rel=1e-6)
    cut_short(solve, whole.evaluations / 2, checkpoint=tmp_path / "run")
    resumed = solve(checkpoint=tmp_path / "run")
    assert (whole.status, resumed.status) == ("optimal", "optimal")
    assert (resumed.evaluations, resumed.bound) == (whole.evaluations, whole.bound)
    np.testing.assert_array_equal(resumed.history[1:], whole.history[1:])


def test_an_island_that_cannot_trust_its_tapes_voids_the_proof_of_all(verdicts, monkeypatch):
    def give(search):
        search._state = search._state._replace(mismatches=np.float64(search._setting.island))
        return GIVE(search)

    monkeypatch.setattr(HybridSearch, "give", give)
    monkeypatch.setattr(HybridSearch, "structure", None)  # or the spatial tree would prove it
    problem = LATTICE.with_params(lattice_params(1, reach=1e3))
    result = jm.solve(problem, CONVEX, devices=2, max_evaluations=20_000)
    assert (result.status, result.bound) == ("feasible", -np.inf)
    assert any(verdict.handovers[0].is_new_tree for verdict in verdicts)
    assert 20_000 <= result.evaluations < 21_000


def noise(xp, n, p):
    return xp.sin(xp.sum(n * p["weights"], -1) ** 2)


NOISE = jm.Problem(
    lambda n, p: noise(jnp, n, p),
    jm.Integer(0, 6, shape=3),
    inequalities=lambda n, p: jnp.cos(n @ p["weights"]) - p["limit"],
    params={"weights": np.ones(3), "limit": 0.0},
)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(2, 3), st.sampled_from([None, 1e9]))
def test_a_divided_enumeration_tries_each_point_once(verdicts, monkeypatch, seed, count, limit):
    monkeypatch.setattr(tuning, "QUICK_ENUMERATION", 0)
    monkeypatch.setattr(tuning, "ENUMERATION_SHARE", 1e9)
    monkeypatch.setattr(tuning, "SHARES_IF_DISCRETE", (0.0, 0.0, 1.0, 0.0))  # less to translate
    random = np.random.default_rng(seed)
    p = {"weights": random.normal(size=3), "limit": random.choice([-0.99999, 0])}
    points = np.array(list(itertools.product(range(7), repeat=3)))
    values = noise(np, points[np.cos(points @ p["weights"]) <= p["limit"] + 1e-6], p)
    with mock.patch.object(HybridSearch, "give", autospec=True, side_effect=GIVE) as give:
        result = jm.solve(NOISE.with_params(p), devices=count, solutions=5, time_limit=limit)
    assert result.status == ("optimal" if len(values) else "infeasible")
    assert [s.fun for s in result.solutions] == pytest.approx(np.sort(values)[:5])
    searches = {call.args[0] for call in give.call_args_list}
    batches = [search._state.policy.steps[StageName.ENUMERATION] for search in searches]
    assert sum(batches) == -(-len(points) // 32) and np.ptp(batches) <= 1
    assert result.bound == pytest.approx(np.min(values, initial=np.inf))
