import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._model.problem import flatten

PRICES = np.array([1.0, 10.0, 100.0])


def workshop(calls=None, **options):
    def analyse(v, p):
        if calls is not None:
            calls.append("shared")
        return {"output": p["rate"] * v["hours"]}

    return jm.Problem(
        lambda v, p, made: jnp.asarray(PRICES)[v["tool"]] * jnp.sum(made["output"]),
        {"hours": jm.Real(0, 8, shape=2), "tool": jm.Categorical(3)},
        inequalities=lambda v, p, made: {"order": p["order"] - jnp.sum(made["output"])},
        equalities=lambda v, p, made: [v["hours"][0] - v["hours"][1]],
        params={"rate": np.array([1.0, 2.0]), "order": 10},
        shared=analyse,
        **options,
    )


WORKSHOP = workshop()
POINT = {"hours": np.array([1.0, 3.0]), "tool": 1}


@pytest.mark.quick
def test_evaluate_gives_every_part_in_the_users_structures():
    values = WORKSHOP.evaluate(POINT)
    assert (values.fun, values.violation) == (70, 3)
    assert (values.inequalities, values.equalities) == ({"order": 3}, [-2])
    assert values.shared["output"].tolist() == [1, 6]


def test_a_maximisation_is_negated_only_in_the_flat_form():
    problem = workshop(sense="max")
    flat = flatten(problem)
    assert problem.evaluate(POINT).fun == 70
    assert jax.jit(flat.values)(np.float32([1, 3, 1]))[0] == -70


def test_evaluate_uses_float64_and_leaves_the_setting_alone():
    values = jm.Problem(lambda x: x - 1, jm.Real()).evaluate(1 + 2.0**-40)
    assert (values.fun, values.violation, values.inequalities) == (2.0**-40, 0, None)
    assert not jax.config.jax_enable_x64


@pytest.mark.quick
def test_evaluate_follows_the_caller_under_jit_vmap_and_grad():
    def cost(hours):
        return WORKSHOP.evaluate({"hours": hours, "tool": 1}).fun

    slopes = jax.jit(jax.vmap(jax.grad(cost)))(np.ones((3, 2), np.float32))
    assert slopes.dtype == np.float32
    assert slopes.tolist() == [[10, 20]] * 3


def test_an_undefined_row_is_infinitely_violated():
    problem = jm.Problem(lambda x: 0, jm.Real(), inequalities=jnp.log)
    assert problem.evaluate(-1.0).violation == np.inf


@pytest.mark.parametrize("tool", [3, -1, 0.5, np.nan])
def test_evaluate_refuses_a_category_that_does_not_exist(tool):
    with pytest.raises(ValueError, match=r"categorical variable tool\. Give .* from 0 to 2"):
        WORKSHOP.evaluate({**POINT, "tool": tool})


def test_the_functions_are_traced_once_whatever_the_params_and_bounds():
    calls = []
    problem = workshop(calls)
    for rate in ([1, 2], np.float32([3, 4]), jnp.ones(2), (0.5, 0.5)):
        for order in (1, 2.5, np.int32(3), True):
            changed = problem.with_params({"rate": rate, "order": order})
            values = changed.with_bounds(upper={"hours": order}).evaluate(POINT)
            assert values.inequalities["order"] == order - np.dot(rate, POINT["hours"])
    assert calls == ["shared"]


def test_with_params_changes_neither_the_original_nor_follows_the_callers_array():
    rate = np.array([2.0, 2.0])
    changed = WORKSHOP.with_params({"rate": rate, "order": 0})
    rate[:] = 0
    assert (changed.evaluate(POINT).fun, WORKSHOP.evaluate(POINT).fun) == (80, 70)


def test_a_problem_is_a_pytree_whose_batches_share_one_trace():
    many = [WORKSHOP.with_params({"rate": [r, r], "order": 0}) for r in (1, 2, 3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *many)
    funs = jax.jit(jax.vmap(lambda problem: problem.evaluate(POINT).fun))(stacked)
    assert funs.tolist() == [40, 80, 120]


def test_a_batch_of_problems_outside_vmap_is_refused():
    stacked = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), WORKSHOP)
    with pytest.raises(ValueError, match=r"use jax\.vmap for a batch"):
        stacked.evaluate(POINT)


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"rate": [1, 2]}, ValueError, "leaf order is missing"),
        ({"rate": np.ones(2), "order": 1, "tax": 1}, ValueError, "leaf tax was not declared"),
        ({"rate": [1, 2, 3], "order": 1}, ValueError, r"rate has shape \(3,\), .* with \(2,\)"),
        ({"rate": [1, 2], "order": "ten"}, TypeError, "leaf order is 'ten'"),
        ({"rate": [1, 2], "order": 1j}, TypeError, "leaf order is 1j"),
        (None, ValueError, "is missing"),
    ],
)
def test_bad_params_name_the_leaf(params, error, message):
    with pytest.raises(error, match=message):
        WORKSHOP.with_params(params)


def test_with_params_needs_declared_params():
    with pytest.raises(ValueError, match="has no params"):
        jm.Problem(lambda x: x, jm.Real()).with_params(1.0)


INDEXED = jm.Problem(
    lambda x, p: p["amount"] * jnp.asarray(PRICES)[p["row"]] + x,
    jm.Real(),
    params={"amount": 1, "row": 0},
)


def test_an_index_in_params_does_not_make_its_neighbours_whole():
    def cost(amount):
        return INDEXED.with_params({"amount": amount, "row": 2}).evaluate(0.0).fun

    assert cost(0.25) == jax.jit(cost)(0.25) == 25


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_fraction_for_an_index_is_refused(transform):
    with pytest.raises(ValueError, match="leaf row is used as int"):
        transform(lambda row: INDEXED.with_params({"amount": 1, "row": row}).evaluate(0.0))(1.5)


def test_a_closed_over_tracer_is_data_and_never_goes_stale():
    def cost(scale):
        return jm.Problem(lambda x: scale * x**2, jm.Real()).evaluate(3.0).fun

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(np.float32([1, 2]))
    assert (values.tolist(), slopes.tolist()) == ([9, 18], [9, 9])


def test_one_function_cannot_edit_the_point_of_the_next():
    problem = jm.Problem(lambda v: v.pop("a"), {"a": jm.Real()}, inequalities=lambda v: v["a"])
    assert problem.evaluate({"a": 2}).inequalities == 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sense": "maximise"}, ValueError, 'Use "min" or "max"'),
        ({"objective": 3.0}, TypeError, "objective is a float"),
        ({"objective": None}, TypeError, "objective is a NoneType"),
        ({"inequalities": [abs, abs]}, TypeError, "inequalities is a list.*return a dict or list"),
        ({"shared": {}}, TypeError, "shared is a dict"),
        ({"params": {"name": "pump"}}, TypeError, "leaf name is 'pump'"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        jm.Problem(**{"objective": abs, "variables": jm.Real(), **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.solve(abs), r"Build one with jm\.Problem"),
        (lambda: jm.solve(WORKSHOP, "simplex"), "'simplex', which is not a method.*'hybrid'"),
        (lambda: jm.solve(WORKSHOP, time_limt=1), "time_limt"),
        (lambda: jm.Hybrid(convx=True), "convx"),
        (lambda: jm.solve(WORKSHOP, x0={"hour": 1}), r"x0 names \['hour'\]"),
    ],
)
def test_solve_refuses_bad_input_before_searching(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
