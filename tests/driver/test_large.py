"""Outside the search, a large model costs no more than its nonzeros, or is refused at once."""

import importlib
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxminlp as jm
from bench.commitment import Commitment
from jaxminlp._driver import multipliers
from jaxminlp._driver.checker import SolutionChecker
from tests.driver.toys import Script


@pytest.mark.parametrize(
    ("variables", "rows", "text"),
    [
        (jm.Real(shape=(10**6, 10**6)), None, "variables in x, but the limit is 100,000"),
        ([jm.Binary(shape=60_000)] * 2, None, "120,000 variables, but the limit is 100,000"),
        (jm.Real(shape=10**5), lambda x: jnp.outer(x, x), "constraints in .* limit is 500,000"),
        (jm.Real(shape=10**5), lambda x: [x] * 6, "600,000 constraints, but the limit is 500,000"),
    ],
)
def test_a_model_past_a_limit_is_refused(variables, rows, text):
    with pytest.raises(ValueError, match=text):
        jm.solve(jm.Problem(jnp.sum, variables, inequalities=rows))


WIDE = jm.Problem(lambda x, p: jnp.sum((x - p) ** 2), jm.Real(0, 1, shape=2001), params=0.3)


@pytest.mark.parametrize(
    "call",
    [
        *(
            lambda name=name: jm.solve(WIDE, name)
            for name in ("lineup", "subspace", "alternating", "branch-and-anneal")
        ),
        lambda: jm.solve(WIDE, precision="float32"),
        lambda: jm.run(WIDE, jax.random.key(0)),
        lambda: jm.solve_many(WIDE, np.ones(2)),
        lambda: jm.Hybrid().init(WIDE, jax.random.key(0)),
        lambda: jm.Alternating().cycles(WIDE),
    ],
)
def test_dense_algebra_refuses_a_large_model(call):
    with pytest.raises(ValueError, match=r"at most 4,000,000, .* 2,001 and 0\. Use jm.solve"):
        call()


def test_a_population_of_a_given_size_takes_a_large_model_and_leaves_out_the_multipliers():
    method = jm.Subspace(population=16)
    found = method.best(WIDE, method.init(WIDE, jax.random.key(0)))
    assert float(found.fun) == pytest.approx(2001 * 0.2**2, rel=1e-4)
    assert np.isnan(found.multipliers.bounds).all() and not found.differentiable


def test_memory_and_evaluations_grow_with_the_nonzeros(tmp_path, monkeypatch):
    check, calls = SolutionChecker.__call__, []
    monkeypatch.setattr(SolutionChecker, "__call__", lambda *a: calls.append(1) or check(*a))

    def costs(units):
        path = Commitment(units, 24).write(tmp_path / "model.nl")
        calls.clear()
        tracemalloc.start()
        result = jm.solve(jm.read_nl(path), Script())
        assert str(result) and result.to_json() and np.isfinite(result.fun)
        assert np.isfinite(np.concatenate(jax.tree.leaves(result.multipliers), None)).all()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / units, len(calls)

    importlib.import_module("jaxminlp._nlp.sparse.multipliers")  # which is not to be counted
    small, large = map(costs, (3, 12))
    assert large[0] < 1.3 * small[0] and large[1] == small[1]


SIZE = 12
STATIONARY = jm.Problem(
    lambda v, p: -jnp.sum((v["x"] - p["centre"]) ** 2) - v["n"],
    {"x": jm.Real(0, 2, shape=SIZE), "n": jm.Integer(0, 3)},
    inequalities=lambda v, p: jm.between(p["lower"], p["a"][1:] @ v["x"] ** 2, p["upper"]),
    equalities=lambda v, p: p["a"][0] @ v["x"] ** 2 + v["n"] - p["total"],
    params={"centre": np.ones(SIZE), "a": np.ones((5, SIZE)), "total": 0.0}
    | dict.fromkeys(["lower", "upper"], np.ones(4)),
    sense="max",
)


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_sparse_multipliers_are_those_that_were_planted(monkeypatch, seed):
    monkeypatch.setattr(multipliers, "_QUICK_DENSE", 0)
    random = np.random.default_rng(seed)
    x, a = np.append([0, 0, 2], random.uniform(0.2, 1.8, SIZE - 3)), random.normal(size=(5, SIZE))
    sides = np.append(1, random.integers(-1, 2, 4))
    on_rows, on_bounds = sides * random.uniform(1, 2, 5), np.append([-1, 0, 2], np.zeros(SIZE - 3))
    values = a @ x**2
    params = {
        "centre": x + (2 * x * (on_rows @ a) + on_bounds) / 2,
        "a": a,
        "total": values[0],
        "lower": values[1:] - (sides[1:] >= 0),
        "upper": values[1:] + (sides[1:] <= 0),
    }
    result = jm.solve(STATIONARY.with_params(params), x0={"x": x, "n": 0}, time_limit=0)
    found = result.multipliers
    assert_allclose(np.append(found.equalities, found.inequalities), -on_rows, atol=1e-9)
    assert_allclose(found.bounds["x"], -on_bounds, atol=1e-9)
