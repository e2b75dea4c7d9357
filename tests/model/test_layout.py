import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._model.layout import Layout

BEAMS = {"area": [1.0, 2.0, 4.0], "inertia": [10.0, 5.0, 80.0]}
LAYOUT = Layout(
    {
        "beam": jm.Discrete(BEAMS),
        "flow": jm.Real(0, 9, shape=(1, 2)),
        "kind": jm.Categorical(3),
        "plates": [jm.Discrete([0.5, 0.1, 2.0]), jm.Integer(-3, 3)],
    }
)
POINT = {
    "beam": {"area": 2.0, "inertia": 5.0},
    "flow": np.array([[3.0, 4.0]]),
    "kind": 2,
    "plates": [0.5, -1.0],
}

shapes = st.sampled_from([None, 1, 3, (2, 2), (2, 0)])
value_sets = st.lists(st.floats(-1e6, 1e6, width=32), min_size=1, max_size=40, unique=True)
leaves = st.one_of(
    st.builds(jm.Real, st.floats(-9, 0), st.floats(0, 9), shape=shapes),
    st.builds(jm.Integer, st.integers(-9, 0), st.integers(0, 9), shape=shapes),
    st.builds(jm.Binary, shape=shapes),
    st.builds(jm.Discrete, value_sets, shape=shapes),
    st.builds(jm.Discrete, st.just(BEAMS), shape=shapes),
    st.builds(jm.Categorical, st.integers(1, 5), shape=shapes),
)
trees = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from("abc"), inner)
    ),
    max_leaves=6,
)


@given(trees, st.integers(0, 2**16))
def test_any_point_survives_the_trip_through_the_users_structure(tree, seed):
    layout = Layout((jm.Binary(), tree))
    x = np.random.default_rng(seed).uniform(layout.lower, layout.upper)
    x = np.where(layout.discrete, np.round(x), x)
    point = layout.unflatten(layout.to_natural(x))
    np.testing.assert_array_equal(layout.to_index(layout.flatten(point, "x")), x)
    assert len(set(layout.names)) == layout.size


@given(value_sets)
def test_ranks_give_the_sorted_members_exactly(values):
    layout = Layout(jm.Discrete(values, shape=len(values)))
    assert layout.to_natural(np.arange(len(values), dtype=float)).tolist() == sorted(values)


@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_traced_coordinates_agree_with_the_hosts(count, float64):
    layout = Layout(jm.Discrete(np.arange(count) ** 2 / 10, shape=7))
    index = np.linspace(0, count - 1, 7)
    natural, back = jax.jit(
        lambda x: (layout.to_natural(x), layout.to_index(layout.to_natural(x)))
    )(index)
    np.testing.assert_allclose(natural, np.interp(index, range(count), np.arange(count) ** 2 / 10))
    np.testing.assert_allclose(back, index, atol=1e-12)


def test_columns_are_named_as_the_user_would_write_them():
    assert LAYOUT.names == ["beam", "flow[0, 0]", "flow[0, 1]", "kind", "plates[0]", "plates[1]"]
    assert Layout(jm.Real(shape=2)).names == ["x[0]", "x[1]"]
    assert Layout([jm.Real(), {"a": jm.Real()}]).names == ["x[0]", "x[1].a"]


@pytest.mark.quick
def test_a_point_flattens_to_values_and_catalogue_rows():
    assert LAYOUT.flatten(POINT, "x").tolist() == [1, 3, 4, 2, 0.5, -1]


def test_only_categories_arrive_as_integers():
    x = LAYOUT.flatten(POINT, "x")
    assert LAYOUT.unflatten(x)["kind"].dtype.kind == "i"
    assert LAYOUT.unflatten(x)["plates"][1].dtype.kind == "f"
    assert LAYOUT.unflatten(x, int_categories=False)["kind"].dtype.kind == "f"


def test_a_relaxed_catalogue_interpolates_every_column():
    point = LAYOUT.unflatten(np.array([1.5, 0, 0, 0, 0.1, 0]))
    assert point["beam"] == {"area": 3.0, "inertia": 42.5}


@pytest.mark.parametrize(("area", "inertia", "row"), [(2.1, 7, 1), (np.inf, np.inf, 2), (0, 9, 0)])
def test_a_row_outside_the_catalogue_goes_to_the_nearest(area, inertia, row):
    assert Layout(jm.Discrete(BEAMS)).flatten({"area": area, "inertia": inertia}, "x0") == [row]


def test_a_partial_point_leaves_nan_and_spreads_scalars():
    x = LAYOUT.flatten({"flow": 7, "plates": (None, 2)}, "x0", partial=True)
    np.testing.assert_array_equal(x, [np.nan, 7, 7, np.nan, np.nan, 2])


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({**POINT, "flw": 1}, r"x names \['flw'\], which are not variables. Use the keys"),
        ({"flow": POINT["flow"]}, r"x lacks \['beam', 'kind', 'plates'\]"),
        ({**POINT, "flow": [1, 2]}, r"shape \(2,\) for variable flow, whose shape is \(1, 2\)"),
        ({**POINT, "flow": 1}, r"shape \(\) for variable flow"),
        ({**POINT, "kind": "steel"}, "'steel' for kind"),
        ({**POINT, "kind": None}, "None for kind"),
        ({**POINT, "plates": [0.5]}, r"holds a list where .* \['plates\[0\]', 'plates\[1\]'\]"),
        ({**POINT, "beam": 1}, "beam, which is a catalogue. Give a row"),
        ({**POINT, "beam": {"area": 1}}, "beam, which is a catalogue"),
        (np.zeros(6), "holds a ndarray where the variables have a dict"),
    ],
)
def test_a_point_of_the_wrong_structure_names_the_variable(point, message):
    with pytest.raises(ValueError, match=message):
        LAYOUT.flatten(point, "x")
