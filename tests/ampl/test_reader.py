"""Files are read as their format says, however they were saved."""

import codecs
import math

import jax
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._ampl.parser import parse
from jaxminlp._model import tracing
from jaxminlp._model.problem import flatten
from jaxminlp._nlp import multipliers


def content_of(model):
    arrays = (
        model.lower,
        model.upper,
        model.row_lower,
        model.row_upper,
        model.header.integer,
        model.start,
    )
    graph, *roots = (getattr(model.expressions, name) for name in ("graph", "fun", "rows"))
    return repr((graph.op, graph.number, graph.args, roots, model.maximise, arrays))


def rows_of(path):
    return parse(path).expressions.rows_at


@pytest.mark.quick
def test_sample_has_the_values_worked_by_hand(written, sample):
    problem = jm.read_nl(written(sample))
    found = problem.evaluate(np.array([0.5, -1.0, 2.0, 1.0]))
    assert problem.sense == "max"
    assert found.fun == pytest.approx(1.5 + math.exp(-1) - 4.5**2, rel=1e-14)
    assert found.inequalities.tolist() == [-4.5, -3.5]
    assert found.violation == 4
    assert problem.evaluate(np.array([1.0, 1000.0, 1.0, 0.0])).violation == 1000 / 2000


def test_columns_have_their_bounds_kinds_and_start(written, sample):
    columns = jm.read_nl(written(sample)).variables
    assert columns.lower.tolist() == [-2, -np.inf, 0, 0]
    assert columns.upper.tolist() == [2, 1.5, 5, 1]
    assert columns.integer.tolist() == [False, False, True, True]
    np.testing.assert_array_equal(columns.start, [0.25, np.nan, 3, np.nan])


@pytest.mark.parametrize("order", "<>")
def test_binary_equals_text(written, sample, as_binary, order):
    assert content_of(parse(written(as_binary(order)))) == content_of(parse(written(sample)))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: ("# título\n\n" + text.replace("\n", " \t# é\n\n  ")).encode("latin-1"),
        str.rstrip,
        lambda text: text.replace("g3", "G3"),
    ],
)
def test_other_ways_of_saving_read_the_same(written, sample, save):
    other = parse(written(save(sample), "my model.NL"))
    assert content_of(other) == content_of(parse(written(sample)))


def test_names_come_from_files_beside_the_model(written, sample):
    written("\ufeffflow['a b']\r\nheat\r\ncount\r\non\r\n\r\n", "model.col")
    written("mix\nswitch\nprofit\n", "model.row")
    model = parse(written(sample))
    assert model.column_names == ["flow['a b']", "heat", "count", "on"]
    assert model.row_names == ["mix", "switch"]


def test_names_of_another_model_are_not_used(written, sample):
    written("a\nb\n", "model.col")
    with pytest.warns(UserWarning, match="2 names where the model needs 4"):
        assert parse(written(sample)).column_names == ["x[0]", "x[1]", "x[2]", "x[3]"]


