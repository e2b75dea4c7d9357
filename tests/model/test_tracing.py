import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._model.problem import flatten

TABLE = np.array([1.0, 2.0, 3.0])
VARIABLES = {"x": jm.Real(shape=2), "n": jm.Integer(0, 2), "kind": jm.Categorical(3)}
pytestmark = pytest.mark.usefixtures("float64")


def float32_loop(v):
    return jax.lax.scan(lambda total, x: (total + x.astype(float), x), np.float32(0), v["x"])[0]


@pytest.mark.parametrize(
    ("objective", "advice"),
    [
        (lambda v: 1.0 if v["n"] > 0 else 0.0, r"jnp\.where"),
        (lambda v: max(v["n"], 1), r"jnp\.maximum"),
        (lambda v: math.sin(v["n"]), r"jnp\.sin for math\.sin"),
        (lambda v: np.exp(v["n"]), "jnp in place of np"),
        (lambda v: np.array([v["n"], 1.0]).sum(), "jnp"),
        (lambda v: TABLE[v["kind"]], r"jnp\.asarray\(table\)\[i\]"),
        (lambda v: [1, 2, 3][v["kind"]], r"jnp\.asarray\(table\)\[i\]"),
        (lambda v: jnp.asarray(TABLE)[v["n"]], "Integer variables arrive as floats"),
        (lambda v: v["x"][v["x"] > 0].sum(), r"jnp\.where\(mask"),
        (lambda v: v["y"], "only the keys"),
        (float32_loop, "mixes in a float32 array"),
    ],
)
def test_an_untraceable_function_gets_its_line_and_a_remedy(objective, advice):
    with pytest.raises((TypeError, ValueError), match=advice) as caught:
        flatten(jm.Problem(objective, VARIABLES))
    line = objective.__code__.co_firstlineno + (objective is float32_loop)
    assert f"the objective function at {__file__}, line {line}" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "signature"),
    [
        ({"params": 1.0}, r"objective function.*\n.*fn\(x, params\)"),
        ({"shared": lambda v: 1.0}, r"objective function.*\n.*fn\(x, shared\)"),
        ({"equalities": lambda v, p: 0.0}, r"equalities function.*\n.*fn\(x\)"),
    ],
)
def test_a_wrong_signature_gets_the_right_one(options, signature):
    with pytest.raises(TypeError, match=signature):
        flatten(jm.Problem(lambda v: v["n"], VARIABLES, **options))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("objective", "error", "message"),
    [
        (lambda v: v["x"], ValueError, r"shape \(2,\), but must return one scalar.*jnp\.sum"),
        (lambda v: (v["n"], v["n"]), TypeError, "returns tuple, but must return one scalar"),
        (lambda v: None, TypeError, "objective function returns None"),
        (lambda v: v["n"] * 1j, TypeError, "objective is complex"),
        (lambda v: "cheap", TypeError, "objective is a str"),
    ],
)
def test_the_objective_must_be_one_real_number(objective, error, message):
    with pytest.raises(error, match=message):
        flatten(jm.Problem(objective, VARIABLES))


@pytest.mark.parametrize("objective", [lambda v: 2, lambda v: v["x"][:1], lambda v: v["kind"]])
def test_constants_integers_and_single_entries_count_as_scalars(objective):
    fun = jm.Problem(objective, VARIABLES).evaluate({"x": [2, 0], "n": 0, "kind": 2}).fun
    assert (fun, fun.shape, fun.dtype) == (2, (), np.float64)


def test_the_shared_value_must_hold_arrays():
    problem = jm.Problem(lambda v, s: 0.0, VARIABLES, shared=lambda v: {"mesh": object()})
    with pytest.raises(TypeError, match="shared function returns a object at mesh"):
        flatten(problem)


def test_the_shared_analysis_runs_once_a_point():
    problem = jm.Problem(
        lambda x, s: s,
        jm.Real(),
        inequalities=lambda x, s: s - 1,
        equalities=lambda x, s: 2 * s,
        shared=jnp.tanh,
    )
    assert str(jax.make_jaxpr(flatten(problem).values)(np.zeros(1))).count("tanh") == 1


@pytest.mark.quick
@pytest.mark.parametrize("precisions", [(np.float32, np.float64), (np.float64, np.float32)])
def test_numpy_constants_and_bounds_serve_both_precisions_in_either_order(precisions):
    tenths = np.array([0.1, 0.3])
    problem = jm.Problem(
        lambda v: jax.lax.fori_loop(0, 1, lambda _, x: x - tenths, v["x"])[0],
        {"x": jm.Real(-tenths, 1), "plate": jm.Discrete(tenths)},
        inequalities=lambda v: v["x"] + tenths,
    )

    @jax.jit
    def probe(zero):
        flat = flatten(problem.with_bounds({"x": zero - 1}))
        fun, rows = flat.values(jnp.zeros(3) + zero)
        return -fun, rows[0], -flat.lower[1], flat.decode(jnp.zeros(3))["plate"]

    for dtype in precisions:
        with jax.enable_x64(dtype is np.float64):
            assert [(v.dtype, float(v)) for v in probe(dtype(0))] == [
                (dtype, float(dtype(0.1)))
            ] * 4


def test_a_constant_is_fixed_when_the_model_is_traced():
    table = np.array([1.0, 2.0])
    problem = jm.Problem(lambda x: table @ x, jm.Real(shape=2))
    flatten(problem)
    table[:] = 0
    assert problem.evaluate([1, 1]).fun == 3
