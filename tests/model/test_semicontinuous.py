"""`SemiContinuous`: its domain, its bounds, and its proofs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, minimize

import jaxminlp as jm
from examples import minimum_buy_in
from jaxminlp import plots
from jaxminlp._methods.lineup.mesh import mesh_counts
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of

LOWER, UPPER = np.array([2, -5, -1, 3, 1.0]), np.array([4, -2, 1, np.inf, 1])
AIM = np.array([0.8, -1.5, 0.3, 10, 0.7])
NEAREST = jm.Problem(
    lambda v, aim: jnp.sum((v["x"] - aim) ** 2) + v["k"],
    {"x": jm.SemiContinuous(LOWER, UPPER), "k": jm.Discrete([1, 2.5])},
    inequalities=lambda v, _: v["x"][3] - 8,
    params=AIM,
)
halves = st.integers(-8, 8).map(lambda k: k / 2)
ranges = st.tuples(halves, halves).map(sorted)


@given(ranges, ranges, ranges, halves)
def test_the_columns_hold_just_the_values_that_the_last_bounds_leave(own, first, last, x):
    problem = jm.Problem(lambda x: x, jm.SemiContinuous(*own))
    values = [v for v in np.arange(-8, 9) / 2 if v == 0 or own[0] <= v <= own[1]]
    if any(first[0] <= v <= first[1] for v in values):
        problem = problem.with_bounds(*first)
    if not (left := [v for v in values if last[0] <= v <= last[1]]):
        with pytest.raises(ValueError, match="leaves variable x no value"):
            problem.with_bounds(*last)
        return
    flat = flatten(problem.with_bounds(*last))
    nearest = flat.decode(flat.project(flat.layout.flatten(x, "x")))
    assert nearest in left
    assert abs(nearest - x) == min(abs(v - x) for v in left) or x not in left
    assert_array_equal(flat.layout.switches.hull(flat.lower, flat.upper), [left[:1], left[-1:]])
    assert flat.decode(flat.layout.flatten(x, "x")) == pytest.approx(x)


def test_an_empty_range_is_refused():
    with pytest.raises(ValueError, match=r"\[3, 2\] of variable stake\[1\] are crossed.*Swap"):
        jm.Problem(jnp.sum, {"stake": jm.SemiContinuous([1, 3], 2)})


def test_results_and_plots_show_one_float_for_each():
    result = jm.solve(NEAREST, x0={"x": AIM})
    assert result.status == "optimal"
    assert_allclose(result.x["x"], [0, -2, 0.3, 8, 1], atol=1e-6)
    assert result.x["x"][0] == 0
    assert_allclose(result.multipliers.bounds["x"], [0, 1, 0, 0, -0.6], atol=1e-5)
    table = plots.solutions(NEAREST, result).axes[0]
    assert [text.get_text() for text in table.texts] == ["1", "0", "-2", "0.3", "8", "1"]
    grid = plots.landscape(NEAREST, result, "x[0]", "x[1]", resolution=9).axes[0].collections[0]
    drawn = ~grid.get_array().mask
    assert drawn.any(0).sum() * drawn.any(1).sum() == drawn.sum() == 6 * 7  # none in the gaps


def test_a_value_that_is_off_leaves_the_optimum_its_derivatives():
    problem = jm.Problem(
        lambda x, aim: jnp.sum((x - aim) ** 2), jm.SemiContinuous([2, -5], [4, -2]), params=AIM[:2]
    )
    state = jm.Subspace(population=40).init(problem, jax.random.key(0), x0=[3, 0])

    def answer(aim):
        return jm.Subspace(population=40).best(problem.with_params(aim), state).x

    x, slope = jax.jvp(answer, (jnp.array([3, -0.5]),), (jnp.ones(2),))
    assert_allclose(slope, [1, 0], atol=1e-5)
    assert not np.signbit(x).any()


def test_a_mesh_counts_the_declared_variables():
    assert mesh_counts(flatten(NEAREST), {"k": 2, "x": 3}) == [2, *[3] * 5, *[2] * 4]


@pytest.mark.parametrize(
    ("test", "is_switch"),
    [
        (lambda x: x != 0, [True, True]),
        (lambda x: abs(x) > 1e-6, [True, True]),
        (lambda x: x >= 3, [False, False]),
    ],
)
def test_a_comparison_that_a_range_decides_is_one_of_the_switch(test, is_switch):
    problem = jm.Problem(lambda x: jnp.sum(test(x)), jm.SemiContinuous([2, -np.inf], [4, -1]))
    structure = structure_of(flatten(problem))
    assert structure.is_switch[2:].tolist() == is_switch
    assert (0 in structure.objective.columns) == (not is_switch[0])


def test_the_example_is_proved_at_the_best_choice_of_assets():
    model, variances = minimum_buy_in, []
    rows = LinearConstraint([np.ones(8), model.RETURNS], [1, model.WANTED_RETURN], [1, np.inf])
    for held in itertools.chain(*(itertools.combinations(range(8), k) for k in (2, 3, 4))):
        bounds = np.isin(range(8), held)[:, None] * [model.SMALLEST, model.LARGEST]
        found = minimize(model.variance, bounds.mean(1), bounds=bounds, constraints=rows, tol=1e-9)
        variances += [found.fun] * int(found.success)
    result = jm.solve(model.problem)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(min(variances), rel=1e-5)
    assert np.all((result.x == 0) | (result.x >= model.SMALLEST))
