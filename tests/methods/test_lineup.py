"""`LineUp`: its kernels against the paper's equations, and whole runs."""

import itertools
import math

import jax
import numpy as np
import pytest

import jaxminlp as jm
import problems
from bench.papers.shahriari import paper_method
from jaxminlp._methods import tiling
from jaxminlp._methods.lineup.contest import Fathers, children_of, contest
from jaxminlp._methods.lineup.mesh import first_families, mesh_counts
from jaxminlp._methods.lineup.repair import newton_step
from jaxminlp._methods.population import Best
from jaxminlp._model.problem import flatten
from jaxminlp._model.ranking import Score

KEY = np.array([1, 2], np.uint32)
FIGURE_1 = jm.Problem(lambda x: x[0], [jm.Real(0, 1), jm.Real(2, 4), jm.Integer(1, 10)])


def families_of(counts, families):
    return np.asarray(
        jax.jit(lambda f: first_families(f, KEY, counts, families))(flatten(FIGURE_1))
    )


@pytest.mark.quick
def test_the_mesh_of_figure_1():
    printed = [[0, 0, 0, 0.5, 0.5, 0.5, 1, 1, 1] * 2, [2] * 9 + [4] * 9, [1, 6, 10] * 6]
    # The figure lists the columns in another order than eq. 3, which sorts them.
    assert list(map(tuple, families_of([3, 2, 3], 18).T)) == sorted(zip(*printed, strict=True))


def test_one_mesh_point_is_the_middle_and_other_families_fill_the_space():
    x = families_of([1, 1, 1], 201)
    np.testing.assert_array_equal(x[:, 0], [0.5, 3, 6])
    np.testing.assert_allclose(np.histogram(x[0, 1:], 10, (0, 1))[0], 20, atol=2)
    np.testing.assert_allclose(np.bincount(x[2, 1:].astype(int))[1:], 20, atol=2)


def test_a_mesh_by_name():
    problem = jm.Problem(lambda v: v["b"], {"b": jm.Real(0, 1), "a": jm.Binary(shape=2)})
    assert mesh_counts(flatten(problem), jm.LineUp(mesh={"b": 5, "a": 2}).mesh) == [2, 2, 5]


def cost(x):
    return (
        (x[0] - 0.31) ** 2
        + 0.7 * (x[1] - 2.77) ** 2
        + 0.013 * (x[2] - 6.6) ** 2
        + 0.1 * x[0] * x[2]
    )


def limit(x):
    return 3.1 - x[0] - x[1]


def plain_generation(families, span, merit):
    """Steps 2 to 4, one child at a time; whether one of the first two families improved."""
    lower, upper, following = [0, 2, 1], [1, 4, 10], list(families)
    line_up = sorted(range(len(families)), key=lambda k: merit(families[k]))
    for j, k in enumerate(line_up, start=1):
        for sign, i in itertools.product((1, -1), range(3)):
            radius = span[i] * j / (2 * len(families))
            child = list(families[k])
            child[i] += sign * (math.ceil(radius) if i == 2 else radius)
            child[i] = min(max(child[i], lower[i]), upper[i])
            if merit(child) < merit(following[k]):
                following[k] = child
    return following, any(following[k] != families[k] for k in line_up[:2])


@pytest.mark.parametrize(("penalty", "batch"), [(0.37, 1000), (None, 7)])
def test_generations_follow_the_papers_equations(float64, monkeypatch, penalty, batch):
    def merit(x):
        violation = max(limit(x), 0)
        return (violation, cost(x)) if penalty is None else cost(x) + penalty * violation

    monkeypatch.setattr(tiling, "batch_points", lambda flat: batch)
    problem = jm.Problem(
        cost, [jm.Real(0, 1), jm.Real(2, 4), jm.Integer(1, 10)], inequalities=limit
    )
    method = jm.LineUp(
        mesh=(3, 2, 3),
        expansion=1.13,
        contraction=0.61,
        leaders=2,
        penalty=penalty,
        scouts=0,
        repairs=0,
        patience=None,
    )
    state = method.step(problem, method.init(problem, KEY), KEY)
    families, shrink, sizes = np.asarray(state.inner.fathers.x).T.tolist(), 1.0, []
    for _ in range(20):
        families, improved = plain_generation(families, shrink * np.array([1, 2, 9]), merit)
        shrink = min(1.13 * shrink, 1) if improved else 0.61 * shrink
        sizes.append(shrink)
        state = method.step(problem, state, KEY)
        np.testing.assert_allclose(np.asarray(state.inner.fathers.x).T, families, atol=1e-9)
        assert float(state.inner.shrink) == pytest.approx(shrink)
        # Rounding must not build up into a different choice between near-equal children.
        families = np.asarray(state.inner.fathers.x).T.tolist()
    assert {-1, 1} <= set(np.sign(np.diff(sizes)))
    assert float(state.record.evaluations) == 1 + 18 + 20 * 18 * 6


@pytest.mark.parametrize("shape", [(3, 5), (6, 4)])
def test_a_repair_is_the_least_squares_step(float64, shape):
    rng = np.random.default_rng(0)
    jacobian, gap, pinned = (
        rng.normal(size=shape),
        rng.normal(size=shape[0]),
        np.arange(shape[1]) == 1,
    )
    gap[0] = np.nan
    rows = jacobian[1:] * ~pinned
    norms = np.linalg.norm(rows, axis=1)
    plain = np.linalg.lstsq(rows / norms[:, None], gap[1:] / norms)[0]
    np.testing.assert_allclose(jax.jit(newton_step)(jacobian, gap, pinned), plain, atol=1e-4)


def test_a_tie_goes_to_a_child_that_differs_from_its_father():
    """On a plateau the first child is held by a bound, so the second must win."""
    flat = flatten(jm.Problem(lambda x: 0 * x[0], jm.Real(0, 1, shape=2)))
    x, level = np.array([[1], [0.5]], np.float32), Score(*np.zeros((2, 1), np.float32))

    def winner(flat):
        children = children_of(flat, KEY, x, np.full((2, 1), 0.25, np.float32), 0)
        return contest(flat, children, Fathers(x, level, level), Best.none(flat), None, False)[1].x

    np.testing.assert_array_equal(jax.jit(winner)(flat), [[1], [0.75]])


def test_the_papers_settings_reach_the_optimum_of_example_1():
    entry = problems.get("shahriari_1")
    assert entry.solved_by(jm.solve(entry.problem, paper_method(1)))


def test_one_run_finds_all_three_optima_of_example_7():
    result = jm.solve(problems.get("shahriari_7").problem, jm.LineUp(), solutions=5)
    assert [solution.fun for solution in result.solutions[:3]] == [14, 14, 14]
    assert len(result.solutions) == 5
    assert result.solutions[3].fun > 14


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"contraction": 1}, "contraction"),
        ({"expansion": 0.5}, "expansion"),
        ({"expansion": np.inf}, "expansion"),
        ({"families": 0}, "families"),
        ({"families": 2.5}, "families"),
        ({"penalty": -1}, "penalty"),
        ({"mesh": (2, 0, 2)}, r"mesh\[1\]"),
        ({"mesh": (2, 2)}, "2 entries"),
        ({"mesh": {"y": 2}}, "mesh names"),
        ({"mesh": 10**5}, "GiB.*coarser mesh"),
        ({"mesh": 10**200}, "GiB.*coarser mesh"),
        ({"families": 10**12}, "GiB.*fewer families"),
    ],
)
def test_bad_options_are_refused(options, culprit):
    with pytest.raises((TypeError, ValueError), match=culprit):
        jm.solve(FIGURE_1, jm.LineUp(**options))
