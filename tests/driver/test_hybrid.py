"""The default method under the driver's options."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from tests.driver.toys import OPTIMUM, WELLS, cut_short, fingerprint, wells

pytestmark = pytest.mark.filterwarnings("error")


def ripples():
    def cost(v):
        return sum(jnp.cos(v["a"] * k + v["b"] / k) + 1e-9 * k * v["b"] for k in (1.0, 2.7))

    return jm.Problem(cost, {"a": jm.Integer(0, 99_999), "b": jm.Integer(0, 99_999)})


@pytest.mark.parametrize("make", [wells, ripples])
def test_a_run_resumed_on_a_new_problem_object_is_one_run(make, tmp_path):
    options = {"max_evaluations": 100_000, "solutions": 3, "seed": 1}
    whole = jm.solve(make(), **options)
    options["checkpoint"] = tmp_path / "run"
    for count in (1, 15_000):
        cut_short(jm.solve, count, problem=make(), **options)
    assert fingerprint(jm.solve(make(), **options)) == fingerprint(whole)


def test_solutions_are_the_best_local_optima():
    result = jm.solve(WELLS, solutions=4)
    assert [(s.x["n"], round(s.x["x"])) for s in result.solutions] == [
        (2, -1),
        (2, 1),
        (1, -1),
        (1, 1),
    ]
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-9)


def test_an_enumeration_gives_the_best_few_points_and_its_proof_outlives_the_process(tmp_path):
    problem = jm.Problem(lambda v: jnp.sin(v[0] + 0.1 * v[1] ** 2), jm.Integer(0, 30, shape=2))
    options = {"solutions": 5, "checkpoint": tmp_path / "run"}
    jm.solve(problem, max_evaluations=200, **options)
    values = np.sin(np.arange(31)[:, None] + 0.1 * np.arange(31) ** 2).ravel()
    for result in (
        jm.solve(problem, **options),
        jm.solve(problem, callback=pytest.fail, **options),
    ):
        assert result.status == "optimal"
        assert [s.fun for s in result.solutions] == pytest.approx(np.sort(values)[:5])
