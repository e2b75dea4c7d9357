"""`pareto` against fronts that are known in closed form, or by trying every point."""

import itertools
import json
import signal

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxminlp as jm
from examples import spring_trade_off
from jaxminlp import plots
from jaxminlp._pareto.search import FrontSearch
from jaxminlp._pareto.spread import evenly

matplotlib.use("Agg")


def non_dominated(table):
    table = np.unique(table, axis=0)
    return table[[np.sum((table <= row).all(1)) == 1 for row in table]]


def gaps_of(table):
    return np.linalg.norm(np.diff(table / np.ptp(table, axis=0), axis=0), axis=1)


def height(a, p):
    return 1 - a ** p["power"] - p["wave"] * a * jnp.sin(6 * np.pi * a)


def curve_objectives(v, p):
    """Its front has n = 2 and y = 1, where a row is active."""
    excess = (v["n"] - 2) ** 2 + v["y"] - 1
    return {"a": p["unit"] * v["a"], "b": (height(v["a"], p) + excess) / p["unit"]}


CURVE = jm.Problem(
    curve_objectives,
    {"a": jm.Real(0, 1), "y": jm.Real(0, 3), "n": jm.Integer(0, 5)},
    inequalities=lambda v, p: {"floor": 4 - v["y"] ** 2 * v["n"] ** 2},
    params={"power": 2.0, "wave": 0.0, "unit": 1.0},
)


@pytest.mark.parametrize(
    ("power", "wave", "unit", "pieces"), [(0.5, 0, 1e6, 1), (2, 0, 1, 1), (0.5, 1, 1, 3)]
)
def test_convex_concave_and_broken_fronts_are_exact_and_even(power, wave, unit, pieces, float64):
    params = {"power": power, "wave": wave, "unit": unit}
    front = jm.pareto(CURVE.with_params(params), points=25)
    table, a = front.table / [unit, 1 / unit], np.linspace(0, 1, 20_001)
    lowest = np.minimum.accumulate(np.asarray(height(a, params)))
    assert (len(front), front.status, front.stop) == (25, "feasible", "stalled")
    assert_array_equal(non_dominated(front.table), front.table)
    assert_allclose(table[:, 1], np.interp(table[:, 0] ** 0.5, a**0.5, lowest), atol=1e-3)
    assert_allclose(table.min(0), [0, lowest[-1]], atol=1e-4)
    steps = np.sort(gaps_of(table))[: 25 - pieces]
    assert steps.max() < 1.4 * steps.min()
    assert set(front.x["n"]) == {2}
    assert front.violation.max() <= 1e-6


def test_a_seed_and_a_budget_fix_the_front_and_bounds_hold():
    problem = CURVE.with_bounds({"a": 0.5}, {"n": 1})
    one, two = (jm.pareto(problem, points=10, max_evaluations=8000, seed=3) for _ in range(2))
    assert_array_equal(one.table, two.table)
    assert (one.stop, len(one)) == ("evaluation_limit", 10)
    assert 8000 <= one.evaluations < 9000
    assert_allclose(one.fun["b"], 3 - one.fun["a"] ** 2, atol=1e-3)
    assert one.x["a"].min() >= 0.5


def test_a_front_of_one_point_has_one_point():
    front = jm.pareto(CURVE.with_params({"power": 0, "wave": 0, "unit": 1}))
    assert_allclose(front.table, [[0, 0]], atol=1e-6)


def test_a_signal_ends_the_run_and_a_checkpoint_resumes_it(tmp_path, monkeypatch):
    path = tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr(FrontSearch, "_measure_grain", lambda _: signal.raise_signal(signal.SIGINT))
        cut = jm.pareto(CURVE, points=10, checkpoint=path)
    assert (cut.stop, len(cut)) == ("interrupted", 10)
    assert "not yet polished" in cut.message
    assert_array_equal(jm.pareto(CURVE, points=10, checkpoint=path, time_limit=0).table, cut.table)
    done, again = (jm.pareto(CURVE, points=10, checkpoint=path) for _ in range(2))
    assert_allclose(done.fun["b"], 1 - done.fun["a"] ** 2, atol=1e-5)
    assert_array_equal(again.table, done.table)
    assert again.evaluations == done.evaluations > cut.evaluations
    warm = jm.pareto(CURVE, points=10, x0=done, time_limit=0)
    assert_array_equal(warm.table, done.table)
    with pytest.raises(ValueError, match="another problem: the bounds differ"):
        jm.pareto(CURVE.with_bounds({"a": 0.5}), checkpoint=path)