# At v0 = -2.5 and v1 = 2.
OPERATORS = {
    "o4 v0 v1": -0.5,
    "o6 v0 v1": 0,
    "o6 v1 v0": 4.5,
    "o11 3 v1 n7 v0": -2.5,
    "o12 3 v0 n1 v1": 2,
    "o12 1 v0": -2.5,
    "o13 v0": -3,
    "o14 v0": -2,
    "o48 v0 v1": math.atan2(-2.5, 2),
    "o55 v0 v1": -1,
    "o57 v0 n0": -2,
    "o58 o3 v0 n7 n2": -0.35,
    "o64 3 n-1 n-2 n0.5 n1 n3 v0": -0.5,
    "o64 3 n-1 n-2 n0.5 n1 n3 v1": 3.5,
    "o35 o22 v0 v1 n1 n2": 1,
    "o35 o21 o23 v0 v1 o29 v0 v1 n1 n2": 2,
    "o35 o20 o24 v0 v1 o28 v1 n2 v0 v1": -2.5,
    "o35 o34 o30 v0 v1 v0 v1": 2,
    "o35 o22 n1 n2 v0 v1": -2.5,
    "o76 v0 n3": -15.625,
    "o77 v0": 6.25,
    "o78 n3 v1": 9,
    "o5 v0 n-2": 0.16,
    "o5 v0 n0": 1,
    "o5 v0 v1": 6.25,
    "o2 o1 v0 v0 v1": 0,
    "o2 o2 n2 v0 o2 v0 n3": 37.5,
    "o0 s3 o2 l100000 o39 n4": 200003,
    "o3 n1 v1": 0.5,
    "o3 v1 n0": math.inf,
    "o43 n-1": math.nan,
    "o2 n0 o43 v0": math.nan,
    "o1 o39 v0 o39 v0": math.nan,
    "o79 v1": 1 / (1 + math.exp(-2)),
    "o80 v0 v1": -6.25,
    "o80 v0 n0.5": -math.sqrt(2.5),
    "o80 v1 n1.5": math.sqrt(8),
    "o70 3 v0 v1 n3": 1,
    "o71 3 n0 v0 n0": 1,
    "o73 v0 v1": 1,
}


def test_operators_that_pyomo_does_not_write(with_rows):
    found = jm.read_nl(with_rows(*OPERATORS)).evaluate(np.array([-2.5, 2.0]))
    assert found.fun == 0
    assert dict(zip(OPERATORS, found.inequalities, strict=True)) == pytest.approx(
        OPERATORS, nan_ok=True
    )


@pytest.mark.parametrize(
    ("expression", "x", "expected"),
    [
        ("o3 v0 n49", (49, 0), 1),
        ("o13 o3 v0 n49", (49, 0), 1),
        ("o55 v0 n49", (49, 0), 1),
        ("o13 o2 n100 o2 n0.29 v0", (100, 0), math.floor(100 * (0.29 * 100))),
        ("o24 o1 o0 v0 v1 v0 v1", (1e17, 1), 0),
        ("o13 o42 v0", (1000, 0), 3),
        ("o4 v0 n0.1", (1, 0), math.fmod(1, 0.1)),
        ("o57 v0 v1", (2.5, 0), 2),
        ("o57 v0 n0", (0.49999999999999994, 0), 0),
        ("o57 v0 n1", (0.15, 0), 0.1),
        ("o57 v0 n2", (0.125, 0), 0.12),
        ("o57 v0 v1", (250, -2.7), 200),
        ("o57 n2.5 n0", (0, 0), 2),
        ("o58 v0 n2", (0.29, 0), 0.29),
        ("o58 n0.29 n2", (0, 0), 0.29),
        ("o58 v0 v1", (-0.297, 2), -0.29),
        ("o58 v0 v1", (2.9, 0), 2),
    ],
)
def test_the_last_bit_is_that_of_the_ampl_solver_library(with_rows, expression, x, expected):
    assert rows_of(with_rows(expression))(np.array(x, float)).tolist() == [expected]


def test_division_stays_division_under_jit_and_vmap(with_rows, float64):
    rows = rows_of(with_rows("o3 v0 n49", "o13 o3 v1 n49"))
    assert jax.jit(jax.vmap(rows))(np.full((3, 2), 49.0)).tolist() == [[1, 1]] * 3


def test_a_defined_variable_is_exact_below_a_step(written, sample):
    text = sample.replace("2 2\nn0", "2 0\no2\nn100\no2\nn0.29\nv1")
    text = text.replace("C0\no2\nv4\nv1", "C0\no13\nv4")
    assert rows_of(written(text))(np.array([0, 100.0, 0, 0]))[0] == math.floor(100 * (0.29 * 100))


FLOOR_OF_RATIO = (
    "g3 1 1 0|1 1 1|1 0|0 0|1 0 0|0 0|0 0 0 1 0|0 1|0 0|0 0 0|"
    "C0|o13|o3|v0|n49|O0 0|n0|r|2 1|b|0 0 300|G0 1|0 1|"
).replace("|", "\n")


