"""Batches with a lane for each scenario, and `solve_many`, against brute force."""

import itertools
import os
import pickle
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxminlp as jm
from bench.accelerator.launches import per_step
from jaxminlp._driver.many.answers import Answers
from jaxminlp._driver.many.workers import LaneWorker, _found
from jaxminlp._methods.steps import record_at
from jaxminlp._model.ranking import Score

STANDING, CURVATURE, MOST = np.array([[3, 5, 1.5, 2], [0.2, 0.1, 0.9, 0.5], [6, 9, 3, 4]])
PLANTS = jm.Problem(
    lambda v, p: jnp.sum(p["rent"] * STANDING * v["on"] + CURVATURE * v["made"] ** 2),
    {"on": jm.Binary(shape=4), "made": jm.Real(0, MOST)},
    inequalities=lambda v, p: v["made"] - MOST * v["on"],
    equalities=lambda v, p: jnp.sum(v["made"]) - p["demand"],
    params={"rent": 1.0, "demand": 5.0},
)
CONVEX = jm.Hybrid(convex=True)


def scenarios(seed, count=40):
    random = np.random.default_rng(seed)
    return {"rent": random.uniform(0.2, 3, count), "demand": random.uniform(0.5, 21, count)}


def optima(params):
    """Try every set of plants; within one, bisect on the common marginal cost."""
    on = np.array(list(itertools.product([0, 1], repeat=4)))[:, None]
    low, high = np.zeros((2, 16, len(params["rent"]), 1)) + np.array([0, 99])[:, None, None, None]
    for _ in range(60):
        made = np.minimum((price := (low + high) / 2) / (2 * CURVATURE), MOST * on)
        is_short = made.sum(-1, keepdims=True) < params["demand"][:, None]
        low, high = np.where(is_short, price, low), np.where(is_short, high, price)
    cost = params["rent"] * (on @ STANDING) + made**2 @ CURVATURE
    return np.where(on @ MOST >= params["demand"], cost, np.inf).min(0)


@pytest.mark.quick
@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_every_scenario_reaches_its_optimum_and_a_convex_one_proves_it(seed):
    params = scenarios(seed)
    found = jm.solve_many(PLANTS, params, CONVEX, seed=seed)
    assert isinstance(found, jm.Solution) and found.x["on"].shape == (40, 4)
    assert_allclose(found.fun, optima(params), rtol=1e-6)
    assert np.mean(found.status == jm.Status.OPTIMAL) > 0.9
    assert_allclose(found.x["made"].sum(1), params["demand"], atol=1e-6)
    is_free = (found.x["made"] > 1e-3) & (found.x["made"] < MOST - 1e-3)
    slopes = 2 * CURVATURE * found.x["made"] + found.multipliers.equalities[:, None]
    assert_allclose(slopes[is_free], 0, atol=1e-4)


def test_bad_scenarios_get_their_own_status_and_change_no_other_answer():
    params = scenarios(0, 300)
    clean = jm.solve_many(PLANTS, params, CONVEX)
    params["demand"][:3], params["rent"][3] = (np.nan, 23, np.inf), np.nan
    found = jm.solve_many(PLANTS, params, CONVEX, devices=1)
    assert (
        found.status[:4].tolist() == ["no_feasible_point", "infeasible"] + ["no_feasible_point"] * 2
    )
    assert not found.feasible[:4].any()
    rest, others = (jax.tree.map(lambda leaf: leaf[4:], whole) for whole in (found, clean))
    jax.tree.map(assert_array_equal, rest, others)
    assert_array_equal(pickle.loads(pickle.dumps(rest)).status, clean.status[4:])


def test_a_limit_keeps_the_starts_and_says_what_is_unfinished():
    params = scenarios(1)
    first = jm.solve_many(PLANTS, params, CONVEX)
    with pytest.warns(RuntimeWarning, match="time_limit with 40 of 40 scenarios unfinished"):
        kept = jm.solve_many(PLANTS, params, CONVEX, x0=first, time_limit=0)
        listed = jax.tree.map(np.ndarray.tolist, first.x)
        from_lists = jm.solve_many(PLANTS, params, CONVEX, x0=listed, time_limit=0)
    assert_array_equal(kept.fun, first.fun)
    assert_array_equal(from_lists.fun, first.fun)
    assert set(kept.status) == {"feasible"} and not kept.evaluations.any()


def test_an_interrupt_returns_the_best_points_so_far(monkeypatch, capsys):
    advance, calls = LaneWorker.advance, itertools.count()

    def interrupted(worker, offered, effort, drains):
        if next(calls) == 20:
            os.kill(os.getpid(), signal.SIGINT)
        return advance(worker, offered, 1, drains)

    monkeypatch.setattr(LaneWorker, "advance", interrupted)
    params = scenarios(2, 5000)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        found = jm.solve_many(PLANTS, params, CONVEX, devices=1, progress=True)
    is_proved = found.status == "optimal"
    assert is_proved.any() and not found.evaluations[-1]
    assert_allclose(found.fun[is_proved], optima(params)[is_proved], rtol=1e-6)
    assert np.any(found.feasible & ~is_proved & (found.evaluations > 0))
    assert "/5000" in capsys.readouterr().err


def test_a_signal_does_not_wait_for_a_long_call(monkeypatch):
    advance, released, seen = LaneWorker.advance, threading.Event(), []

    def stuck(worker, *args):
        if len(seen) > 40:
            os.kill(os.getpid(), signal.SIGINT)
            released.wait(60)
        taken, index, found = advance(worker, *args)
        seen.extend(index[found.finished])
        return taken, index, found

    monkeypatch.setattr(LaneWorker, "advance", stuck)
    monkeypatch.setattr(LaneWorker, "has_short_calls", False)
    params = scenarios(2, 5000)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        found = jm.solve_many(PLANTS, params, CONVEX, devices=1)
    assert np.count_nonzero(found.evaluations) == len(seen)
    assert_allclose(found.fun[seen], optima(params)[seen], rtol=1e-6)
    released.set()


