"""What the analysis finds in a `jnp` model, and what presolve computes from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminlp as jm
from jaxminlp._expr.derivatives import smoothed
from jaxminlp._expr.evaluation import Function
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.oracle import KktOracle

pytestmark = pytest.mark.usefixtures("float64")


def analysed(*arguments, **functions):
    return presolved(flatten(jm.Problem(*arguments, **functions)), by_class=False)


@pytest.mark.quick
def test_linear_rows_and_sparsity_come_from_the_jaxpr():
    matrix = np.array([[1.0, 0, -2, 0], [0, 0, 0, 3]])
    analysis = analysed(
        jnp.sum,
        jm.Real(0, 1, shape=4),
        inequalities=lambda x: (2 * (matrix @ x - 1), x[1] * x[2] + x[0]),
    )
    rows = analysis.structure.rows
    assert [row.linear for row in rows] == [{0: 2, 2: -4}, {3: 6}, {0: 1}]
    assert [row.offset for row in rows] == [-2, -2, 0]
    assert [row.rest_columns for row in rows] == [set(), set(), {1, 2}]


def test_an_integer_seen_only_through_a_comparison_is_never_relaxed():
    analysis = analysed(lambda n: jnp.where(n[0] > 1, n[1], 3.0), jm.Integer(0, 4, shape=2))
    assert analysis.pinned.tolist() == [True, False]


def test_defined_variables_epigraphs_and_slacks_are_computed():
    def rows(x):
        n, defined, _, over, under = x
        return defined - 2 * n**2, n - 2.5 - over + under

    analysis = analysed(
        lambda x: x[2] + x[3] + x[4],
        (jm.Integer(0, 5), jm.Real(), jm.Real(), jm.Real(0), jm.Real(0)),
        inequalities=lambda x: (x[1] - x[2], 5 - x[2]),
        equalities=rows,
    )
    assert analysis.eliminated.tolist() == [False, True, True, True, True]
    assert analysis.elimination.is_exact
    graph, layout = analysis.structure.graph, analysis.layout
    inputs = [node for name in ("x", "lower", "upper") for node in graph.inputs(name, 5)]
    computed = Function(graph, inputs, analysis.elimination.x)
    for point in ([1, 2, 5, 0, 1.5], [4, 32, 32, 1.5, 0]):
        assert_allclose(computed(np.r_[point[0], [0] * 4, layout.lower, layout.upper]), point)


def test_a_one_hot_group_is_one_gene():
    analysis = analysed(
        jnp.prod,
        jm.Binary(shape=6),
        equalities=lambda x: jnp.sum(x[:3]) - 1,
        inequalities=lambda x: x[3] + x[4] - 1,
    )
    assert analysis.genome.home.tolist() == [0, 0, 0, 3, 3, 5]
    assert analysis.genome.last[:, 0].tolist() == [2, 0, 0, 2, 0, 0]


SWITCHES = {
    "where": lambda on, x, cap: jnp.where(on, x**2 + 3, 0.1),
    "comparison": lambda on, x, cap: jnp.where(on < 0.5, jnp.exp(x), 2 * x) + (on == 1),
    "infinite param": lambda on, x, cap: jnp.minimum(jnp.where(on, 1.5, cap), x),
    "infinite factor": lambda on, x, cap: jnp.minimum(jnp.where(on, cap**2 * (x + 3), x), 7),
    "undefined when off": lambda on, x, cap: jnp.where(on, jnp.log(x), 0),
    "huge when off": lambda on, x, cap: jnp.where(on, x, 1e20),
    "huge penalty": lambda on, x, cap: x + 1e20 * (on == 0),
}


@pytest.mark.parametrize("idiom", SWITCHES)
def test_a_switch_gets_a_relaxation_that_agrees_at_both_ends(idiom, float64):
    function = SWITCHES[idiom]
    flat = flatten(
        jm.Problem(lambda v, cap: function(*v, cap), (jm.Binary(), jm.Real(-2, 2)), params=np.inf)
    )
    model = presolved(flat, by_class=False)
    x = np.array([[0.0, 0, 1, 1], [-1, 0.7, 0.3, 1.9]])
    values, _ = jax.jit(KktOracle.slopes)(model.kkt_oracle(flat), x, x)
    assert_allclose(values[0], function(*x, np.inf), rtol=1e-14)
    assert model.pinned[0] == idiom.startswith("huge")
    assert model.as_vouched(model.fixed_space, convex=True).pinned[0]


@pytest.mark.parametrize(("on", "price"), [(1, 0.3), (0, 0.3), (0, np.inf), (0, np.nan)])
def test_the_local_solver_sees_the_params_behind_a_switch(on, price):
    def cost(v, price):
        return jnp.where(v[0], price, 0) + jnp.where(v[0], price * v[1] ** 2, 0) + v[1]

    flat = flatten(jm.Problem(cost, (jm.Binary(), jm.Real(0, 3)), params=1.0))
    model = presolved(flat, by_class=False).structure
    graph = model.graph
    roots = smoothed(graph, model.x, [model.fun], graph.constant(0.1))
    function = Function(graph, [*model.x, *model.data, *graph.inputs("reach", 2)], roots)
    assert model.is_switch[0]
    assert_allclose(function(np.array([on, 2, price, 1, 1])), cost((on, 2), price))
