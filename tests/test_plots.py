import io

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp import plots
from tests.driver.toys import WELLS, Script, found

matplotlib.use("Agg")
FORMULA = r"_$\frac{$"  # a syntax error if it were read as mathematics


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plots.plt.close("all")


@pytest.fixture(scope="module")
def result():
    script = Script(found(10, 1, 1), found(500, 2, -1), optima=np.array([[2, 1.0]]))
    return jm.solve(WELLS, script, x0={"n": 3, "x": 0}, solutions=3)


def rendered(figure):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue()


def test_convergence_shows_the_violation_and_then_the_objective(result):
    objective, violation = (ax.lines[0].get_xydata() for ax in plots.convergence(result).axes)
    np.testing.assert_allclose(objective, [[11, 2.66], [501, 0.26], [501, 0.26]])
    assert violation.tolist() == [[1, 1], [11, 1]]


def test_slack_is_negative_for_a_violated_row():
    ax = plots.slack(jm.solve(WELLS, Script(), x0={"n": 3})).axes[0]
    assert [bar.get_width() for bar in ax.patches] == [-1]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["cap"]


def test_solutions_are_a_table_of_their_values(result):
    ax = plots.solutions(WELLS, result).axes[0]
    assert [text.get_text() for text in ax.texts] == ["2", "-1", "2", "1"]


def test_a_slice_shows_the_model_at_whole_values_and_veils_the_infeasible(result):
    ax = plots.landscape(WELLS, result, "n", "x", resolution=6).axes[0]
    objective, veil = (mesh.get_array() for mesh in ax.collections[:2])
    n, x = np.arange(4)[:, None], np.arange(-2, 4)
    np.testing.assert_allclose(objective, (x**2 - 1) ** 2 + 0.1 * x + (n - 2.6) ** 2)
    assert (~veil.mask).all(axis=1).tolist() == [False, False, False, True]
    assert (ax.get_xlabel(), ax.lines[-1].get_xydata().tolist()) == ("n", [[2, -1]])


@pytest.mark.parametrize(
    "problem",
    [
        jm.Problem(lambda x: jnp.log(x - 5), jm.Real(0, 1)),
        jm.Problem(lambda x: 1.0, [jm.Real(), jm.Real(2, 2)], sense="max"),
        jm.Problem(
            lambda v: v[FORMULA].sum(),
            {FORMULA: jm.Real(0, 1, shape=40), "beam": jm.Discrete({"area": [1, 2]})},
            inequalities=lambda v: {FORMULA: v[FORMULA] - 0.4},
            equalities=lambda v: v[FORMULA][0] - v[FORMULA][1],
        ),
    ],
    ids=["undefined", "constant", "large"],
)
def test_the_overview_draws_awkward_models_with_their_names_as_they_are(problem):
    picture = rendered(plots.overview(problem, jm.solve(problem, Script())))
    assert "Slice through the result" in picture
    assert (FORMULA in picture) == isinstance(problem.variables, dict)


def test_only_an_explicit_slice_calls_a_black_box():
    calls = []
    box = jm.black_box(lambda x: calls.append(x) or x.sum())
    problem = jm.Problem(box, jm.Real(0, 1, shape=2))
    result = jm.solve(problem, max_evaluations=5)
    plots.overview(problem, result)
    assert len(calls) == 5
    values = plots.landscape(problem, result, resolution=4).axes[0].collections[0].get_array()
    assert len(calls) == 5 + 16 and values.max() == np.max(np.sum(calls[5:], axis=1))


def test_bad_choices_are_named(result):
    with pytest.raises(ValueError, match="'z' is not a variable"):
        plots.landscape(WELLS, result, "z")
    with pytest.raises(ValueError, match="both 'x'"):
        plots.landscape(WELLS, result, "x", "x")
    with pytest.raises(ValueError, match="against"):
        plots.convergence(result, against="steps")
