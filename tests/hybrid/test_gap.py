"""Nonconvex models get a bound and a proof by default, and users see both."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp import plots
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.prover import Prover


def wavy(xp, x, n, p):
    """Objective and row, of two real variables and an integer."""
    a, b, c = x[..., 0], x[..., 1], p["c"]
    fun = c[0] * a * b + c[1] * xp.sin(3 * a + n) + c[2] * b**3 + c[3] * xp.minimum(a, n * b)
    fun += c[4] * xp.where(a > b, xp.sqrt(abs(b)), 0.3 * n) + c[5] * n / (3 + a)
    return p["unit"] * fun, c[6] * xp.exp(a) * b + c[7] * (a - n) ** 2 + c[8] * xp.log(3 + b) - c[9]


def wavy_params(seed):
    random = np.random.default_rng(seed)
    return {"c": random.normal(size=10), "unit": 10.0 ** random.choice([0, 0, -20, 9])}


def wavy_problem(sense="min"):
    return jm.Problem(
        lambda v, p: wavy(jnp, v["x"], v["n"], p)[0],
        {"x": jm.Real(-2, 2, shape=2), "n": jm.Integer(0, 3)},
        inequalities=lambda v, p: wavy(jnp, v["x"], v["n"], p)[1],
        params=wavy_params(1),
        sense=sense,
    )


WAVY = wavy_problem()
GRID = np.array(list(itertools.product(*[np.linspace(-2, 2, 151)] * 2, range(4))))


@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_every_claim_about_a_nonconvex_model_agrees_with_brute_force(seed):
    p = wavy_params(seed)
    funs, rows = wavy(np, GRID[:, :2], GRID[:, 2], p)
    least = np.min(funs[rows <= 0], initial=np.inf)
    result = jm.solve(WAVY.with_params(p))
    assert -np.inf < result.bound <= least
    assert (result.status == "optimal") == (result.gap <= 1e-5)
    assert result.status != "optimal" or result.fun <= least + 1e-5 * abs(least)
    assert result.status != "infeasible" or least == np.inf


@pytest.fixture(scope="module")
def proved():
    return jm.solve(WAVY)


def test_a_default_run_stops_on_its_proof(proved):
    assert (proved.status, proved.stop) == ("optimal", "exhausted")
    assert proved.gap == pytest.approx((proved.fun - proved.bound) / abs(proved.fun))
    assert np.all(np.diff(proved.bound_history.bound) >= 0)
    assert proved.bound_history.bound[-1] == proved.bound


def test_the_bound_of_a_maximum_lies_above_it():
    result = jm.solve(wavy_problem("max"))
    assert result.status == "optimal" and 0 <= result.bound - result.fun <= 1e-5 * abs(result.fun)


def test_a_wider_gap_ends_sooner(proved):
    rough = jm.solve(WAVY, gap=0.3)
    assert rough.status == "optimal" and 1e-5 < rough.gap <= 0.3
    assert rough.evaluations < proved.evaluations and rough.bound <= proved.fun


@pytest.mark.parametrize("gap", [-1, np.nan, "small", None])
def test_a_bad_gap_is_named(gap):
    with pytest.raises((TypeError, ValueError), match="gap"):
        jm.solve(WAVY, gap=gap)


def test_users_see_the_bound_and_the_gap(proved, tmp_path, capsys):
    assert f"(gap {proved.gap:.2g})" in str(proved)
    assert json.loads(proved.to_json())["gap"] == proved.gap
    proved.save(tmp_path / "saved")
    assert jm.load_result(tmp_path / "saved").gap == proved.gap
    assert plots.convergence(proved).axes[0].lines[-1].get_ydata()[-1] == proved.bound
    jm.solve(WAVY, progress=True)
    assert f"bound {proved.bound:.6g}, gap" in capsys.readouterr().err


def test_a_proof_does_not_end_the_search_for_several_solutions():
    problem = jm.Problem(lambda x: jnp.cos(3 * x) + x / 10, jm.Real(0, 10))
    result = jm.solve(problem, solutions=5)
    assert (result.status, len(result.solutions)) == ("optimal", 5)


def test_a_run_resumed_within_its_proof_ends_as_an_unbroken_one(proved, tmp_path):
    counts = proved.bound_history.evaluations
    for budget in (counts[1], counts[-2]):
        part = jm.solve(WAVY, max_evaluations=budget, checkpoint=tmp_path / "run")
        assert part.status == "feasible" and part.bound > -np.inf
    whole = jm.solve(WAVY, checkpoint=tmp_path / "run")
    assert (whole.fun, whole.bound, whole.evaluations) == (
        proved.fun,
        proved.bound,
        proved.evaluations,
    )


def test_a_run_does_not_wait_for_a_proof_that_is_far_off(monkeypatch):
    monkeypatch.setattr(Prover, "remaining_work", lambda prover, incumbent: np.inf)
    monkeypatch.setattr(tuning, "LEAST_PROOF", 0)
    result = jm.solve(
        jm.Problem(
            lambda x: jnp.sum(jnp.sin(x @ np.vander(np.arange(6.0) / 3))), jm.Real(-1, 1, shape=6)
        ),
        gap=0,
    )
    assert (result.status, result.stop) == ("feasible", "stalled") and result.bound <= result.fun


def test_a_model_without_a_graph_has_no_bound_and_names_the_line():
    def objective(x):
        return jnp.sum(jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), x - 1) ** 2)

    result = jm.solve(jm.Problem(objective, jm.Real(0, 2, shape=2)), max_evaluations=500)
    assert (result.status, result.bound, result.gap) == ("feasible", -np.inf, np.inf)
    line = objective.__code__.co_firstlineno + 1
    assert "no bound" in result.message and f"test_gap.py:{line}" in result.message
