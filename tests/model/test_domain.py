"""The flat form's domain: projection, sampling and warm starts."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._methods.population import in_box
from jaxminlp._model.problem import flatten
from jaxminlp._model.starts import START_ROWS, completed, starts_of
from jaxminlp._model.variables import Columns

NAN = np.nan
pytestmark = pytest.mark.usefixtures("float64")


def flat_of(variables):
    with jax.enable_x64(True):
        return flatten(jm.Problem(lambda v: 0.0, variables))


FLAT = flat_of({"a": jm.Real(0, 1), "n": jm.Integer(2), "plate": jm.Discrete([1, 2, 10])})


def given_rows(flat, x0):
    starts = starts_of(flat, x0)
    assert len(starts) >= START_ROWS
    return starts[~np.isnan(starts).all(axis=1)]


@given(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3))
def test_projection_gives_the_nearest_point_of_the_domain(x):
    a, n, rank = projected = FLAT.project(np.array(x))
    assert a == min(max(x[0], 0), 1)
    assert n == max(round(x[1]), 2)
    assert abs(rank - x[2]) == min(abs(k - x[2]) for k in range(3))
    np.testing.assert_array_equal(FLAT.project(projected), projected)


limits = st.sampled_from([-np.inf, -1e20, -2e15, -1.5e15, -7, 0, 3, 1e6, 1.5e15, 2e15, np.inf])


@given(
    st.lists(limits, min_size=2, max_size=2, unique=True), st.sampled_from([jm.Real, jm.Integer])
)
def test_the_finite_box_and_centre_lie_within_any_bounds(ends, kind):
    flat = flat_of(kind(*sorted(ends)))
    lower, upper = flat.finite_box(10.0)
    assert flat.lower <= lower < upper <= flat.upper
    assert np.isfinite([lower, upper]).all()
    assert lower <= flat.centre() <= upper


def test_samples_cover_the_domain_evenly():
    points = FLAT.project(in_box(FLAT, np.random.default_rng(0).random((3000, FLAT.size))))
    assert points[:, 0].mean() == pytest.approx(0.5, abs=0.03)
    assert set(points[:, 1]) == set(range(2, 23))
    np.testing.assert_allclose(np.bincount(points[:, 2].astype(int)), 1000, rtol=0.1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("x0", "rows"),
    [
        (None, np.zeros((0, 3))),
        ([], np.zeros((0, 3))),
        ({"a": 0.5, "n": 4, "plate": 10}, [[0.5, 4, 2]]),
        ({"a": 7, "n": -3.4, "plate": 5.9}, [[1, 2, 1]]),
        ({"a": -np.inf, "n": np.inf, "plate": np.inf}, [[0, NAN, 2]]),
        ({"n": 4.6}, [[NAN, 5, NAN]]),
        (SimpleNamespace(x={"a": 0.25}, fun=0.0), [[0.25, NAN, NAN]]),
        ([{"a": 0}, SimpleNamespace(x={"n": 3}, fun=0.0)], [[0, NAN, NAN], [NAN, 3, NAN]]),
        ([{"n": k} for k in range(2, 14)], [[NAN, k, NAN] for k in range(2, 14)]),
    ],
)
def test_every_form_of_x0_is_moved_into_the_domain(x0, rows):
    np.testing.assert_array_equal(given_rows(FLAT, x0), rows)


@pytest.mark.parametrize(
    ("variables", "x0", "rows"),
    [
        (jm.Real(shape=2), [1, 2], [[1, 2]]),
        (jm.Real(shape=2), [[1, 2], [3, 4]], [[1, 2], [3, 4]]),
        (jm.Real(shape=2), 5, [[5, 5]]),
        (jm.Real(), [1, 2], [[1], [2]]),
        ([jm.Real(), jm.Real()], (1, 2), [[1, 2]]),
        ([jm.Real(), jm.Real()], [[1, 2], [3, 4]], [[1, 2], [3, 4]]),
    ],
)
def test_a_list_is_one_point_if_it_can_be(variables, x0, rows):
    np.testing.assert_array_equal(given_rows(flat_of(variables), x0), rows)


@pytest.mark.parametrize(
    ("variables", "x0", "message"),
    [
        (jm.Real(shape=2), [1, 2, 3], r"x0 has shape \(3,\) for variable x"),
        (jm.Real(shape=2), [[1, 2], [1, 2, 3]], r"x0 has shape \(3,\) for variable x"),
        ({"a": jm.Real()}, [{"a": 1}, {"b": 1}], r"x0 names \['b'\]"),
        (
            {"a": jm.Real(), "b": jm.Real()},
            [1, 2],
            "x0 holds a list where the variables have a dict",
        ),
        ({"a": jm.Real()}, {"a": "high"}, "x0 holds 'high' for a"),
    ],
)
def test_an_x0_of_the_wrong_structure_is_refused(variables, x0, message):
    with pytest.raises(ValueError, match=message):
        starts_of(flat_of(variables), x0)


def test_a_models_own_start_serves_until_x0_is_given():
    flat = flat_of(Columns([0, 0], [9, 9], [True, False], start=[2.2, NAN]))
    np.testing.assert_array_equal(given_rows(flat, None), [[2, NAN]])
    np.testing.assert_array_equal(given_rows(flat, [5, 5]), [[5, 5]])


def test_a_traced_x0_agrees_with_a_concrete_one():
    x0 = {"a": 7.0, "plate": 6.1}
    traced = jax.jit(lambda x0: starts_of(FLAT, x0))(x0)
    np.testing.assert_array_equal(traced, starts_of(FLAT, x0))


def test_what_a_start_leaves_out_comes_from_the_centre_or_the_samples():
    starts = starts_of(FLAT, {"n": 9})
    assert completed(FLAT, starts[0]).tolist() == [0.5, 9, 1]
    assert jax.jit(FLAT.seeded)(np.ones((2, 3)), starts).tolist() == [[1, 9, 1], [1, 1, 1]]