def test_the_floor_of_a_ratio_is_solved(written):
    result = jm.solve(jm.read_nl(written(FLOOR_OF_RATIO)))
    assert (result.status, result.fun) == ("optimal", 49)


@pytest.mark.parametrize("stop", [1, 3000])
def test_multipliers_on_the_host_are_the_compiled_ones(written, sample, stop, float64):
    problem = jm.read_nl(written(sample))
    flat, x = flatten(problem), jm.solve(problem, max_evaluations=stop).x
    found, expected = multipliers.estimate_on_host(flat, x), jax.jit(multipliers.estimate)(flat, x)
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(expected), atol=1e-7)


def test_a_default_solve_never_traces_the_model(written, sample, monkeypatch):
    monkeypatch.setattr(tracing, "_trace", lambda *_: pytest.fail("the model was traced"))
    problem = jm.read_nl(written(sample))
    result = jm.solve(problem, max_evaluations=2000)
    assert result.feasible and result.fun == problem.evaluate(result.x).fun


def test_derivatives_are_finite_where_the_mathematics_is(with_rows):
    rows = rows_of(with_rows("o5 v0 n2", "o5 v1 n3", "o35 o29 v1 n0 o39 v1 o2 n5 v1"))
    x = np.array([0, -1], np.float32)
    first, second = jax.jit(lambda x: (jax.jacrev(rows)(x), jax.hessian(rows)(x)))(x)
    assert first.tolist() == [[0, 0], [0, 3], [0, 5]]
    assert second.sum(axis=(1, 2)).tolist() == [2, -6, 0]


def test_no_gradient_comes_from_a_branch_not_taken_or_a_condition(with_rows):
    entropy = "o35 o29 v0 n0 o2 v0 o43 v0 n0"
    nested = "o35 o29 v1 n0 o35 o29 o43 v1 n1 o39 v1 v1 o2 n3 v1"
    rows = rows_of(with_rows(entropy, nested, "o0 v0 o13 o39 v0", "o80 v1 n1.5"))
    assert jax.jit(jax.jacrev(rows))(np.float32([0, -1])).tolist() == [
        [0, 0],
        [0, 3],
        [1, 0],
        [0, 1.5],
    ]


def test_an_undefined_row_leaves_the_others_alone(with_rows):
    rows = rows_of(with_rows("o0 o39 v0 v1", "o0 o39 v1 v0"))
    values, jacobian = jax.jit(lambda x: (rows(x), jax.jacfwd(rows)(x)))(np.float32([-1, 4]))
    assert np.isnan(values[0]) and values[1] == 1
    assert jacobian[1].tolist() == [1, 0.25]


def test_the_program_does_not_grow_with_the_terms(with_rows):
    def operations(count):
        terms = " ".join(f"o2 o41 o0 v0 n{k} o44 o2 n-{k} v1" for k in range(2, count + 2))
        return len(jax.make_jaxpr(rows_of(with_rows(f"o54 {count} {terms}")))(np.ones(2)).eqns)

    assert operations(1000) == operations(10)


def test_deep_sums_become_one_flat_sum(with_rows):
    depth = 20_000
    model = parse(with_rows("o0 v0 o16 " * (depth + 1) + "v1", "o0 " * depth + "v0 " * (depth + 1)))
    graph, rows = model.expressions.graph, model.expressions.rows
    assert [[term[0] for term in graph.args[row]] for row in rows] == [[1, -1], [depth + 1]]


def test_deep_nonlinear_expressions_need_no_recursion(with_rows):
    expected = 1.0
    for _ in range(1500):
        expected = math.sin(expected)
    found = jm.read_nl(with_rows("o41 " * 1500 + "v0")).evaluate(np.ones(2))
    assert found.inequalities[0] == pytest.approx(expected)
