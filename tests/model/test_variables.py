from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._model.layout import Layout
from jaxminlp._model.variables import Columns

INF, NAN = np.inf, np.nan


@pytest.mark.parametrize(
    ("variable", "lower", "upper", "discrete", "relaxable"),
    [
        (jm.Real(), [-INF], [INF], False, True),
        (jm.Real(2, 2), [2], [2], False, True),
        (jm.Real([0, 1], 5), [0, 1], [5, 5], False, True),
        (jm.Real(0, [1, 2], shape=(2, 2)), [0] * 4, [1, 2, 1, 2], False, True),
        (jm.Integer(-1.5, 2.5), [-1], [2], True, True),
        (jm.Integer(0, relax=False), [0], [INF], True, False),
        (jm.Binary(shape=2), [0, 0], [1, 1], True, True),
        (jm.Binary(relax=False), [0], [1], True, False),
        (jm.Discrete([5, 1, 3, 1]), [0], [2], True, True),
        (jm.Discrete({7.5, 2.5}, relax=False), [0], [1], True, False),
        (jm.Discrete(range(4)), [0], [3], True, True),
        (jm.Discrete({"a": [1, 1, 2], "b": [4, 5, 6]}), [0], [2], True, True),
        (jm.Categorical(np.int64(3), shape=2), [0, 0], [2, 2], True, False),
    ],
)
def test_columns_of_each_kind(variable, lower, upper, discrete, relaxable):
    layout = Layout(variable)
    assert (layout.lower.tolist(), layout.upper.tolist()) == (lower, upper)
    assert layout.discrete.tolist() == [discrete] * len(lower)
    assert layout.relaxable.tolist() == [relaxable] * len(lower)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("variable", "error", "message"),
    [
        (jm.Real(2, 1), ValueError, r"\[2, 1\] of variable pump.size are crossed.*Swap"),
        (jm.Real([0, 3], 1), ValueError, r"pump.size\[1\] are crossed"),
        (jm.Real(NAN, 1), ValueError, "pump.size include NaN.*Use -inf"),
        (jm.Integer(0, [[1, 1], [NAN, 1]]), ValueError, r"pump.size\[1, 0\] include NaN"),
        (jm.Real(INF, INF), ValueError, "pump.size hold no finite number"),
        (jm.Integer(0.2, 0.8), ValueError, "pump.size hold no integer.*Widen"),
        (jm.Real(0, None), TypeError, "pump.size has bounds None.*Use inf"),
        (jm.Real("low", 1), TypeError, "pump.size has bounds 'low'"),
        (jm.Real([0, 0], [1, 1, 1]), ValueError, r"pump.size has bounds of shapes \(2,\) and"),
        (jm.Real([0, 0], 1, shape=3), ValueError, "pump.size .* shape=3"),
        (jm.Binary(shape=-1), ValueError, "pump.size .* shape=-1"),
        (jm.Discrete([]), ValueError, "pump.size has an empty value set.*at least one"),
        (jm.Discrete([1, NAN]), ValueError, "pump.size has a NaN or infinite value"),
        (jm.Discrete([1, INF]), ValueError, "pump.size has a NaN or infinite value"),
        (jm.Discrete([[1, 2], [3, 4]]), ValueError, "pump.size .* dict of columns"),
        (jm.Discrete(4), ValueError, "pump.size .* flat list"),
        (jm.Discrete(["steel", "brass"]), TypeError, "pump.size .* Categorical"),
        (jm.Discrete({}), ValueError, "pump.size has an empty catalogue"),
        (jm.Discrete({"a": []}), ValueError, r"pump.size\['a'\] has an empty value set"),
        (jm.Discrete({"a": [1], "b": [1, 2]}), ValueError, "pump.size has columns of unequal"),
        (jm.Categorical(0), ValueError, r"pump.size is Categorical\(0\)"),
        (jm.Categorical(2.5), ValueError, "pump.size .* whole"),
        (jm.Categorical(["a", "b"]), ValueError, "pump.size .* number of categories"),
        ((0, 1), TypeError, r"holds 0 at pump.size\[0\], which is not a variable"),
        (jm.Real, TypeError, "pump.size, which is not a variable"),
    ],
)
def test_bad_declarations_name_the_variable(variable, error, message):
    with pytest.raises(error, match=message):
        jm.Problem(lambda v: 0.0, {"flow": jm.Real(), "pump": {"size": variable}})


@pytest.mark.parametrize("variables", [{}, None, jm.Real(shape=0)])
def test_a_problem_needs_a_variable(variables):
    with pytest.raises(ValueError, match="no variables"):
        jm.Problem(lambda v: 0.0, variables)


def test_traced_declarations_point_to_with_bounds():
    with pytest.raises(TypeError, match=r"traced bounds.*with_bounds"):
        jax.eval_shape(lambda upper: jm.Problem(lambda x: x, jm.Real(0, upper)), 1.0)


@given(st.floats(-50, 50), st.floats(0, 5))
def test_integer_bounds_keep_exactly_the_integers_between(lower, width):
    inside = [k for k in range(-60, 60) if lower <= k <= lower + width]
    variable = jm.Integer(lower, lower + width)
    if inside:
        layout = Layout(variable)
        assert (layout.lower[0], layout.upper[0]) == (inside[0], inside[-1])
    else:
        with pytest.raises(ValueError, match="no integer"):
            Layout(variable)


def test_a_rounded_bound_is_never_negative_zero():
    assert not np.signbit(Layout(jm.Integer(-0.5, 3)).lower[0])


def test_declaring_leaves_the_users_arrays_alone():
    lower = np.array([0.5, 1.5])
    layout = Layout(jm.Integer(lower, 9))
    assert lower.tolist() == [0.5, 1.5]
    lower[:] = 7
    assert layout.lower.tolist() == [1, 2]


def test_a_catalogue_may_be_a_named_tuple():
    class Section(NamedTuple):
        area: list
        inertia: list

    layout = Layout(jm.Discrete(Section([1, 2], [10, 40])))
    assert layout.unflatten(np.array([1.0])) == Section(2, 40)


def test_mixed_columns_round_only_their_integers_and_use_their_names():
    layout = Layout(Columns([0.5, 0.5], [2.5, 2.5], [False, True], names=["flow", "units"]))
    assert (layout.lower.tolist(), layout.upper.tolist()) == ([0.5, 1], [2.5, 2])
    assert layout.names == ["flow", "units"]
