"""The benchmarks' peers must be given the same problem as we are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import problems
from bench.peers import evolution, scip, symbolic

MATRIX = np.array([[1.0, 0.0, -2.0], [0.5, 3.0, 0.0]])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: MATRIX.T @ (x @ x.T) ** 2,
        lambda x: jnp.einsum("bi,bj->bji", x, x[::-1, :2]),
        lambda x: jnp.prod(x, axis=0) / jnp.max(x) - jnp.minimum(x[0], 1) ** -2,
        lambda x: jnp.where(MATRIX > 0, jnp.log(x), jnp.sqrt(x)) + 2**x * x ** x[0, 0],
        lambda x: jnp.stack([*x[np.array([1, 1, 0])], jnp.ones(3)]),
        lambda x: x[0].at[np.array([2, 2, 7])].add(x[1]),
    ],
)
def test_the_interpreter_agrees_with_jax(function, float64):
    x = np.random.default_rng(0).uniform(0.5, 2, (2, 3))
    closed = jax.make_jaxpr(function)(x)
    (found,) = symbolic.evaluate(closed.jaxpr, [*closed.consts, x.astype(object)])
    np.testing.assert_allclose(found.astype(float), jax.jit(function)(x))


@pytest.mark.parametrize("name", ["shahriari_6", "shahriari_9", "nema_vessel", "catalogue_max"])
def test_scip_proves_the_recorded_optimum(name):
    entry = problems.get(name)
    outcome = scip.solve(entry.problem)
    values = entry.problem.evaluate(outcome.x)
    assert outcome.proved
    assert values.violation < 1e-5
    assert [outcome.fun, values.fun] == pytest.approx([entry.optimum] * 2, rel=1e-6)


def test_an_operation_that_scip_lacks_is_refused():
    with pytest.raises(NotImplementedError, match="SCIP has no expression"):
        scip.solve(problems.get("either_or_sine").problem)


def test_differential_evolution_reaches_a_target_in_the_problems_sense():
    entry = problems.get("shahriari_6")
    outcome = evolution.solve(entry.problem, target=entry.target)
    values = entry.problem.evaluate(outcome.x)
    assert values.violation <= 1e-6
    assert values.fun == pytest.approx(outcome.fun)
    assert entry.reached(outcome.fun)