def test_an_infeasible_problem_gives_an_empty_front_that_says_so():
    front = jm.pareto(CURVE.with_bounds(upper={"y": 1, "n": 1}))
    assert (len(front), front.status, front.success) == (0, "infeasible", False)
    assert "misses floor by 3" in str(front)
    assert front.x["a"].shape == front.fun["b"].shape == (0,)
    assert "No feasible point" in plots.pareto(front).axes[0].texts[0].get_text()


def test_three_objectives_on_crossing_spheres_with_an_equality():
    centres = np.array([[0, 0.3, 0.3], [0.3, 0, 0.3], [0.3, 0.3, 0]])
    problem = jm.Problem(
        lambda v, place: place,
        {"kind": jm.Categorical(3), "x": jm.Real(0, 1, shape=3)},
        shared=lambda v: jnp.asarray(centres)[v["kind"]] + v["x"],
        equalities=lambda v, place: v["x"] @ v["x"] - 1,
        sense="max",
    )
    front = jm.pareto(problem, points=24)
    assert front.fun.shape == front.shared.shape == (24, 3)
    assert front.x["kind"].dtype.kind == "i"
    reach = np.linalg.norm(np.maximum(front.fun[:, None] - centres, 0), axis=2)
    assert_allclose(reach.min(1), 1, atol=1e-3)
    assert_allclose(front.fun.max(0), 1.3, atol=1e-4)
    nearest = np.sort(np.linalg.norm(front.fun[:, None] - front.fun, axis=2))[:, 1]
    assert nearest.max() < 2 * nearest.min()
    assert [ax.get_ylabel() for ax in plots.pareto(front).axes] == ["fun[1]", "fun[2]"]


def looked_up(count):
    return jm.Problem(
        lambda i, table: tuple(table[i, :count]),
        jm.Categorical(30),
        inequalities=lambda i, table: table[i, -1] - 3,
        params=np.zeros((30, 5)),
    )


TABLES = {count: looked_up(count) for count in (2, 4)}


@pytest.mark.quick
@given(st.sampled_from([2, 4]), st.integers(0, 2**16), st.integers(1, 30), st.integers(-9, 9))
def test_a_discrete_front_is_that_of_trying_every_point(count, seed, points, exponent):
    table = np.random.default_rng(seed).integers(0, 6, (30, 5)) * [10.0**exponent, 1, 1, 1, 1]
    table[0, 1] = np.nan
    front = jm.pareto(TABLES[count].with_params(table), points=points)
    exact = non_dominated(table[1:][table[1:, -1] <= 3, :count])
    assert front.status == "optimal"
    assert len(set(map(tuple, front.table)) & set(map(tuple, exact))) == min(points, len(exact))
    assert_array_equal(front.table, table[front.x, :count])
    if points >= count:
        assert_array_equal(front.table.min(0), exact.min(0))


def test_a_front_is_saved_and_plotted_with_its_names(tmp_path):
    names = ["$cost$", "mass", "noise", "risk"]
    problem = jm.Problem(
        lambda row: dict(zip(names, [row["a"], -row["a"], row["b"], 1], strict=True)),
        jm.Discrete({"a": [1, 2, 3], "b": [5, 4, 6]}),
    )
    assert problem.evaluate({"a": 2, "b": 4}).fun == dict(zip(names, [2, -2, 4, 1], strict=True))
    jm.pareto(problem).save(tmp_path / "front")
    front = jm.Front.load(tmp_path / "front")
    assert front.status is jm.Status.OPTIMAL
    assert json.loads(front.to_json())["x"] == {"a": [1, 2, 3], "b": [5, 4, 6]}
    assert [text.get_text() for text in plots.pareto(front).axes[0].get_xticklabels()] == names


