"""What stays array code, what keeps its structure beside it, and what may then be claimed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxminlp as jm
from bench.array_code import subset
from jaxminlp._expr.evaluation import Function
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.problem import flatten
from jaxminlp._nlp.sparse.derivatives import Derivatives
from jaxminlp._nlp.sparse.model import SparseModel
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.structure import structure_of

pytestmark = pytest.mark.usefixtures("float64")

MATRIX = np.random.default_rng(0).normal(size=(400, 400)) / 8
W, X = MATRIX[:64, :64], MATRIX[:, :200]


def steps(x, length, rate=jnp.sin):
    return lax.scan(lambda y, _: (y + 0.01 * x[0] * rate(y) + x[1], y), 1.0, length=length)[1]


def shapes(function, size=400):
    """The counts of operands and results of each array node in some rows."""
    flat = flatten(jm.Problem(jnp.sum, jm.Real(0, 1, shape=size), inequalities=function))
    return [(len(array.operands), len(array.results)) for array in structure_of(flat).arrays]


SHAPES = {
    "subset": (lambda x: jnp.sum((X @ (x[:200] * x[200:]) - 1) ** 2), [(200, 1)]),
    "with an intercept": (lambda x: jnp.mean((X @ x[:200] + x[200]) ** 2), [(201, 1)]),
    "by broadcasting": (lambda x: jnp.sum((X * x[None, :200]).sum(1) ** 2), [(200, 1)]),
    "large form": (lambda x: x @ MATRIX @ x, [(400, 1)]),
    "network": (lambda x: W[:2] @ jnp.tanh(W @ jnp.tanh(X[:64] @ x[:200])), [(200, 2)]),
    "determinant": (lambda x: jnp.linalg.slogdet((W[:9] * x[None, :64]) @ W[:9].T)[1], [(64, 1)]),
    "solve": (lambda x: X[:, :8] @ jnp.linalg.solve(W[:8, :8] + jnp.diag(x[:8]), x[:8]), [(16, 8)]),
    "long scan": (lambda x: steps(x[:2], 2000)[-1] + x[2], [(2, 1)]),
    "long loop": (
        lambda x: lax.fori_loop(0, 5000, lambda i, y: jnp.sin(y) + x[i % 9], 1.0),
        [(400, 1)],
    ),
    "two of them": (lambda x: jnp.sort(x[:3])[0] + jnp.median(x[3:8]), [(3, 3), (5, 5)]),
    "under jit": (jax.jit(lambda x: jnp.append(x, jnp.sort(x[:20])[0])), [(20, 1)]),
    "linear rows": (lambda x: MATRIX @ x, []),
    "sparse rows by broadcasting": (lambda x: (np.eye(400) * x[None]).sum(1), []),
    "linear scan": (lambda x: lax.scan(lambda y, a: (0.9 * y + a, y), 0.0, jnp.tile(x, 3))[1], []),
    "sparse squares": (lambda x: jnp.sum((np.diff(np.eye(400), axis=0) @ x) ** 2), []),
    "small form": (lambda x: x[:160] @ MATRIX[:160, :160] @ x[:160], []),
    "few factors": (lambda x: jnp.sum((MATRIX[:10] @ x) ** 2), []),
    "few unknowns": (lambda x: jnp.sum((X[:, :20] @ x[:20] - 1) ** 2), []),
    "short scan": (lambda x: steps(x, 50), []),
}


@pytest.mark.parametrize("name", SHAPES)
def test_array_code_has_few_operands_and_results_and_linear_code_is_unrolled(name):
    assert shapes(SHAPES[name][0]) == SHAPES[name][1]


def test_the_other_rows_keep_their_structure():
    def inequalities(v):
        return jnp.sort(v["x"])[1] - 2 * v["top"], v["x"] - 3 * v["on"], jnp.sum(v["x"]) - v["all"]

    variables = {
        "all": jm.Real(),
        "on": jm.Binary(shape=3),
        "top": jm.Real(),
        "x": jm.Real(0, 9, shape=3),
    }
    problem = jm.Problem(
        lambda v: v["all"] + v["top"],
        variables,
        inequalities=inequalities,
        equalities=lambda v: jnp.sum(v["on"]) - 1,
    )
    model = presolved(flat := flatten(problem), by_class=False)
    first, second, *_ = model.structure.rows
    assert (first.linear, first.rest_columns, second.linear) == ({4: -2}, {5, 6, 7}, {1: -3, 5: 1})
    assert model.genome.home.tolist() == [0, 1, 1, 1, 4, 5, 6, 7]
    assert np.flatnonzero(model.eliminated).tolist() == [0]
    ends = flat.lower[:, None], flat.upper[:, None], np.zeros((6, 1)), np.array([np.inf])
    lower, upper, is_empty = jax.jit(lambda *a: model.propagator(flat).tighten(*a))(*ends)
    assert_allclose(upper[5:, 0], 3)
    assert (lower[4, 0], upper[4, 0], is_empty[0]) == (-np.inf, np.inf, False)


@jax.custom_vjp
def root(x):
    return jnp.cbrt(x + 1)


root.defvjp(lambda x: (root(x), x), lambda x, slope: (slope * (x + 1) ** (-2 / 3) / 3,))


def looped(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, jnp.sin(c[1] * x)), (0, x))[1]


def called(x):
    return jax.pure_callback(
        np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
    )


@pytest.mark.parametrize(
    ("code", "same", "accuracy"),
    [
        (lambda a: lax.cbrt(2 + W[:17, :20] @ a)[:2], None, 1e-10),
        (looped, lambda a: jnp.sin(jnp.sin(a * a) * a), 1e-10),
        (root, lambda a: jnp.cbrt(a + 1), 1e-4),
        (called, jnp.sin, 1e-4),
    ],
    ids=["reverse", "while_loop", "custom_vjp", "callback"],
)
def test_the_hosts_derivatives_are_those_of_jax(code, same, accuracy):
    def stacked(x, scale, code):
        first, second = code(scale * x[:20] * x[20:]), lax.cbrt(jnp.exp(x[18:22]) + 1)
        return jnp.stack([jnp.sum(first**2) + x[0] * x[1], first[0] * second[1], second[0] + x[3]])

    problem = jm.Problem(
        lambda x, scale, values: values[0],
        jm.Real(0, 1, shape=40),
        inequalities=lambda x, scale, values: values[1:],
        shared=lambda x, scale: stacked(x, scale, code),
        params=0.7,
    )
    model, weights = SparseModel.of(flatten(problem), Clock()), np.array([1, -2, 0.5])
    x, free = np.random.default_rng(1).uniform(size=40), np.r_[1:19, 20:39]
    x[0] = 0
    v = model.with_derivatives(model.evaluate(x))
    derivatives, (jacobian, hessian) = (
        Derivatives(model, free, v),
        (np.zeros((k, 37)) for k in (3, 37)),
    )
    gradients = derivatives.gradients(v)
    jacobian[derivatives.rows, derivatives.columns] = derivatives.jacobian(gradients)
    np.add.at(hessian, tuple(derivatives.pairs), derivatives.hessian(v, gradients, weights))

    def exact(part):
        return stacked(jnp.asarray(x).at[free].set(part), 0.7, same or code)

    theirs = jax.jit(lambda a: (exact(a), jax.jacfwd(exact)(a), jax.hessian(exact)(a)))(x[free])
    assert_allclose(v[model.roots], theirs[0], atol=1e-10)
    assert_allclose(jacobian, theirs[1], atol=accuracy)
    assert_allclose(hessian + hessian.T, np.tensordot(weights, theirs[2], 1), atol=accuracy)
    assert (
        18 not in derivatives.columns[derivatives.rows == 0]
    )  # the column 20, whose factor is fixed at zero


@pytest.mark.parametrize(("power", "rows"), [(2, 400), (3, 400), (3, 20)])
def test_a_dense_hessian_is_right_at_each_point_whether_unrolled_or_not(power, rows):
    X = MATRIX[:rows, :200]
    problem = jm.Problem(lambda x: jnp.sum((X @ x - 1) ** power), jm.Real(shape=200))
    model = SparseModel.of(flatten(problem), Clock())
    derivatives = Derivatives(model, np.arange(200))
    for x in np.random.default_rng(0).normal(size=(2, 200)):
        v, hessian = model.with_derivatives(model.evaluate(x)), np.zeros((200, 200))
        entries = derivatives.hessian(v, derivatives.gradients(v), np.array([0.5]))
        hessian[tuple(derivatives.pairs)] = entries
        bends = power * (power - 1) / 2 * (X @ x - 1) ** (power - 2)
        assert_allclose(hessian + hessian.T, X.T @ (bends[:, None] * X), atol=1e-10)


def test_the_planted_features_are_found():
    problem, target = subset(0, correlation=0.8)
    assert jm.solve(problem, target=target, max_evaluations=100).fun <= target


@settings(max_examples=15)
@given(st.lists(st.floats(), min_size=1, max_size=9), st.sampled_from(["clip", "fill", "wrap"]))
def test_a_look_up_in_a_small_table_is_exact(table, mode):
    table, places = np.array(table), np.arange(-12, 13)
    problem = jm.Problem(lambda n: jnp.take(table, n.astype(int), mode=mode), jm.Integer(-12, 12))
    structure = structure_of(flatten(problem))
    ours = Function(structure.graph, structure.x, [structure.fun])
    expected = np.take(table, places, mode="clip" if mode == "clip" else "wrap")
    expected[(mode == "fill") & ((places < -len(table)) | (places >= len(table)))] = np.nan
    assert_array_equal([ours(np.array([n], float))[0] for n in places], expected)


def test_a_small_table_has_a_proof():
    table = jnp.asarray([3.0, -7, 2.5, 9, -2, 4])
    variables = jm.Categorical(6), jm.Real(-9, 9)
    result = jm.solve(jm.Problem(lambda v: (v[1] - table[v[0]]) ** 2 + v[1] ** 2, variables))
    assert (result.status, result.fun) == ("optimal", pytest.approx(2, abs=1e-4))


def test_array_code_of_params_alone_costs_no_proof():
    def cost(v, p):
        return jnp.sum((jnp.linalg.cholesky(p["form"]) @ v - jnp.arange(999.0)[p["kind"]]) ** 2)

    params = {"form": np.diag([4.0, 9]), "kind": 7}
    problem = jm.Problem(cost, jm.Real(0, 3, shape=2), params=params)
    assert not structure_of(flatten(problem)).arrays
    for kind, least in (7, 1), (9, 9):
        result = jm.solve(problem.with_params(params | {"kind": kind}))
        assert (result.status, result.fun) == ("optimal", pytest.approx(least, abs=1e-5))


def test_no_bound_comes_from_an_array_node():
    def rows(v):  # only a narrow well, or the upper end, is feasible
        return jnp.sort(jnp.stack([abs(v[0] - 1.234567) - 1e-9, 9 - v[0]]))[0] * 1e6

    problem = jm.Problem(
        lambda v: v[0] + v[1], (jm.Real(0, 9), jm.Integer(1, 2)), inequalities=rows
    )
    result = jm.solve(problem)
    assert result.feasible and 1 - 1e-6 <= result.bound <= 2.234567
    assert result.status == "feasible" and "primitive sort" in result.message


@pytest.mark.parametrize("entries", [4, 400], ids=["unrolled", "array node"])
def test_vouching_for_convexity_does_not_relax_a_switch_or_a_look_up(entries):
    table = jnp.asarray(np.r_[5.0, 9, 0, np.full(entries - 3, 9)])

    def cost(v, aim):
        own = jnp.where(v["on"], (v["x"] - aim) ** 2 + 4, v["x"] ** 2) + 0.1 * (1 - v["on"])
        return own + table[v["n"].astype(int)] + 0.1 * v["n"] ** 2

    variables = {"n": jm.Integer(0, 3), "on": jm.Binary(), "x": jm.Real(-1, 1)}
    problem = jm.Problem(cost, variables, params=0.0)
    model = presolved(flatten(problem), by_class=False)
    assert model.as_vouched(model.fixed_space, True).pinned[:, 0].tolist() == [True, True, False]
    if model.structure.arrays:
        found = jm.solve_many(problem, np.linspace(-1, 1, 16), jm.Hybrid(convex=True))
        assert_allclose(found.fun, 0.5, atol=1e-5)
