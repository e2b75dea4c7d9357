"""`jm.when`, and limits of `jm.between` that vary, as users meet them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxminlp as jm
from bench.superstructures import EIGHT_PROCESS_OPTIMUM, eight_process
from examples import choose_units
from jaxminlp import lagrangian, plots
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.problem import flatten
from jaxminlp._nlp.sparse.multipliers import jacobian_of

VARIABLES = {"on": jm.Binary(shape=2), "n": jm.Integer(0, 3), "x": jm.Real(-1, 4, shape=2)}
POINT = {"on": [1, 0], "n": 2, "x": [3, -1]}


def with_rows(rows, kind="inequalities", **options):
    return jm.Problem(lambda v, *_: v["x"].sum(), VARIABLES, **{kind: rows}, **options)


@pytest.mark.quick
def test_rows_that_are_off_hold_and_all_shapes_broadcast():
    def rows(v):
        on, x = v["on"], v["x"]
        return {
            "plain": jm.when(on, jnp.log(x) - 2),
            "band": jm.when(1 - on, jm.between(2, x[0], 5)),
            "tree": jm.when(v["n"] == 2, {"a": x[0] - 3.5, "b": jm.when(on[1], jnp.sqrt(x))}),
            "grid": jm.when(on[:, None], x - 4),
        }

    values = with_rows(rows).evaluate(POINT)
    expected = {
        "plain": [np.log(3) - 2, 0],
        "band": [2, 3],
        "tree": {"a": -0.5, "b": [0, 0]},
        "grid": [[-1, -5], [0, 0]],
    }
    jax.tree.map(assert_allclose, values.inequalities, expected)
    assert values.violation == 0
    assert with_rows(rows).evaluate(POINT | {"on": [1, 1]}).violation == np.inf


@pytest.mark.parametrize(
    ("rows", "error", "text"),
    [
        (lambda v: jm.when(v["n"], v["x"]), ValueError, r"load\[0\] can be 3.*n > 0"),
        (lambda v: jm.when(v["on"].sum(), v["n"]), ValueError, "load can be 2"),
        (lambda v: jm.when(v["x"][0] / 5 + 0.2, v["n"]), ValueError, "always 0 or 1"),
        (lambda v: jm.when([1, 0.5], v["x"]), ValueError, r"load\[1\] can be 0.5"),
        (lambda v: jm.when(np.ones(3), v["x"]), ValueError, r"load has a condition of shape \(3,"),
        (lambda v: jm.when("on", v["x"]), TypeError, "condition of constraint load is a str"),
        (lambda v: jm.when(v["on"], v["x"] < 1), TypeError, "load returns booleans"),
        (lambda v: jm.between(0, jm.when(v["on"], v["x"]), 1), TypeError, "load has a jm.when in"),
    ],
)
def test_bad_use_names_the_row_and_the_fix(rows, error, text):
    with pytest.raises(error, match=text):
        jm.solve(with_rows(lambda v: {"load": rows(v)}))


def test_params_are_checked_as_conditions_and_may_be_nan_as_limits_when_off():
    problem = with_rows(
        lambda v, p: {"load": jm.when(p["has"], jm.between(0, v["x"], p["cap"]))},
        params={"has": np.array([1, 0]), "cap": np.array([2, np.nan])},
    )
    assert problem.evaluate(POINT).violation == 1
    with pytest.raises(ValueError, match=r"load\[1\] can be 2"):
        problem.with_params({"has": [1, 2], "cap": [2, 2]}).evaluate(POINT)
    with pytest.raises(ValueError, match=r"load\[0\] can be 0.3"):
        jm.solve_many(problem, {"has": np.array([[1, 0], [0.3, 1]]), "cap": np.ones((2, 2))})


def test_a_branch_that_is_not_taken_spoils_no_derivative(float64):
    def rows(v, p):
        shared = jnp.sqrt(p * (v["x"] + 1)) * v["x"][0]  # the second has an infinite slope
        return [jm.when(v["on"], shared), jnp.where(v["on"], p * jnp.log(v["x"]), 0).sum()]

    problem = with_rows(rows, params=1.0)

    def total(z):
        fun, values = flatten(problem.with_params(z[2])).values(jnp.r_[2.0, 1, 0, z[:2]])
        return fun + values.sum()

    def by_hand(z):
        return z[0] + z[1] + jnp.sqrt(z[2] * (z[0] + 1)) * z[0] + z[2] * jnp.log(z[0])

    for derivative in (jax.grad, lambda f: jax.jacrev(jax.grad(f))):
        found, expected = (jax.jit(derivative(f))(np.array([3, -1, 1.0])) for f in (total, by_hand))
        assert_allclose(found, expected)


def test_a_row_that_is_off_has_no_slope_for_the_sparse_multipliers(float64):
    flat = flatten(with_rows(lambda v: jm.when(v["on"], jnp.log(v["x"])), "equalities"))
    with np.errstate(all="ignore"):
        jacobian = jacobian_of(flat, np.array([2, 1, 0, 2, -1.0]), Clock())
    assert_allclose(jacobian.toarray(), [[1, 1], [0.5, 0], [0, 0]])


def cheapest_plan(demand):
    """For each choice of boilers the rest is convex."""
    plant, costs = choose_units, []
    most = np.minimum(plant.MOST, 1 + plant.FLUE_LIMIT**2)
    for lit in map(np.array, itertools.product([False, True], repeat=3)):
        if most[lit].sum() >= demand:
            found = minimize(
                lambda s, k=lit: sum(plant.CREW[k] + s + plant.LOSS[k] / s + plant.WEAR[k] * s**2),
                most[lit],
                bounds=np.c_[plant.LEAST, most][lit],
                constraints={"type": "ineq", "fun": lambda s: s.sum() - demand},
                tol=1e-12,
            )
            costs.append(found.fun)
    return min(costs)


def test_the_example_proves_sweeps_and_prices_its_plans(tmp_path):
    today, demands, sweep = choose_units.main(count=4)
    assert today.status == "optimal"
    assert_allclose([today.fun, *sweep.fun], list(map(cheapest_plan, [18, *demands])), rtol=1e-6)
    slope = (cheapest_plan(18.01) - cheapest_plan(17.99)) / 0.02
    assert_allclose(today.multipliers.inequalities["demand"], slope, rtol=1e-3)
    today.save(tmp_path / "plan")
    cold = int(np.argmin(today.x["lit"]))
    assert not jm.load_result(tmp_path / "plan")._named().active[cold]
    assert today.multipliers.inequalities["boiler"]["flue"][cold] == 0


@pytest.mark.parametrize("form", ["when", "where"])
def test_the_eight_process_problem_is_proved_without_bounds_on_most_flows(form):
    result = jm.solve(eight_process(form, most=np.inf), max_evaluations=1e5)
    assert result.status == "optimal"
    assert_allclose(result.fun, EIGHT_PROCESS_OPTIMUM, rtol=1e-5)


def test_modes_of_an_integer_and_a_variable_that_nothing_bounds():
    def rows(v):
        return jm.when(v["mode"] == np.arange(3), np.array([1, -1, 1]) * (v["x"] - np.r_[-5, 9, 2]))

    variables = {"mode": jm.Integer(0, 2), "x": jm.Real()}
    problem = jm.Problem(lambda v: (v["x"] - 4) ** 2 + v["mode"], variables, inequalities=rows)
    result = jm.solve(problem, max_evaluations=1e5)
    assert (result.status, result.x["mode"]) == ("optimal", 2)
    assert "inequalities[0]  off" in str(result)


def test_a_big_m_from_other_rows_loses_no_point_that_is_within_the_tolerances():
    """Exactly, x is 0 when off, so that the second row's M is 0. Only x = 0.001 is feasible."""
    problem = jm.Problem(
        lambda v: v[1],
        (jm.Binary(), jm.Real(0, 1)),
        inequalities=lambda v: {"on": jm.when(v[0], 1e3 * v[1]), "least": 1e3 * v[1] - 2},
        equalities=lambda v: {"off": jm.when(1 - v[0], v[1]), "level": 1e3 * v[1] - 1},
    )
    result = jm.solve(problem, tolerance={"off": 0.01}, max_evaluations=2e4)
    assert result.status != "infeasible"
    assert result.bound <= 1e-3


