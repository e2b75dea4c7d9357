"""Conditions, curves, sets and the new kinds of variable together, and in conflicts and fronts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import jaxminlp as jm

LOAD, TARIFF = np.array([0, 2, 4, 7, 9.0]), np.array([0, 5, 6, 13, 14.0])
LENGTHS, WEIGHTS = np.array([3, 1, 4, 2, 6.0]), np.array([2, 1, 5, 4, 1.0])


def test_a_curve_of_a_semicontinuous_flow_under_a_condition_is_proved():
    prices = np.array([1.0, 1.3])

    def limits(v):
        return {"demand": 10 - v["flow"].sum(), "noise": jm.when(1 - v["wall"], v["flow"][0] - 5)}

    problem = jm.Problem(
        lambda v: prices @ jnp.interp(v["flow"], LOAD, TARIFF) + 0.5 * v["wall"],
        {"flow": jm.SemiContinuous(3, 9, shape=2), "wall": jm.Binary()},
        inequalities=limits,
    )
    values = np.append(0, np.arange(3, 9.1, 0.5))
    best = min(
        prices @ np.interp(flow, LOAD, TARIFF) + 0.5 * (flow[0] > 5)
        for flow in itertools.product(values, values)
        if sum(flow) >= 10
    )
    result = jm.solve(problem)
    assert result.status == "optimal" and abs(result.fun - best) < 1e-5


def test_a_conflict_names_a_row_with_varying_limits_once():
    def limits(v):
        return {
            "range": jm.between(2 * v["pumps"], v["flow"], 3 * v["pumps"]),
            "wanted": jm.between(3.2, v["flow"], 3.8),
            "quiet": jm.when(v["on"], jnp.log(v["spare"]) - 1),
            "room": v["pumps"] + v["spare"] - 20,
        }

    variables = {"pumps": jm.Integer(0, 4), "flow": jm.Real(0, 20), "on": jm.Binary()}
    variables["spare"] = jm.SemiContinuous(2, 5)
    found = jm.find_conflict(jm.Problem(lambda v: 0.0, variables, inequalities=limits))
    assert found.constraints == ["range", "wanted"] and found.proved


def test_a_conflict_of_conditions_and_of_a_gap_in_a_range():
    def limits(v):
        return {
            "busy": jm.when(v["on"], 1 - v["x"]),
            "idle": jm.when(1 - v["on"], jnp.sqrt(1.0 * v["order"][0]) + 1 - v["x"]),
            "small": v["x"] - 1.5,
            "other": v["order"][1] - 2.0,
        }

    variables = {"on": jm.Binary(), "x": jm.SemiContinuous(2, 5), "order": jm.Permutation(4)}
    problem = jm.Problem(lambda v: 0.0, variables, inequalities=limits)
    found = jm.find_conflict(problem, max_evaluations=20_000)
    assert found.constraints == ["busy", "idle", "small"]
    assert all(sorted(x["order"]) == [0, 1, 2, 3] for x in found.witnesses.values())
    assert jm.find_conflict(problem.with_bounds(*[{"order": [0, 1, 2, 3]}] * 2)).proved


def test_a_conflict_that_only_a_permutation_has():
    def limits(order):
        return {"low": order[:2] - 0.0, "last": 1.0 - order[4]}

    found = jm.find_conflict(jm.Problem(lambda _: 0.0, jm.Permutation(5), inequalities=limits))
    assert found.constraints == ["low[0]", "low[1]"] and found.proved


def test_a_set_takes_part_in_a_conflict(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 4))
    m.first, m.last = pyo.Constraint(expr=m.x[0] >= 1), pyo.Constraint(expr=m.x[2] >= 1)
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 9)
    m.pair, m.cost = pyo.SOSConstraint(var=m.x, sos=2), pyo.Objective(expr=m.x[1])
    m.write(str(tmp_path / "sets.nl"), io_options={"symbolic_solver_labels": True})
    found = jm.find_conflict(jm.read_nl(tmp_path / "sets.nl"))
    assert found.constraints == ["first", "last", "sos2(x[0], ...)"] and found.proved


def test_a_front_with_a_semicontinuous_variable_and_a_condition():
    problem = jm.Problem(
        lambda v: {"cost": v["x"] + v["large"], "shortfall": (5 - v["x"]) ** 2},
        {"x": jm.SemiContinuous(2, 5), "large": jm.Binary()},
        inequalities=lambda v: jm.when(1 - v["large"], v["x"] - 3),
    )
    front = jm.pareto(problem, points=12)
    x, large = front.x["x"], front.x["large"]
    assert len(front) == 12 and np.all(large == (x > 3 + 1e-5))
    assert_allclose(x[[0, 1, -1]], [0, 2, 5], atol=1e-3)


def test_the_front_of_a_sequence_is_that_of_all_orders():
    def lateness(order, xp=jnp):
        ends = xp.cumsum(xp.asarray(LENGTHS)[order])
        return ends.sum(), ends @ xp.asarray(WEIGHTS)[order]

    table = np.unique([lateness(np.array(p), np) for p in itertools.permutations(range(5))], axis=0)
    front = jm.pareto(jm.Problem(lateness, jm.Permutation(5)))
    assert_allclose(front.table, table[[np.sum((table <= row).all(1)) == 1 for row in table]])
    assert front.status == "optimal"


def test_rows_may_come_from_jit_and_vmap():
    def unit(on, flows, most):
        return {"load": jm.when(on, jm.between(1, flows, most)), "spread": jm.between(0, flows, 3)}

    most, point = np.array([2.0, 4]), {"on": [1, 0], "flow": [[1, 3], [0, 3]]}
    variables = {"on": jm.Binary(shape=2), "flow": jm.Real(0, 5, shape=(2, 2))}
    forms = (
        lambda v: unit(v["on"][:, None], v["flow"], most[:, None]),
        jax.jit(lambda v: unit(v["on"][:, None], v["flow"], most[:, None])),
        lambda v: jax.vmap(unit)(v["on"], v["flow"], most),
    )
    for rows in forms:
        problem = jm.Problem(
            lambda v: -v["flow"].sum() - 3 * v["on"].sum(), variables, inequalities=rows
        )
        values = problem.evaluate(point)
        assert values.violation == 1 and values.inequalities["load"][0].tolist() == [1, 3]
    assert_allclose(jm.solve(problem).fun, -16, atol=1e-5)


def slope_at(problem, x):
    def best(demand):
        found = jm.run(
            problem.with_params(demand), jax.random.key(0), "lineup", x0=x, max_evaluations=1
        )
        return (found.fun, found.x["bought"]), found.differentiable

    return jax.jit(jax.jacfwd(best, has_aux=True))(problem.params)


def test_units_that_are_off_and_cost_nothing_leave_the_derivatives_whole(float64):
    def limits(v, demand):
        shut = v["flow"][0] - 5 * v["on"], v["flow"][1:].sum() - 5 * v["on"]
        return {"demand": demand - v["bought"], "shut": shut}

    problem = jm.Problem(
        lambda v, _: jnp.where(v["on"], 1 + v["flow"].sum(), 0) + (v["bought"] - 2) ** 2,
        {"bought": jm.Real(0, 6), "on": jm.Binary(), "flow": jm.Real(0, 5, shape=3)},
        inequalities=limits,
        params=3.0,
    )
    slopes, differentiable = slope_at(problem, {"bought": 3, "on": 0, "flow": 0})
    assert differentiable and np.allclose(slopes, [2, 1])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_semicontinuous_load_is_held_on_a_breakpoint(sign):
    load, cost = np.array([0, 2, 4, 6.0]), np.array([0, 3, 4, 9.0])
    problem = jm.Problem(
        lambda v: jnp.interp(sign * v["load"], load, cost) + v["bought"] ** 2,
        {"load": jm.SemiContinuous(*sorted([2 * sign, 6 * sign])), "bought": jm.Real(0, 5)},
        inequalities=lambda v: 4.6 - sign * v["load"] - v["bought"],
    )
    assert_allclose(jm.solve(problem).multipliers.inequalities, 1.2, rtol=1e-4)


def test_a_conflict_tells_apart_two_rows_of_one_name():
    problem = jm.Problem(
        jnp.sum,
        jm.Real(0, 9),
        inequalities=lambda x: {"flow": x - 1},
        equalities=lambda x: {"flow": x - 3},
    )
    found = jm.find_conflict(problem)
    assert found.constraints == list(found.witnesses) == ["flow #1", "flow #2"] and found.proved
