"""The driver's own judgements do not depend on the units of a model."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._methods.search import Progress
from tests.driver.toys import Script, found

FACTORS = [1e-90, 1.0, 1e40]
pytestmark = pytest.mark.filterwarnings("error")


def scaled(objective, variables, row=None):
    rows = row and (lambda x, _: row(x))
    return jm.Problem(lambda x, p: p * objective(x), variables, inequalities=rows, params=1.0)


@pytest.mark.parametrize(
    ("problem", "point", "status"),
    [
        (scaled(lambda x: 5 - x, jm.Real(0)), [1e12], "unbounded"),
        (scaled(lambda x: -jnp.exp(x), jm.Real()), [40], "unbounded"),
        (scaled(jnp.log, jm.Real(0, 1)), [0], "unbounded"),
        (scaled(lambda v: (v[1] - 3) ** 6 - v[0] ** 2, [jm.Real()] * 2), [1e7, 3], "unbounded"),
        (
            scaled(lambda v: -v[0], [jm.Real()] * 2, lambda v: v[0] ** 2 - v[1]),
            [1e20, 2e40],
            "unbounded",
        ),
        (scaled(lambda x: -x, jm.Real(0, 1e25)), [1e25], "feasible"),
        (scaled(lambda x: (x - 3) ** 2 - 9, jm.Real()), [3], "feasible"),
        (scaled(lambda x: -jnp.exp(x), jm.Real(), lambda x: x - 60), [60], "feasible"),
        (scaled(lambda x: -jnp.exp(-((x - 20) ** 2)), jm.Real()), [9], "feasible"),
    ],
)
def test_only_a_ray_makes_a_model_unbounded_at_any_scale(problem, point, status):
    for factor in FACTORS:
        result = jm.solve(problem.with_params(factor), Script(found(5, *point)))
        assert (result.status, result.feasible) == (status, True)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_solution_pool_tells_basins_apart_at_any_scale(unit):
    problem = scaled(lambda x: (x * (x / unit - 1)) ** 2 / unit**2, jm.Real(-unit, 2 * unit))
    points = unit * np.array([[1e-12], [1], [-1e-9], [1.01], [0.02]])
    for factor in FACTORS:
        script = Script(Progress(9, optima=points))
        result = jm.solve(problem.with_params(factor), script, solutions=5)
        assert sorted(round(solution.x / unit) for solution in result.solutions) == [0, 1]


def model(row, variables):
    return jm.Problem(lambda v: 0.0, variables, inequalities=lambda v: {"it": row(v), "idle": -1.0})


TINY_EPIGRAPH = model(
    lambda v: 10 ** v[0] + 10 ** v[1] - 10 ** v[2], [jm.Real(-9, -6)] * 2 + [jm.Real(-20, 0)]
)


@pytest.mark.parametrize(
    ("problem", "point"),
    [
        (TINY_EPIGRAPH, [-7, -7, -20]),
        (model(lambda c: 4.7e-9 - c.sum(), jm.Real(1e-12, 1e-8, shape=2)), [1e-9, 1e-9]),
        (model(lambda c: 4.7e-12 - c, jm.Real(0)), 0.0),
        (model(lambda v: 1e-9 * v[1] - v[0], [jm.Real(0), jm.Integer(1, 9)]), [0, 3]),
        (model(lambda n: 1e-9 * (3 - n), jm.Integer(0, 9)), 2),
    ],
    ids=["tiny_epigraph", "farads", "farads without a bound", "farads by a count", "integers"],
)
def test_a_row_below_the_tolerance_is_named_with_a_remedy_that_works(problem, point):
    with pytest.warns(RuntimeWarning, match="misses constraint it by") as caught:
        result = jm.solve(problem, Script(), x0=point)
    assert result.feasible and str(caught[0].message) in result.message
    remedy = float(str(caught[0].message).split("tolerance={'it': ")[1].removesuffix("}."))
    assert not jm.solve(problem, Script(), x0=point, tolerance={"it": remedy}).feasible


def test_the_default_search_warns_of_such_a_row_and_is_right_with_the_remedy():
    problem = jm.Problem(
        lambda v: v[2],
        TINY_EPIGRAPH.variables,
        inequalities=lambda v: {
            "sum": 10 ** v[0] + 10 ** v[1] - 10 ** v[2],
            "low": -14 - v[0] - v[1],
        },
    )
    with pytest.warns(RuntimeWarning, match="misses constraint sum by") as caught:
        jm.solve(problem)
    remedy = float(str(caught[0].message).split("tolerance={'sum': ")[1].removesuffix("}."))
    assert jm.solve(problem, tolerance={"sum": remedy}).fun == pytest.approx(-6.69897, abs=1e-5)


@pytest.mark.parametrize(("factor", "origin"), [(1e-90, 0), (1e40, 0), (1, 1e9)])
def test_a_model_that_float32_cannot_hold_is_searched_in_float64(factor, origin):
    problem = scaled(lambda x: x, jm.Real(origin, origin + 1)).with_params(factor)
    with pytest.warns(RuntimeWarning, match="float64 is used"):
        script = Script(found(5, origin, exhausted=True, bound=factor * origin))
        result = jm.solve(problem, script, precision="float32")
    assert result.status == "optimal"


def test_a_small_row_of_a_black_box_is_named_too():
    problem = jm.Problem(
        lambda c: c, jm.Real(0, 1e-8), inequalities=jm.black_box(lambda c: 5e-9 - c)
    )
    with pytest.warns(RuntimeWarning, match="misses constraint inequalities"):
        jm.solve(problem, max_evaluations=20)


@pytest.mark.parametrize(
    ("problem", "point"),
    [
        (TINY_EPIGRAPH, [-7, -7, -6.5]),
        (TINY_EPIGRAPH, [-7, -7, np.log10(2e-7) - 1e-9]),
        (model(lambda x: x, jm.Real()), 9e-7),
        (model(lambda v: v[0] - v[1], [jm.Real(0, 1)] * 2), [0.5 + 9e-7, 0.5]),
        (model(lambda v: v[0] - 9 * v[1], [jm.Real(0, 9), jm.Binary()]), [1e-7, 0]),
        (model(lambda v: v[0] ** 2 - v[1], [jm.Real(0, 9), jm.Binary()]), [9e-4, 0]),
        (model(lambda v: v[0] * v[1], [jm.Real(0, 9)] * 2), [3, 1e-7]),
        (model(lambda n: 0.1 * n - 0.3, jm.Integer(3, 9)), 3),
    ],
)
def test_a_row_that_holds_or_is_missed_by_rounding_gives_no_warning(problem, point, capsys):
    assert jm.solve(problem, Script(), x0=point).feasible
    assert capsys.readouterr().err == ""