PUMPS = jm.Problem(
    lambda v, aim: jnp.sum((v["flow"] - aim) ** 2) + 7 * v["pumps"],
    {"pumps": jm.Integer(0, 3), "flow": jm.Real(-20, 20, shape=2)},
    inequalities=lambda v, aim: {"range": jm.between(v["pumps"], v["flow"], 4 * v["pumps"])},
    params=np.array([10.0, 1.0]),
)


def test_limits_that_vary_have_one_name_one_value_and_one_signed_multiplier():
    result = jm.solve(PUMPS, tolerance={"range": 1e-7})
    assert (result.status, result.x["pumps"]) == ("optimal", 2)
    assert_allclose(result.inequalities["range"], [8, 2], atol=1e-5)
    assert_allclose(result.multipliers.inequalities["range"], [4, -2], atol=1e-4)
    assert "(2 of 2 active)" in str(result)
    assert "range[0]  active  2 <= 8 <= 8" in str(result)
    figure = plots.landscape(PUMPS, result, "flow[0]", "flow[1]", resolution=9)
    assert {text.get_text() for text in figure.axes[0].get_legend().get_texts()} >= {"range[0]"}


def test_what_keeps_one_number_a_row_refuses_limits_that_vary():
    with pytest.raises(ValueError, match=r"range\[0\] is a jm.between whose limits.*two inequal"):
        lagrangian.value(PUMPS, {"pumps": 1, "flow": [1, 1]}, None, 1.0)
