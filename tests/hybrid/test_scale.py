"""The answer does not depend on the size of the objective, or on a variable's unit and origin."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm


def parts(v, p):
    (x, y), n = (v[0] - p["origin"]) / p["unit"], v[1]
    return jnp.sin(3 * x) * y + 0.3 * (x**2 + y**2) + (n - x) ** 2 + 5, 1 - x * y


PROBLEM = jm.Problem(
    lambda v, p: p["factor"] * parts(v, p)[0],
    (jm.Real(shape=2), jm.Integer(-5, 5)),
    inequalities=lambda v, p: parts(v, p)[1],
    params={"factor": 1.0, "unit": 1.0, "origin": 0.0},
)
CHANGES = [(1e-90, 1, 0), (1e40, 1, 0), (1, 1e-15, 0), (1, 1e-4, 0), (1, 1e15, 0)]


@pytest.mark.parametrize(
    ("factor", "unit", "origin", "reach"),
    [(*change, reach) for change in CHANGES for reach in (5, np.inf)]
    + [(1, 1, -1e7, 5), (1e-20, 1e-6, 1, 5)],
)
def test_the_optimum_is_the_same(factor, unit, origin, reach):
    problem = PROBLEM.with_params({"factor": factor, "unit": unit, "origin": origin})
    ends = ((np.full(2, origin + side * reach * unit), 5 * side) for side in (-1, 1))
    result = jm.solve(problem.with_bounds(*ends), max_evaluations=8000)
    assert result.feasible
    assert result.fun / factor == pytest.approx(5.090902, rel=1e-6)


def test_a_narrow_box_is_proved_at_its_true_optimum():
    problem = jm.Problem(lambda x: jnp.sum((1e9 * x - 20) ** 2), jm.Real(1e-9, 1e-7, shape=6))
    result = jm.solve(problem, jm.Hybrid(convex=True))
    assert (result.status, result.fun) == ("optimal", pytest.approx(0, abs=1e-6))


def test_a_faint_bell_is_fitted():
    t = np.linspace(-5, 5, 50)
    data = 1e-44 * (3 * np.exp(-((t - 1.3) ** 2) / 1.28) + 0.2 * np.sin(37 * t))

    def misfit(v):
        return jnp.sum((v[0] * jnp.exp(-((t - v[1]) ** 2) / (2 * v[2] ** 2)) - data) ** 2)

    problem, start = jm.Problem(misfit, jm.Real(shape=3)), np.array([1e-44, 0, 1])
    result = jm.solve(problem, x0=start, max_evaluations=5000)
    assert result.fun == pytest.approx(9.8887e-89, rel=1e-4, abs=0)
