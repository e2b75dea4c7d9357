"""A status of "optimal" or "infeasible" needs a proof, and a bound must hold."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._methods.hybrid.proving import ProvingSearch

GRID = np.array(list(itertools.product(range(-3, 4), repeat=3)), float)


def quadratic(x, p):
    return x @ p["q"] @ x + p["c"] @ x


def random_params(seed):
    random = np.random.default_rng(seed)
    q, c, a = (random.integers(-4, 5, shape).astype(float) for shape in [(3, 3), 3, (2, 3)])
    return {"q": q, "c": c, "a": a, "b": random.integers(-14, 6, 2).astype(float)}


FINITE = jm.Problem(
    quadratic,
    jm.Integer(-3, 3, shape=3),
    inequalities=lambda x, p: p["a"][0] @ x - p["b"][0],
    equalities=lambda x, p: p["a"][1] @ x + x[0] * x[1] - p["b"][1],
    params=random_params(0),
)


@given(st.integers(0, 10_000))
def test_a_finite_problem_is_proved_to_be_what_brute_force_finds(seed):
    p = random_params(seed)
    rows = GRID @ p["a"].T - p["b"]
    feasible = GRID[(rows[:, 0] <= 0) & (rows[:, 1] + GRID[:, 0] * GRID[:, 1] == 0)]
    least = min((quadratic(x, p) for x in feasible), default=np.inf)
    result = jm.solve(FINITE.with_params(p))
    assert result.status == ("optimal" if len(feasible) else "infeasible")
    assert result.bound == least


CONVEX = jm.Problem(
    lambda v, centre: jnp.sum((v["n"] - centre) ** 2) + jnp.sum((v["x"] - v["n"]) ** 2),
    {"n": jm.Integer(-50, 50, shape=3), "x": jm.Real(-60, 60, shape=3)},
    inequalities=lambda v, centre: jnp.sum(v["x"]) - 1.5,
    params=np.zeros(3),
)


@given(st.integers(0, 10_000))
def test_a_convex_tree_proves_the_optimum(seed):
    centre = np.random.default_rng(seed).uniform(-1, 3, 3)
    overshoot = np.maximum(GRID.sum(1) - 1.5, 0)
    least = np.min(np.sum((GRID - centre) ** 2, 1) + overshoot**2 / 3)
    result = jm.solve(CONVEX.with_params(centre), jm.Hybrid(convex=True))
    assert result.status == "optimal"
    assert result.fun == pytest.approx(least, rel=1e-5, abs=1e-6)


def mixed(v, p):
    """Convex once its integers are relaxed. For each n, the best x is a clipped minimum."""
    x = (v["x"] - p["origin"]) / p["unit"]
    return x, p["c"] @ v["n"] + p["curvature"] * jnp.sum(v["n"] ** 2) + (x - p["b"] @ v["n"]) ** 2


def mixed_params(random):
    return {
        "a": random.integers(-2, 3, 3).astype(float),
        "b": random.normal(size=3),
        "c": random.normal(size=3),
        "curvature": random.choice([0, 0.3]),
        "limit": random.uniform(-14, 4),
        "unit": 10.0 ** random.choice([0, 0, -9, 6]),
        "origin": 0.0,
        "factor": 10.0 ** random.choice([0, 0, -30, 20]),
    }


MIXED = jm.Problem(
    lambda v, p: p["factor"] * mixed(v, p)[1],
    {"n": jm.Integer(-3, 3, shape=3), "x": jm.Real()},
    inequalities=lambda v, p: mixed(v, p)[0] + p["a"] @ v["n"] - p["limit"],
    params=mixed_params(np.random.default_rng(0)),
)


@given(st.integers(0, 10_000), st.sampled_from([0, 1e4]), st.booleans())
@example(44, 0, False)  # a tiny objective, over an unbounded variable of a tiny unit
def test_every_claim_about_a_convex_model_agrees_with_brute_force(seed, origin, is_bounded):
    p = mixed_params(np.random.default_rng(seed))
    p["origin"], reach = origin * p["unit"], 2 if is_bounded else np.inf
    highest = np.minimum(p["limit"] - GRID @ p["a"], reach)
    x = np.minimum(np.maximum(GRID @ p["b"], -reach), highest)
    costs = GRID @ p["c"] + p["curvature"] * np.sum(GRID**2, 1) + (x - GRID @ p["b"]) ** 2
    least = np.min(costs[highest >= -reach], initial=np.inf)
    ends = ({"x": p["origin"] + side * reach * p["unit"]} for side in (-1, 1))
    problem = MIXED.with_params(p).with_bounds(*ends)
    result = jm.solve(problem, jm.Hybrid(convex=True), max_evaluations=2e4)
    assert result.feasible == (least < np.inf) == (result.status != "infeasible")
    assert result.bound / p["factor"] <= least + 1e-9
    if result.feasible:
        assert result.fun / p["factor"] == pytest.approx(least, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("reach", [np.inf, 2e4])
def test_a_tiny_objective_that_starts_far_above_its_optimum_is_proved_there(reach, tmp_path):
    problem = jm.Problem(
        lambda v: 1e-30 * ((v[0] - 1e4 - v[1] / 7) ** 2 + (v[1] - 2.3) ** 2),
        (jm.Real(-reach, reach), jm.Integer(-9, 9)),
    )
    for budget in (500, None):
        result = jm.solve(problem, max_evaluations=budget, checkpoint=tmp_path / "run")
        assert result.status != "optimal" or 1e30 * result.fun == pytest.approx(0.09, rel=1e-4)
    assert result.status == "optimal" and 1e30 * result.bound == pytest.approx(0.09, rel=1e-4)


def test_a_convex_model_is_proved_by_local_solves_without_a_flag(monkeypatch):
    monkeypatch.setattr(ProvingSearch, "_new_prover", lambda search: None)
    result = jm.solve(CONVEX.with_params(np.array([0.4, 2.6, 1.3])))
    assert result.status == "optimal" and result.fun == pytest.approx(0.61 + 0.75)


@pytest.mark.parametrize(("sign", "status"), [(1, "optimal"), (-1, "feasible")])
def test_an_equality_is_relaxed_only_towards_its_convex_side(monkeypatch, sign, status):
    monkeypatch.setattr(ProvingSearch, "_new_prover", lambda search: None)
    problem = jm.Problem(
        lambda v: sign * v["cost"] + v["y"] ** 2,
        {"cost": jm.Real(), "x": jm.Real(-3, 4), "y": jm.Real(-1, 2)},
        equalities=lambda v: v["cost"] - jnp.exp(v["x"]) - (v["x"] - v["y"]) ** 2,
    )
    assert jm.solve(problem).status == status


@pytest.mark.parametrize(("gap", "status"), [(1e-3, "infeasible"), (1e-7, "optimal")])
def test_propagation_proves_infeasibility_only_beyond_the_tolerance(gap, status):
    problem = jm.Problem(
        lambda x: jnp.sin(x[0] * x[1]),
        jm.Real(0, 1, shape=2),
        inequalities=lambda x: 2 + gap - x[0] ** 2 - x[1],
    )
    assert jm.solve(problem).status == status


def test_infeasibility_is_claimed_only_once_it_is_proved():
    problem = jm.Problem(
        jnp.sum,
        jm.Real(0, 9, shape=2),
        inequalities=lambda x: {"wave": 0.6 - jnp.sin(x[0] * x[1]) * jnp.cos(x[0] * x[1])},
    )
    assert jm.solve(problem, max_evaluations=500).status == "no_feasible_point"
    result = jm.solve(problem, time_limit=60)
    assert result.status == "infeasible"
    assert result.violation == pytest.approx(0.1, abs=1e-3)
    assert "wave" in result.message


@pytest.mark.parametrize(
    ("row", "optimum"),
    [
        (lambda n: n % 49, 49),
        (lambda n: 1 - n // 49, 49),
        (lambda n: 1 - jnp.floor(n / 49), 49),
        (lambda n: 1 - jax.jit(lambda n: (n / 49).astype(int))(n), 49),
        (lambda n: 3 - jnp.floor((n + 0.0) * 0.1 + 0.2), 28),
        (lambda n: 1e17 * (20.5e-17 - jnp.expm1(1e-17 * n)), 21),
        (lambda n: 1e17 * (20.5e-17 - jnp.log1p(1e-17 * n)), 21),
        (lambda n: 1 - 1e20 * jax.nn.sigmoid(n - 60), 14),
    ],
)
def test_a_proof_holds_for_the_function_as_it_rounds(row, optimum):
    result = jm.solve(jm.Problem(lambda n: n, jm.Integer(1, 60), inequalities=row))
    assert (result.status, result.fun) == ("optimal", optimum)


def test_a_divisor_from_the_params_is_not_rounded_to_a_reciprocal():
    rows = {"inequalities": lambda n, p: 1 - jnp.floor(n / p), "params": 49.0}
    result = jm.solve(jm.Problem(lambda n, p: n, jm.Integer(0, 300), **rows))
    assert (result.status, result.fun) == ("optimal", 49)


def test_a_proof_covers_the_points_that_a_loose_tolerance_admits():
    problem = jm.Problem(jnp.sum, jm.Integer(0, 9, shape=2), equalities=lambda n: jnp.sum(n) - 10)
    result = jm.solve(problem, tolerance=2)
    assert (result.status, result.fun) == ("optimal", 8)


def test_rows_that_meet_only_far_away_are_not_called_infeasible():
    problem = jm.Problem(
        lambda x: x[0] ** 2,
        jm.Real(shape=2),
        inequalities=lambda x: (x[0] - x[1] + 1, 1.00001 * x[1] - x[0]),
    )
    assert jm.solve(problem, jm.Hybrid(convex=True), max_evaluations=2e4).status != "infeasible"


def test_a_convex_model_without_a_minimum_is_not_called_optimal():
    problem = jm.Problem(lambda x: -jnp.log(x), jm.Real(1))
    assert jm.solve(problem, jm.Hybrid(convex=True), max_evaluations=2e4).status != "optimal"


def test_a_large_value_set_is_enumerated():
    values = np.geomspace(1, 1e4, 5_000)
    result = jm.solve(jm.Problem(lambda v: (v - 777) ** 2, jm.Discrete(values)))
    assert (result.status, result.x) == ("optimal", values[np.argmin(abs(values - 777))])


def test_after_a_proof_by_presolve_the_point_is_the_least_violating():
    problem = jm.Problem(jnp.sum, jm.Integer(0, 9, shape=5), equalities=lambda n: jnp.sum(n) - 50)
    result = jm.solve(problem)
    assert (result.status, result.violation) == ("infeasible", 5)


def test_a_miss_that_the_tolerance_could_mend_is_not_called_infeasible():
    problem = jm.Problem(
        lambda v: v[1],
        (jm.Real(0, 1), jm.Integer(1, 3)),
        equalities=lambda v: (v[0] - v[1] / 3, 1000 * v[0] ** 2 - 111.1112),
    )
    assert jm.solve(problem, max_evaluations=2e4).status != "infeasible"


@pytest.mark.parametrize(
    ("objective", "row", "optimum"),
    [
        (lambda n, y: n, lambda n, y: jm.between(0, 0.3 * y - 1.1e14 * n, 0), 1),
        (
            lambda n, y: y,
            lambda n, y: 1e13 * (2 + jnp.sin(n)) - 0.3 * y,
            1e13 * (2 + np.sin(5)) / 0.3,
        ),
    ],
)
def test_the_rounding_of_a_computed_variable_proves_nothing(objective, row, optimum):
    problem = jm.Problem(
        lambda v: objective(*v), (jm.Integer(1, 9), jm.Real(0)), inequalities=lambda v: row(*v)
    )
    result = jm.solve(problem, max_evaluations=5000)
    assert result.status != "infeasible"
    assert result.bound <= optimum * (1 + 1e-12)


def test_a_kink_is_not_smoothed_into_a_false_bound():
    problem = jm.Problem(
        lambda v: 1e3 * abs(v[0] - v[1]) + 1e-3 * (v[1] - 30.4) ** 2,
        (jm.Real(-99, 99), jm.Integer(-99, 99)),
    )
    result = jm.solve(problem, jm.Hybrid(convex=True), max_evaluations=1e4)
    assert result.x[1] == 30
    assert result.bound <= 1.6e-4
