"""The host's derivatives against JAX's, and its local solves against known answers."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import jaxminlp as jm
from jaxminlp._driver.interrupts import InterruptibleClock
from jaxminlp._model.problem import flatten
from jaxminlp._nlp.sparse import kkt, tuning
from jaxminlp._nlp.sparse.derivatives import Derivatives
from jaxminlp._nlp.sparse.interior import local_solve
from jaxminlp._nlp.sparse.kkt import SymmetricSystem
from jaxminlp._nlp.sparse.model import SparseModel
from jaxminlp._nlp.sparse.reduced import Effort, Nlp, ReducedProblem
from jaxminlp._presolve.structure import structure_of

pytestmark = pytest.mark.usefixtures("float64")


def nlp_of(problem):
    flat = flatten(problem)
    sides, clock = structure_of(flat).sides, InterruptibleClock()
    rows = sides.equality, sides.tolerances(flat)
    return Nlp(SparseModel.of(flat, clock), *rows, *flat.natural_bounds, clock.blocking)


def solved(problem, start):
    steps = local_solve(nlp_of(problem), np.array(start, float), Effort(), 1e-8, attempts=4)
    with np.errstate(all="ignore"), pytest.raises(StopIteration) as end:
        while True:
            next(steps)
    return end.value.value


def every_operation(x):
    a, b, c, d = x
    shared = a * b + c
    return jnp.array([
        shared**2 + jnp.exp(shared * d), a / (b + c), jnp.sqrt(a + d) * jnp.log(b), a**b, c**1.7,
        jnp.sin(a * c) + jnp.cos(d), jnp.tanh(shared), jnp.arctan2(a, b * d), jax.lax.erf(c - d),
        jnp.expm1(a) * jnp.log1p(b), jax.nn.sigmoid(a - c), jnp.max(x * x), abs(a - b) * c,
        jnp.where(a > b, c * d, a**3), jnp.floor(3 * a) * b**2, jnp.fmod(5 * a * c, b),
        2 * a - d, a,
    ])  # fmt: skip


@pytest.fixture(scope="module")
def operations():
    def both(x, weights):
        return (
            every_operation(x),
            jax.jacfwd(every_operation)(x),
            jax.hessian(lambda x: weights @ every_operation(x))(x),
        )

    with jax.enable_x64(True):
        problem = jm.Problem(
            lambda x: every_operation(x)[0],
            jm.Real(0.1, 2, shape=4),
            inequalities=lambda x: every_operation(x)[1:],
        )
        return nlp_of(problem).model, jax.jit(both)


@pytest.mark.quick
@given(seed=st.integers(0, 10**6), free=st.sets(st.integers(0, 3)))
def test_derivatives_in_any_free_columns_are_those_of_jax(operations, seed, free):
    (model, both), rng, free = operations, np.random.default_rng(seed), np.array(sorted(free), int)
    x, weights, n = rng.uniform(0.1, 2, 4), rng.normal(size=len(model.roots)), len(free)
    values, jacobian, hessian = map(np.asarray, both(x, weights))
    with np.errstate(all="ignore"):
        derivatives, v = Derivatives(model, free), model.with_derivatives(model.evaluate(x))
    gradients = derivatives.gradients(v)
    slopes = derivatives.jacobian(gradients), (derivatives.rows, derivatives.columns)
    half = sparse.coo_array(
        (derivatives.hessian(v, gradients, weights), tuple(derivatives.pairs)), (n, n)
    )
    assert_allclose(v[model.roots], values, rtol=1e-12)
    assert_allclose(
        sparse.coo_array(slopes, (len(values), n)).toarray(), jacobian[:, free], atol=1e-10
    )
    assert_allclose((half + half.T).toarray(), hessian[np.ix_(free, free)], atol=1e-9)
    assert derivatives.is_linear[-2:].all() and derivatives.is_linear[0] == (n == 0)


@given(seed=st.integers(0, 10**6), n=st.integers(1, 12), m=st.integers(0, 8))
def test_a_system_is_solved_and_its_inertia_told(seed, n, m):
    rng = np.random.default_rng(seed)
    places = np.array([rng.integers(0, n + m, 3 * n), rng.integers(0, n, 3 * n)])
    entries, right = rng.normal(size=3 * n), rng.normal(size=n + m)
    diagonal = np.append(rng.normal(size=n), -rng.uniform(0.1, 1, m))
    half = sparse.coo_array((entries, tuple(places)), (n + m, n + m)).toarray()
    system, matrix = SymmetricSystem(places, n + m), half + half.T + np.diag(diagonal)
    assert system.factor(entries, diagonal) == np.sum(np.linalg.eigvalsh(matrix) < 0)
    assert_allclose(matrix @ system.solve(right, 0 * right), right, atol=1e-7)


@pytest.mark.parametrize("is_long", [False, True])
def test_long_factorisations_are_made_where_a_run_can_leave_them(is_long, monkeypatch):
    monkeypatch.setattr(tuning, "LONG_SIZE", 0)
    monkeypatch.setattr(tuning, "LONG_WORK", 0 if is_long else np.inf)
    threads, factor = [], kkt.splu
    monkeypatch.setattr(
        kkt, "splu", lambda *a, **k: threads.append(threading.current_thread()) or factor(*a, **k)
    )
    problem = jm.Problem(lambda x: x @ x, jm.Real(1, 5, shape=3))
    assert solved(problem, [2, 2, 2]).fun == pytest.approx(3)
    elsewhere = sum(thread is not threading.current_thread() for thread in threads)
    assert len(threads) > 2 and elsewhere == (len(threads) if is_long else 2)


def test_the_71st_problem_of_hock_and_schittkowski():
    problem = jm.Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        jm.Real(1, 5, shape=4),
        inequalities=lambda x: 25 - x.prod(),
        equalities=lambda x: x @ x - 40,
    )
    found = solved(problem, [1, 5, 5, 1])
    assert found.is_feasible and found.has_converged
    assert found.fun == pytest.approx(17.0140173, rel=1e-7)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e5])
def test_the_units_do_not_matter(unit):
    problem = jm.Problem(
        lambda x: x.sum(),
        jm.Real(0, 100 * unit, shape=2),
        inequalities=lambda x: 4 - x.prod() / unit**2,
    )
    assert solved(problem, [unit / 10, 30 * unit]).fun == pytest.approx(4 * unit, rel=1e-6)


def test_an_infeasible_problem_ends_at_its_least_violation():
    problem = jm.Problem(
        lambda x: x[0], jm.Real(-5, 5, shape=2), inequalities=lambda x: ((x - 1) ** 2).sum() + 1
    )
    found = solved(problem, [-3, 4])
    assert found.has_converged and not found.is_feasible
    assert_allclose(found.x, 1, atol=1e-3)


def test_a_start_where_the_model_is_undefined_is_left():
    problem = jm.Problem(
        lambda x: x[0] - jnp.log(x[0] - x[1]) + (x[1] - 1) ** 2, jm.Real(0, 5, shape=2)
    )
    assert_allclose(solved(problem, [2, 2]).x, [1.5, 0.5], atol=1e-5)


def test_a_minimum_at_a_kink_is_reached():
    problem = jm.Problem(
        lambda x: abs(x[0] - 1) + jnp.maximum(x[1], -2 * x[1]) + x[0] / 2, jm.Real(-5, 5, shape=2)
    )
    assert_allclose(solved(problem, [4, 3]).x, [1, 0], atol=1e-6)


def test_big_m_rows_of_fixed_binaries_become_bounds():
    problem = jm.Problem(
        lambda v: ((v["x"] - 9) ** 2).sum(),
        {"on": jm.Real([0, 1, 1], [0, 1, 1]), "x": jm.Real(0, 10, shape=3)},
        inequalities=lambda v: {"most": v["x"] - 7 * v["on"], "all": v["x"].sum() - 12},
    )
    with np.errstate(all="ignore"):
        reduced = ReducedProblem(nlp_of(problem), np.ones(6), 0.1, Effort())
    assert reduced.free.tolist() == [4, 5] and len(reduced.kept) == 1
    assert_allclose(solved(problem, np.ones(6)).x, [0, 1, 1, 0, 6, 6], atol=1e-6)
