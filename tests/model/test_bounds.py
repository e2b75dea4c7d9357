import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._model.problem import flatten

pytestmark = pytest.mark.usefixtures("float64")

PROBLEM = jm.Problem(
    lambda v: v["a"][0],
    {
        "a": jm.Real(0, np.inf, shape=2),
        "beam": jm.Discrete({"area": [1, 2, 4], "inertia": [10, 20, 80]}),
        "n": jm.Integer(-5, 5),
        "plate": jm.Discrete([0.1, 0.3, 0.7]),
    },
)


def bounds_of(problem):
    flat = flatten(problem)
    return flat.lower.tolist(), flat.upper.tolist()


@pytest.mark.quick
def test_partial_bounds_tighten_only_what_they_name():
    tight = PROBLEM.with_bounds({"a": [1, 2], "n": -2.5}, {"a": 3, "plate": 0.5})
    assert bounds_of(tight) == ([1, 2, 0, -2, 0], [3, 3, 2, 5, 1])
    assert bounds_of(PROBLEM) == ([0, 0, 0, -5, 0], [np.inf, np.inf, 2, 5, 2])


def test_bounds_never_widen_the_declared_ones():
    wide = PROBLEM.with_bounds({"a": -9, "plate": -np.inf}, {"n": 99, "plate": np.inf})
    assert bounds_of(wide) == bounds_of(PROBLEM)


def test_a_later_call_replaces_what_it_names_and_keeps_the_rest():
    twice = PROBLEM.with_bounds(upper={"a": 1, "n": 0}).with_bounds(upper={"n": 3})
    assert bounds_of(twice)[1] == [1, 1, 2, 3, 2]


def test_equal_bounds_fix_every_kind():
    point = {"a": [1, 2], "beam": {"area": 2, "inertia": 20}, "n": 4, "plate": 0.3}
    assert bounds_of(PROBLEM.with_bounds(point, point)) == ([1, 2, 1, 4, 1],) * 2


def test_a_rounded_bound_is_never_negative_zero():
    lower, upper = bounds_of(PROBLEM.with_bounds({"n": -0.5}, {"n": 0.5}))
    assert not np.signbit([lower[3], upper[3]]).any()


@pytest.mark.parametrize(("rank", "value"), list(enumerate([0.1, 0.3, 0.7])))
def test_a_member_rounded_to_float32_selects_itself(rank, value):
    member = {"plate": np.float32(value)}
    lower, upper = bounds_of(PROBLEM.with_bounds(member, member))
    assert lower[-1] == upper[-1] == rank


@example([0, 10_000], 1, 9_999)
@example([10**8, 10**8 + 1, 10**8 + 2], 10**8 + 1, 10**8 + 1)
@given(
    st.lists(st.integers(-(10**5), 10**5), min_size=1, max_size=8, unique=True),
    st.integers(-(10**5), 10**5),
    st.integers(-(10**5), 10**5),
)
def test_bounds_on_a_value_set_keep_exactly_the_members_between(values, one, other):
    low, high = sorted((one, other))
    problem = jm.Problem(lambda x: x, jm.Discrete(values))
    ranks = [rank for rank, value in enumerate(sorted(values)) if low <= value <= high]
    if ranks:
        assert bounds_of(problem.with_bounds(low, high)) == ([ranks[0]], [ranks[-1]])
    else:
        with pytest.raises(ValueError, match="no value"):
            problem.with_bounds(low, high)


@pytest.mark.parametrize("wide", [True, False])
def test_traced_bounds_agree_and_may_be_empty(wide):
    def tightened(plate):
        flat = flatten(PROBLEM.with_bounds({"plate": plate}, {"plate": 0.3}))
        return flat.lower[-1], flat.is_empty

    with jax.enable_x64(wide):
        lower, empty = jax.jit(jax.vmap(tightened))(np.array([0.1, 0.2, 0.3, 0.4, np.nan]))
    np.testing.assert_array_equal(lower, [0, 1, 1, 2, np.nan])
    assert empty.tolist() == [False, False, False, True, True]


def test_a_traced_bound_carries_its_derivative():
    slope = jax.jit(jax.grad(lambda a: flatten(PROBLEM.with_bounds({"a": a})).lower.sum()))
    assert slope(1.0) == 2


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ({"a": [0, 2]}, {"a": 1}, r"variable a\[1\] no value"),
        ({"a": np.inf}, None, r"variable a\[0\] no value"),
        ({"n": 6}, None, "variable n no value"),
        ({"n": 0.2}, {"n": 0.8}, "variable n no value"),
        ({"plate": 0.4}, {"plate": 0.6}, "variable plate no value"),
        (None, {"n": np.nan}, r"upper=\.\.\.\) is NaN for variable n"),
        ({"m": 0}, None, r"lower=\.\.\.\) names \['m'\]"),
        ({"a": [0, 0, 0]}, None, r"shape \(3,\) for variable a"),
        ({"beam": 1}, None, "beam, which is a catalogue"),
    ],
)
def test_bad_bounds_name_the_variable(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        PROBLEM.with_bounds(lower, upper)


def test_a_bound_just_past_a_large_member_excludes_it():
    problem = jm.Problem(lambda v: v, jm.Discrete([1e7, 1e7 + 100, 1e7 + 300]))
    assert bounds_of(problem.with_bounds(1e7 + 1))[0] == [1]


@pytest.mark.parametrize("price", [2.9, 99])
def test_a_bound_on_a_catalogue_must_be_one_of_its_rows(price):
    problem = jm.Problem(lambda v: v["price"], jm.Discrete({"price": [1, 2, 4]}))
    with pytest.raises(ValueError, match="not a row of its catalogue"):
        problem.with_bounds({"price": price})
