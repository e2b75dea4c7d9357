import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxminlp._nlp import quasi_newton as qn

pytestmark = pytest.mark.usefixtures("float64")

N = 4
observe = jax.jit(qn.observe, static_argnames="formula")
propose = jax.jit(qn.propose)
update_hessian = jax.jit(qn.update_hessian, static_argnames="formula")
start = jax.jit(lambda x, lower, upper: qn.start(x, qn.typical_change(x, lower, upper), 1.0))
is_over = jax.jit(lambda state: qn.is_still(state) | qn.is_stalled(state))


def descend(function, x, lower, upper, formula="bfgs"):
    """The end of a descent on a NumPy function that gives a value and a gradient."""
    x, lower, upper = (np.full(N, a, float) for a in (x, lower, upper))
    state = start(x, lower, upper)
    for _ in range(400):
        trial = np.asarray(state.trial)
        assert np.all((lower <= trial) & (trial <= upper))
        with np.errstate(all="ignore"):
            state, _ = observe(state, *function(trial), formula=formula)
        state = propose(state, lower, upper)
        if is_over(state):
            return np.asarray(state.x)
    raise AssertionError("the descent did not end")


def definite_matrix(rng):
    root = rng.normal(size=(N, N))
    return root @ root.T + 0.1 * np.eye(N)


@pytest.mark.quick
def test_updates_match_the_textbook_formulas():
    rng = np.random.default_rng(0)
    h, s = definite_matrix(rng), rng.normal(size=N)
    y = (h + 0.2 * definite_matrix(rng)) @ s
    bfgs = h + np.outer(y, y) / (y @ s) - np.outer(h @ s, h @ s) / (s @ h @ s)
    sr1 = h + np.outer(y - h @ s, y - h @ s) / ((y - h @ s) @ s)  # Nema et al., eq. 9
    np.testing.assert_allclose(update_hessian(h, s, y, formula="bfgs"), bfgs)
    np.testing.assert_allclose(update_hessian(h, s, y, formula="sr1"), sr1)


@given(st.integers(0, 10**6), st.sampled_from(["bfgs", "sr1"]), st.sampled_from([0, 1e-3, 1, 1e3]))
def test_any_pair_leaves_the_estimate_definite(seed, formula, size):
    rng = np.random.default_rng(seed)
    h, s, y = definite_matrix(rng), size * rng.normal(size=N), rng.normal(size=N)
    assert np.linalg.eigvalsh(update_hessian(h, s, y, formula=formula)).min() > 0


@given(st.integers(0, 10**6), st.sampled_from(["bfgs", "sr1"]))
def test_bounded_least_squares_agree_with_scipy(seed, formula):
    rng = np.random.default_rng(seed)
    a, b = definite_matrix(rng), 3 * rng.normal(size=N)
    lower = np.array([-1, 0, -np.inf, -0.1])

    def function(x):
        return (a @ x - b) @ (a @ x - b) / 2, a.T @ (a @ x - b)

    expected = optimize.lsq_linear(a, b, (lower, 1), method="bvls").x
    np.testing.assert_allclose(descend(function, 0.5, lower, 1, formula), expected, atol=1e-6)


@pytest.mark.parametrize("formula", ["bfgs", "sr1"])
def test_rosenbrock(formula):
    found = descend(lambda x: (optimize.rosen(x), optimize.rosen_der(x)), 3, -5, np.inf, formula)
    np.testing.assert_allclose(found, 1, atol=1e-8)


@pytest.mark.parametrize(
    ("function", "lower", "expected"),
    [
        (lambda x: (np.sum(20 * x - np.log(x)), 20 - 1 / x), -5, 0.05),  # NaN past the minimum
        (lambda x: (np.sum(np.sqrt(x)), 0.5 / np.sqrt(x)), 0, 0),  # an infinite slope at it
        (lambda x: (np.nansum(x * np.log(x) + 4 * x), x / x * np.log(x) + 5), 0, np.exp(-5)),
        (lambda x: (np.sum(abs(x - 0.3)), np.sign(x - 0.3)), -5, 0.3),
    ],
    ids=["undefined", "infinite slope", "no slope on the bound", "kink"],
)
def test_awkward_functions(function, lower, expected):
    np.testing.assert_allclose(descend(function, [1, 2, 0.7, 3], lower, 5), expected, atol=1e-6)


def test_an_indefinite_estimate_is_repaired():
    box = np.full(N, -9.0), np.full(N, 9.0)
    state, _ = observe(start(np.ones(N), *box), np.float64(1), np.ones(N), formula="bfgs")
    state = propose(state._replace(hessian=jnp.eye(N) - 2 * jnp.ones((N, N))), *box)
    assert np.all(state.trial < state.x)
    assert np.linalg.eigvalsh(state.hessian).min() > 0
