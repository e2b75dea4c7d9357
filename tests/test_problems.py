import itertools

import jax
import numpy as np
import pytest

import problems
from jaxminlp._model.problem import flatten

WITH_A_POINT = [n for n in problems.names() if n not in ("shahriari_12", "infeasible_ellipse")]


@pytest.mark.parametrize("name", WITH_A_POINT)
def test_recorded_point_is_feasible_and_gives_the_optimum(name, float64):
    entry = problems.get(name)
    flat = flatten(entry.problem)
    index = flat.layout.to_index(flat.layout.flatten(entry.point, "point"))
    np.testing.assert_array_equal(flat.project(index), index)
    with jax.numpy_rank_promotion("raise"):
        values = entry.problem.evaluate(entry.point)
    assert values.violation <= 1e-6
    assert values.fun == pytest.approx(entry.optimum, rel=1e-7, abs=1e-9)
    assert entry.reached(values.fun)


@pytest.mark.parametrize(
    ("name", "feasible_points"),
    [
        ("shahriari_7", 320),
        ("hs71_all_integer", 6),
        ("catalogue_max", 166),
        ("infeasible_ellipse", 0),
    ],
)
def test_enumeration_confirms_the_small_problems(name, feasible_points, float64):
    entry = problems.get(name)
    flat = flatten(entry.problem)
    axes = [np.arange(low, high + 1) for low, high in zip(flat.lower, flat.upper, strict=True)]
    scores = jax.jit(jax.vmap(flat.score))(np.array(list(itertools.product(*axes))))
    feasible = np.asarray(scores.excess) <= 1
    assert feasible.sum() == feasible_points
    assert np.min(np.asarray(scores.fun)[feasible], initial=np.inf) == entry.optimum


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "inside", "outside"),
    [
        ("nema_vessel", 6060.3, 6060.4),
        ("shahriari_10", -110.01, -110.02),
        ("sphere_2", 0.9e-6, 1.1e-6),
        ("sphere_2", 0.0, np.nan),
    ],
)
def test_reached_allows_a_relative_margin_in_the_problems_sense(name, inside, outside):
    entry = problems.get(name)
    assert entry.reached(inside)
    assert not entry.reached(outside)


def test_shifts_move_every_coordinate():
    for name in problems.names("fernandes"):
        plain, shifted = (problems.get(name + suffix).point for suffix in ("", "_shifted"))
        assert np.all(plain["integer"] != shifted["integer"])
        assert np.all(shifted["real"] * 1024 % 1 != 0)


def test_the_file_problem_is_listed_only_with_its_path(monkeypatch):
    monkeypatch.delenv("JAXMINLP_BATCH0812", raising=False)
    assert "shahriari_12" not in problems.names()
    assert "shahriari_12" in problems.names("shahriari", batch0812="batch0812.nl")
    with pytest.raises(ValueError, match="JAXMINLP_BATCH0812"):
        problems.get.__wrapped__("shahriari_12")


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match="no problem 'vessel'"):
        problems.get("vessel")
    with pytest.raises(ValueError, match="no group 'papers'"):
        problems.names("papers")
