"""What the analysis finds in a `jnp` model, and what presolve computes from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxminlp._methods.hybrid.genome import genome_of
from numpy.testing import assert_allclose

import jaxminlp as jm
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.model import analyse

pytestmark = pytest.mark.usefixtures("float64")


def analysed(*arguments, **functions):
    flat = flatten(jm.Problem(*arguments, **functions))
    return flat, analyse(flat, by_class=True)


@pytest.mark.quick
def test_linear_rows_and_sparsity_come_from_the_jaxpr():
    matrix = np.array([[1.0, 0, -2, 0], [0, 0, 0, 3]])
    _, analysis = analysed(
        jnp.sum,
        jm.Real(0, 1, shape=4),
        inequalities=lambda x: (2 * (matrix @ x - 1), x[1] * x[2] + x[0]),
    )
    rows = analysis.structure.rows
    assert [row.linear for row in rows] == [{0: 2, 2: -4}, {3: 6}, {0: 1}]
    assert [row.offset for row in rows] == [-2, -2, 0]
    assert [row.rest_columns for row in rows] == [set(), set(), {1, 2}]


def test_an_integer_seen_only_through_a_comparison_is_never_relaxed():
    _, analysis = analysed(lambda n: jnp.where(n[0] > 1, n[1], 3.0), jm.Integer(0, 4, shape=2))
    assert analysis.pinned.tolist() == [True, False]


def test_a_linear_solve_leaves_the_model_to_dense_algebra():
    _, analysis = analysed(
        lambda x: jnp.linalg.solve(jnp.diag(x) + 1, x)[0], jm.Real(1, 2, shape=2)
    )
    assert analysis.structure is None


def test_defined_variables_epigraphs_and_slacks_are_computed():
    def rows(x):
        n, defined, _, over, under = x
        return defined - 2 * n**2, n - 2.5 - over + under

    flat, analysis = analysed(
        lambda x: x[2] + x[3] + x[4],
        (jm.Integer(0, 5), jm.Real(), jm.Real(), jm.Real(0), jm.Real(0)),
        inequalities=lambda x: (x[1] - x[2], 5 - x[2]),
        equalities=rows,
    )
    assert analysis.follows.tolist() == [False, True, True, True, True]
    assert analysis.completion.is_exact
    x, space = np.zeros((analysis.n, 2)), analysis.space(flat)
    x[0] = [1, 4]
    done, *_ = jax.jit(lambda e: e.evaluate(x, space.lower, space.upper))(analysis.evaluator(flat))
    assert_allclose(done[:5].T, [[1, 2, 5, 0, 1.5], [4, 32, 32, 1.5, 0]])


def test_a_one_hot_group_is_one_gene():
    flat, analysis = analysed(
        jnp.prod,
        jm.Binary(shape=6),
        equalities=lambda x: jnp.sum(x[:3]) - 1,
        inequalities=lambda x: x[3] + x[4] - 1,
    )
    lower, upper = genome_of(analysis).bounds(analysis.space(flat))
    assert (upper - lower + 1)[:6, 0].tolist() == [3, 1, 1, 3, 1, 2]