@given(st.integers(0, 2**16), st.integers(2, 4), st.integers(1, 60))
def test_the_selection_has_as_many_distinct_points_as_were_asked_for(seed, objectives, count):
    points = np.random.default_rng(seed).dirichlet(np.full(objectives, 0.2), 50)
    chosen = evenly(points, count)
    assert len(set(chosen)) == len(chosen) == min(count, 50)
    if count >= objectives:
        assert_allclose(points[chosen].min(0), points.min(0), atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    "call",
    [
        jm.solve,
        lambda problem: jm.run(problem, jax.random.key(0)),
        lambda problem: jm.solve_many(problem, np.zeros((2, 30, 5))),
    ],
)
def test_the_other_solvers_point_to_pareto(call):
    with pytest.raises(TypeError, match=r"Use jm\.pareto\(problem\)"):
        call(TABLES[2])


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (lambda x: x[0], {}, r"one scalar.*Use jm\.solve"),
        (lambda x: (x, x, x[0]), {}, "takes 2 to 4 objectives, not 5"),
        (lambda x: (x[0], "low"), {}, "objective is a str"),
        (jm.black_box(lambda x: x), {}, r"cannot call a jm\.black_box"),
        (jm.black_box(lambda x: x, returns=np.zeros(2)), {}, r"cannot call a jm\.black_box"),
        (lambda x: x, {"points": 0}, "points is 0"),
        (lambda x: x, {"point": 9}, "Did you mean points"),
        (lambda x: x, {"method": "lineup"}, "method is LineUp"),
        (lambda x: x, {"tolerance": {"flow": 1}}, "'flow', which is not a constraint"),
    ],
)
def test_bad_use_is_refused_with_a_remedy(objective, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.pareto(jm.Problem(objective, jm.Real(0, 1, shape=2)), **options)


def test_no_spring_on_a_fine_grid_beats_the_example(tmp_path):
    front = spring_trade_off.main(tmp_path / "plot.png", points=12)
    axes = np.meshgrid(np.arange(3, 41), np.linspace(20, 100, 801), spring_trade_off.WIRES)
    grid = dict(zip(["turns", "coil", "wire"], axes, strict=True))
    rows = spring_trade_off.limits(grid)
    holds = abs(rows.pop("index").value - 8) <= 4
    holds &= np.all([row <= 0 for row in rows.values()], axis=0)
    others = np.stack([*spring_trade_off.objectives(grid).values()], axis=-1)[holds]
    assert len(front) == 12
    assert not np.all(others[:, None] < front.table - 1e-6, axis=2).any()
    assert np.all(front.table.min(0) <= others.min(0) + 1e-6)
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_a_permutation_is_enumerated_by_its_orders():
    place = np.arange(7)
    orders = np.array(list(itertools.permutations(place)))
    true = non_dominated(np.column_stack([-orders @ place, (orders - place[::-1]) ** 2 @ place]))
    problem = jm.Problem(
        lambda p: (-place @ p, (p - place[::-1]) ** 2 @ place), jm.Permutation(len(place))
    )
    front = jm.pareto(problem, points=500)
    assert front.status == "optimal" and front.evaluations < 2 * len(orders)
    assert_array_equal(front.table, true)
    assert f"The front has {len(true)}" in jm.pareto(problem, points=2).message


def test_a_front_too_large_to_keep_says_why_it_is_not_proved():
    front = jm.pareto(jm.Problem(lambda i: (i, -i), jm.Integer(0, 3000)))
    assert (front.status, front.stop) == ("feasible", "exhausted")
    assert "raise points" in front.message
    for plot in (plots.convergence, plots.slack, lambda front: plots.overview(None, front)):
        with pytest.raises(TypeError, match=r"Use plots\.pareto"):
            plot(front)
