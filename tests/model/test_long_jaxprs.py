"""A long jaxpr gives with NumPy what it gives compiled, and is not compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import jaxminlp as jm
from jaxminlp._kernels.compile import Clock
from jaxminlp._model import long_jaxprs


def mixed(x, p):
    a, table = x[0], x[::-1].reshape(2, 3)
    smooth = [f(a) for f in (abs, jnp.exp, jnp.log, jnp.log1p, jnp.sqrt, jnp.square, jnp.sin)]
    pairs = [a - p, a / x[1], -a * a, a ** x[2], a**-3, jnp.maximum(a, p), jnp.minimum(a, x[3])]
    others = [jnp.cos(a) + jnp.tanh(p), jnp.where(a > p, 1, x[a.astype(int)]), jax.nn.relu(a)]
    parts = [*smooth, *pairs, *others, x[1:6:2], table.sum(0), jnp.full(2, a), table.T]
    return jnp.concatenate([jnp.ravel(part) for part in parts]), jnp.floor(x / 49)


@pytest.fixture
def for_any_length(monkeypatch):
    monkeypatch.setattr(long_jaxprs, "_LEAST_EQUATIONS", 0)
    monkeypatch.setattr(long_jaxprs, "_MOST_EAGER", 1)


COMPILED = jax.jit(mixed)


@given(arrays(float, 7, elements=st.sampled_from([-2.5, -1, 0, 0.3, 1, 2, 4.5, np.nan])))
def test_the_values_are_those_of_jax(for_any_length, float64, numbers):
    x, p = numbers[:6], numbers[6]
    function = long_jaxprs.numpy_function(jax.make_jaxpr(mixed)(x, p).jaxpr)
    for ours, theirs in zip(function(x, p), COMPILED(x, p), strict=True):
        assert_allclose(ours, theirs, rtol=1e-14)
    assert (function(np.full(6, 49.0), p)[1] == 1).all()


def test_a_point_of_such_a_model_is_checked_without_the_compiler(for_any_length, monkeypatch):
    monkeypatch.setattr(Clock, "executable", pytest.fail)
    problem = jm.Problem(
        lambda v, p, s: s - p * v[1],
        (jm.Real(0, 4), jm.Discrete([1, 5, 9])),
        inequalities=lambda v, p, s: np.array([1, 2]) * s - 100,
        params=3.0,
        shared=lambda v, p: v[0] * v[1],
        sense="max",
    )
    for found in (jm.solve(problem, time_limit=0), problem.evaluate((2, 5))):
        assert (found.fun, found.shared, found.inequalities.tolist()) == (-5, 10, [-90, -80])
