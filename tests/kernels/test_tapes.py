"""Tapes against JAX itself: values, Newton steps and bound propagation, idiom by idiom."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxminlp as jm
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.oracle import KktOracle, KktSystem

LANES = 64
MATRIX = np.arange(12.0).reshape(3, 4) - 5

SMOOTH = {
    "arithmetic": lambda x: x[0] * x[1] / (5 + x[2]) - x[3] ** 3 + (3 + x[0]) ** -2,
    "powers": lambda x: (3 + x[0]) ** x[1] + (3 + x[2]) ** 0.6 + jnp.sqrt(3 + x[3]),
    "exponentials": lambda x: jnp.exp(x[0] * x[1]) + jnp.log1p(x[2] ** 2) * jnp.exp2(x[3]),
    "trigonometry": lambda x: jnp.sin(x[0]) * jnp.cos(x[1]) + jnp.tan(x[2] / 2) + jnp.sinh(x[3]),
    "inverses": lambda x: jnp.arctan2(x[0], 3 + x[1]) + jnp.arcsin(x[2] / 3) * jnp.arcsinh(x[3]),
    "sigmoids": lambda x: jax.nn.sigmoid(x[0] * x[1]) + jax.scipy.special.erf(x[2]) * x[3],
    "matrices": lambda x: jnp.einsum("ij,j,i", MATRIX, x, jnp.tanh(MATRIX @ x)),
    "norms": lambda x: jnp.linalg.norm(jnp.append(jnp.diff(x), 1)) + jnp.var(x),
    "movement": lambda x: jnp.sum(jnp.roll(x, 1) * jnp.pad(x[::-2], 1) * x.reshape(2, 2).T.ravel()),
    "indexing": lambda x: jnp.prod(x.at[np.array([0, 0, 2])].add(x[np.array([3, 1, 1])])),
    "running totals": lambda x: jnp.cumsum(x) @ jnp.cumprod(x),
    "jit": lambda x: jax.jit(jnp.outer)(x, x**2).trace(),
}
KINKED = {
    "abs": lambda x: abs(x[0] - x[1]) * jnp.sign(x[2]),
    "extremes": lambda x: jnp.max(x) - jnp.minimum(x[0], x[1]) + jnp.clip(x[2], -1, x[3] ** 2),
    "where": lambda x: jnp.where((x[0] > 0) & ~(x[1] >= x[2]), jnp.log(x[0]), x[3]),
    "rounding": lambda x: jnp.floor(x[0]) * jnp.ceil(x[1]) + jnp.round(x[2]) + x[3] % 0.75,
    "cond": lambda x: jax.lax.cond(x[0] > x[1], jnp.sum, jnp.prod, x),
    "squares and quotients": lambda x: x[0] ** 2 - x[1] / x[2] + x[3] * x[0],
}
IDIOMS = SMOOTH | KINKED


@functools.cache
def model_of(idiom):
    function = IDIOMS[idiom]
    problem = jm.Problem(
        function,
        jm.Real(-2, 2, shape=4),
        inequalities=lambda x: function(x[::-1]),
        equalities=lambda x: jnp.sum(x**2),
    )
    flat = flatten(problem)
    return flat, presolved(flat, by_class=True)


def lanes_of(values):
    return np.pad(values, [(0, 4 - len(values)), (0, 0)])


@jax.jit
def evaluate(evaluator, x):
    return evaluator.evaluate(x, x - 1, x + 1)


@pytest.mark.quick
@pytest.mark.parametrize("idiom", IDIOMS)
def test_values_are_those_of_the_function(idiom, float64):
    flat, model = model_of(idiom)
    assert model.structure is not None
    x = np.random.default_rng(0).uniform(-2, 2, (4, LANES))
    done, fun, residuals = evaluate(model.evaluator(flat), x)
    function = jax.jit(jax.vmap(IDIOMS[idiom], 1))
    assert_allclose(fun, function(done[:4]), atol=1e-9)
    assert_allclose(residuals[0], function(done[3::-1]), atol=1e-9)


@pytest.mark.parametrize("idiom", SMOOTH)
def test_the_sparse_newton_step_solves_the_dense_system(idiom, float64):
    flat, model = model_of(idiom)
    function, random = IDIOMS[idiom], np.random.default_rng(1)
    x, primal_side, multipliers, dual_side = (
        random.uniform(-1, 1, (k, LANES)) for k in (4, 4, 2, 2)
    )
    primal_diagonal, dual_diagonal = (random.uniform(0.1, 9, (k, LANES)) for k in (4, 2))
    parts = [
        lanes_of(a)
        for a in (x, x, primal_diagonal, primal_side, multipliers, dual_diagonal, dual_side)
    ]
    system = KktSystem(*parts, np.full(LANES, 0.5), np.zeros(LANES), np.ones(LANES))
    found = jax.jit(KktOracle.newton)(model.kkt_oracle(flat), system)

    def rows(x):
        return jnp.stack([function(x[::-1]), jnp.sum(x**2)])

    def dense(x, primal_diagonal, primal_side, multipliers, dual_diagonal, dual_side):
        def lagrangian(x):
            return 0.5 * function(x) + multipliers @ rows(x)

        jacobian, top = jax.jacfwd(rows)(x), jax.hessian(lagrangian)(x) + jnp.diag(primal_diagonal)
        matrix = jnp.block([[top, jacobian.T], [jacobian, -jnp.diag(dual_diagonal)]])
        return matrix, jnp.append(primal_side - jax.grad(lagrangian)(x), dual_side - rows(x))

    systems = jax.jit(jax.vmap(dense, 1))(
        x, primal_diagonal, primal_side, multipliers, dual_diagonal, dual_side
    )
    matrices, right = map(np.asarray, systems)
    step = np.linalg.solve(matrices, right[..., None])[..., 0].T
    assert_allclose(np.vstack([found.dx[:4], found.dy[:2]]), step, rtol=1e-6, atol=1e-8)
    assert_allclose(found.wrong_pivots == 0, np.sum(np.linalg.eigvalsh(matrices) < 0, 1) == 2)


@jax.jit
def tighten(propagator, *limits):
    return propagator.tighten(*limits)


@given(seed=st.integers(0, 10_000))
@pytest.mark.parametrize("idiom", IDIOMS)
def test_propagation_never_cuts_off_a_point_that_meets_the_rows(idiom, seed, float64):
    flat, model = model_of(idiom)
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, (4, LANES))
    reach = random.choice([0, 1e-3, 0.3, 3, np.inf], (2, 4, LANES))
    lower, upper = x - reach[0], x + reach[1]
    values, _ = jax.jit(KktOracle.slopes)(model.kkt_oracle(flat), x, x)
    values = np.asarray(values) + 1e-9 * (1 + np.abs(values))
    low, high, is_empty = tighten(model.propagator(flat), lower, upper, values[1:], values[0])
    assert not np.any(is_empty)
    assert not np.any((low > x + 1e-9) | (high < x - 1e-9))
    assert np.any(high < upper)


@pytest.mark.parametrize("idiom", ["matrices", "where", "extremes"])
def test_an_accelerators_tapes_give_the_same_values(idiom, float64, request):
    flat, model = model_of(idiom)
    request.getfixturevalue("accelerator")
    other = presolved(flat, by_class=True)
    random = np.random.default_rng(3)
    x, slack = random.uniform(-2, 2, (4, LANES)), random.uniform(0, 3, (4, LANES))
    assert other.propagator(flat).tape.is_by_levels

    def results(model):
        bounds = tighten(model.propagator(flat), x - 1, x + 1, slack, slack[0])
        return evaluate(model.evaluator(flat), x), bounds

    jax.tree.map(assert_allclose, results(other), results(model))


def test_scenarios_under_vmap_are_further_lanes(float64):
    flat, model = model_of("arithmetic")
    x, evaluator = np.random.default_rng(2).uniform(-2, 2, (3, 4, 50)), model.evaluator(flat)
    together = jax.vmap(evaluate, (None, 0))(evaluator, x)[1]
    assert_allclose(together, [evaluate(evaluator, batch)[1] for batch in x])