def test_a_signal_after_the_search_loses_nothing(monkeypatch):
    of, params = Answers.of, scenarios(4)

    def interrupted(*args):
        os.kill(os.getpid(), signal.SIGINT)
        return of(*args)

    monkeypatch.setattr(Answers, "of", interrupted)
    try:
        assert_allclose(jm.solve_many(PLANTS, params, CONVEX).fun, optima(params), rtol=1e-6)
    except KeyboardInterrupt:
        pytest.fail("the points were thrown away")


def test_an_objective_of_minus_infinity_is_no_proof():
    score = Score(np.array([-np.inf, 1, 1]), np.array([0, 0, 9.0]))
    record = record_at(np.zeros((3, 1)), score)._replace(bound=np.array([-np.inf, 1, np.inf]))
    found = _found(record, np.True_)
    assert found.is_optimal.tolist() == [False, True, False]
    assert found.is_empty.tolist() == [False, False, True]


def test_a_finite_space_is_enumerated_and_proved_for_each_scenario():
    problem = jm.Problem(
        lambda n, at: n[0] * n[1],
        jm.Integer(1, 9, shape=2),
        equalities=lambda n, at: jnp.sum(n**2) - at,
        params=2,
        sense="max",
    )
    found = jm.solve_many(problem, [50, 3, 65], x0=[1, 1])
    assert found.status.tolist() == ["optimal", "infeasible", "optimal"]
    assert found.fun[::2].tolist() == [25, 28]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"params": {"rent": np.ones(3), "demand": np.ones(4)}}, ValueError, r"rent.*\(3,\)"),
        ({"params": {"rent": 1.0, "demand": np.ones(4)}}, ValueError, "rent.*broadcast_to"),
        ({"params": {"rent": [], "demand": []}}, ValueError, "entry for each scenario"),
        ({"params": {"rent": np.ones(4)}}, ValueError, "demand is missing"),
        ({"params": {"rent": np.ones((4, 2)), "demand": np.ones(4)}}, ValueError, r"rent.*\(2,\)"),
        ({"params": [{"rent": 1.0, "demand": 2.0}] * 3}, ValueError, "list of scenarios.*stack"),
        ({"params": {"rent": [[1, 2], [3]], "demand": [1, 2]}}, ValueError, "differ in length"),
        ({"x0": {"maid": np.ones(4)}}, ValueError, "maid.*not variables"),
        ({"x0": {"made": np.ones((3, 4))}}, ValueError, "made.*leading axis of 40"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"devices": 99}, ValueError, "devices"),
        ({"sead": 1}, TypeError, "Did you mean seed"),
        ({"problem": jm.Problem(jnp.square, jm.Real())}, ValueError, "no params"),
    ],
)
def test_refuses_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        jm.solve_many(**{"problem": PLANTS, "params": scenarios(0), **arguments})


def wells(v, tilt):
    """Two basins in x, and a concave cost, so that a finished tree settles nothing."""
    return (v["x"] ** 2 - 1) ** 2 + tilt * v["x"] + jnp.sqrt(v["n"] + 1)


def test_nested_vmaps_in_float32_search_on_where_the_model_is_not_convex():
    problem = jm.Problem(
        wells,
        {"x": jm.Real(-2, 9), "n": jm.Integer(0, 3)},
        inequalities=lambda v, tilt: v["x"] + 0.5 - v["n"] * 5,
        params=0.0,
    )

    def best(tilt, key):
        return jm.run(problem.with_params(tilt), key, x0={"x": 1.0, "n": 1}).x

    tilts, keys = np.float32([-0.1, 0.1, -0.6, -0.9]), jax.random.split(jax.random.key(0), 10)
    x = jax.jit(jax.vmap(jax.vmap(best, (None, 0)), (0, None)))(tilts, keys)
    assert_array_equal(x["n"], np.repeat([[0], [0], [1], [1]], 10, axis=1))
    assert_allclose(abs(x["x"]), 1, atol=0.15)


def test_a_batch_of_keys_without_params_meets_a_large_row_in_float32():
    problem = jm.Problem(
        lambda v: jnp.sum(STANDING * v["on"] + CURVATURE * (v["made"] / 97) ** 2),
        {"on": jm.Binary(shape=4), "made": jm.Real(0, 97 * MOST)},
        inequalities=lambda v: v["made"] / 97 - MOST * v["on"],
        equalities=lambda v: jnp.sum(v["made"]) - 97 * 13,
    )
    best = jax.jit(jax.vmap(lambda key: jm.run(problem, key)[1:3]))
    fun, feasible = best(jax.random.split(jax.random.key(0), 32))
    assert feasible.all()
    assert_allclose(fun, optima({"rent": np.ones(1), "demand": np.full(1, 13)})[0], rtol=1e-4)


def test_an_accelerators_lanes_give_the_same_answers_and_never_wait_within_a_step(
    accelerator, float64
):
    def best(params, key):
        return jm.run(PLANTS.with_params(params), key).fun

    params, keys = scenarios(3), jax.random.split(jax.random.key(0), 40)
    compiled = jax.jit(jax.vmap(best)).lower(params, keys).compile()
    assert_allclose(compiled(params, keys), optima(params), rtol=1e-6)
    counts = per_step(compiled)
    assert counts["waits"] == 1 and counts["launches"] > 100
