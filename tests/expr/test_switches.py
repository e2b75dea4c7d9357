"""The forms that a `where` on binaries is given, against the user's own function."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxminlp as jm
from bench.superstructures import eight_process, plant
from jaxminlp._expr.evaluation import Function
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation.convexity import curved_sides

pytestmark = pytest.mark.usefixtures("float64")

CONDITIONS = [
    lambda on, p: on[0],
    lambda on, p: on[1],
    lambda on, p: 1 - on[0],
    lambda on, p: 1 - on[1],
    lambda on, p: on[0] * (1 - on[2]),
    lambda on, p: on[1] + on[2] >= 1,
    lambda on, p: (on[0] == 0) & (on[1] > 0.5),
    lambda on, p: on[2] * (p > 1),
    lambda on, p: p > 1,
    lambda on, p: on[0] * p > 1,
    lambda on, p: 1 - (on.sum() * p == 2),
]
TERMS = [
    lambda a, b, p: a,
    lambda a, b, p: a,
    lambda a, b, p: a - 2,
    lambda a, b, p: 1 - a,
    lambda a, b, p: a - b,
    lambda a, b, p: a - p,
    lambda a, b, p: p * a - b,
    lambda a, b, p: jnp.log(a) - b,
    lambda a, b, p: b - jnp.sqrt(a - 1),
    lambda a, b, p: 2 / a - b,
    lambda a, b, p: b / (a - 2) + 1,
    lambda a, b, p: jnp.log1p(a / p) - b,
    lambda a, b, p: a**1.5 - a * b,
]
ROWS = [
    lambda on, f, g: jm.when(on, f),
    lambda on, f, g: jm.when(on, f),
    lambda on, f, g: jnp.where(on, f, g),
    lambda on, f, g: jnp.where(on, f, 0) - g,
    lambda on, f, g: jnp.where(on, f, 0) + jnp.where(on, 0, g),
    lambda on, f, g: f - 2 * on,
]
PARTS = st.tuples(
    *map(st.sampled_from, (CONDITIONS, TERMS, TERMS, list(itertools.permutations(range(3)))))
)
GRID = np.array([*itertools.product(*[[0, 1]] * 3, *[[-1, 0, 1, 2, 4]] * 3)], float)


@settings(max_examples=12)
@given(
    rows=st.lists(st.tuples(st.sampled_from(ROWS), PARTS, st.booleans()), min_size=1, max_size=3),
    cost=PARTS,
    lower=st.sampled_from([0, 0, -1, -np.inf]),
    upper=st.sampled_from([4, np.inf]),
    p=st.sampled_from([1.0, 2.0]),
)
def test_both_forms_keep_the_feasible_points_and_their_objective(rows, cost, lower, upper, p):
    def parts_at(v, p, condition, f, g, order):
        a, b, c = (v[1][k] for k in order)
        return condition(v[0], p), f(a, b, p), g(c, a, p)

    def of_kind(is_equality):
        return lambda v, p: [r(*parts_at(v, p, *own)) for r, own, e in rows if e == is_equality]

    problem = jm.Problem(
        lambda v, p: jnp.where(*parts_at(v, p, *cost)),
        (jm.Binary(shape=3), jm.Real(lower, upper, shape=3)),
        inequalities=of_kind(False),
        equalities=of_kind(True),
        params=p,
    )
    flat, is_inside = flatten(problem), GRID.min(1) >= lower
    fun, rows_at, _ = jax.vmap(lambda x: flat.trace.values_and_shared(x, flat.data))(GRID)
    fun, structure = np.asarray(fun), structure_of(flat)
    with np.errstate(invalid="ignore"):
        margins = flat.margins(np.array(rows_at))
    is_feasible = is_inside & np.isfinite(fun) & (margins <= 1e-6).all(1)
    for plain in (False, True):
        graph, roots = structure.with_data(flat, plain)
        values = np.array([*map(Function(graph, structure.x, roots), GRID)])
        misses = np.where(structure.sides.equality, abs(values[:, 1:]), values[:, 1:])
        holds = is_inside & np.all(misses <= 1e-6, axis=1) & np.isfinite(values[:, 0])
        assert holds.tolist() == is_feasible.tolist()
        assert_allclose(values[holds, 0], fun[holds], atol=1e-9)


def linear_rows(problem):
    structure = structure_of(flatten(problem))
    assert not any(row.rest for row in structure.rows)
    return [(row.linear, row.offset) for row in structure.rows]


@pytest.mark.quick
def test_big_ms_come_from_what_the_other_rows_imply():
    problem = jm.Problem(
        lambda v: v[1],
        (jm.Binary(), jm.Real(0)),
        inequalities=lambda v: jm.when(v[0], jm.between(2, v[1], 7)),
        equalities=lambda v: jm.when(1 - v[0], v[1]),
    )
    assert linear_rows(problem) == [({0: -7, 1: 1}, 0), ({0: 2, 1: -1}, 0), ({0: -7, 1: 1}, 0)]


def test_an_equation_that_holds_anyway_when_off_stays_one_equation():
    structure = structure_of(flatten(plant("when", 1, 2, most=np.inf)))
    names = np.array(flatten(plant("when", 1, 2)).trace.rows.names)[structure.sides.row]
    assert names[structure.sides.equality].tolist() == ["balance[0]", "yield[0, 0]", "yield[0, 1]"]


def test_when_and_where_give_one_graph():
    first, second = (structure_of(flatten(eight_process(form))) for form in ("when", "where"))
    assert [row.linear for row in first.rows] == [row.linear for row in second.rows]


def test_a_convex_row_stays_convex_though_it_is_undefined_when_off():
    flat = flatten(
        jm.Problem(
            jnp.sum,
            jm.Integer([0, -3], [1, 3]),
            inequalities=lambda v: jm.when(v[0], 1 - jnp.log(v[1])),
        )
    )
    with np.errstate(all="ignore"):
        assert curved_sides(structure_of(flat), flat)[1]
