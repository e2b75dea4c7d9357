import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._model.problem import flatten
from jaxminlp._model.rows import Between

INF = np.inf
pytestmark = pytest.mark.usefixtures("float64")


def constrained(inequalities=None, equalities=None, **options):
    return jm.Problem(
        lambda x, *_: x[0],
        jm.Real(shape=2),
        inequalities=inequalities,
        equalities=equalities,
        **options,
    )


PLANT = constrained(
    lambda x: {"pipe": {"flow": x - 1, "load": x[0]}, "pipes": jm.between(-1, x[1], 3)},
    lambda x: {"balance": x[0] - x[1], "pipes": x[1] - 2},
)


def test_rows_have_names_and_limits():
    flat = flatten(PLANT)
    names = ["pipe.flow[0]", "pipe.flow[1]", "pipe.load", "pipes", "balance", "pipes"]
    assert flat.trace.rows.names == names
    assert flat.row_lower.tolist() == [-INF, -INF, -INF, -1, 0, 0]
    assert flat.row_upper.tolist() == [0, 0, 0, 3, 0, 0]


def test_rows_without_keys_are_named_by_their_kind():
    rows = flatten(constrained(lambda x: [x[0], x], lambda x: x[1])).trace.rows
    assert rows.names == [
        "inequalities[0]",
        "inequalities[1][0]",
        "inequalities[1][1]",
        "equalities",
    ]


def test_rows_return_in_the_users_structures():
    inequalities, equalities = flatten(PLANT).trace.rows.split(np.arange(6.0))
    np.testing.assert_equal(inequalities, {"pipe": {"flow": [0, 1], "load": 2}, "pipes": 3})
    assert equalities == {"balance": 4, "pipes": 5}


@pytest.mark.parametrize(
    ("tolerance", "expected"),
    [
        (None, [1e-6] * 6),
        (0.1, [0.1] * 6),
        ({"pipe": 1}, [1, 1, 1, 1e-6, 1e-6, 1e-6]),
        ({"pipe.load": 1}, [1e-6, 1e-6, 1, 1e-6, 1e-6, 1e-6]),
        ({"pipe": {"flow": [1, 2]}}, [1, 2, 1e-6, 1e-6, 1e-6, 1e-6]),
        ({"pipe.flow[1]": 2, "pipe": 1}, [1, 2, 1, 1e-6, 1e-6, 1e-6]),
        ({"pipes": 1}, [1e-6, 1e-6, 1e-6, 1, 1e-6, 1]),
    ],
)
def test_tolerances_by_name(tolerance, expected):
    assert flatten(PLANT, tolerance).tolerance.tolist() == expected


def test_the_default_tolerance_suits_float32():
    with jax.enable_x64(False):
        assert flatten(PLANT).tolerance.tolist() == [np.float32(1e-4)] * 6


@pytest.mark.parametrize(
    "tolerance",
    [0, -1, np.nan, INF, "tight", [1, 2], {"pipe": 0}, {"pipe": [1, 2]}, {"pipe.flow": [1, 2, 3]}],
)
def test_bad_tolerances_are_refused(tolerance):
    with pytest.raises(ValueError, match=r"tolerance.* positive, finite number"):
        flatten(PLANT, tolerance)


def test_a_tolerance_for_no_constraint_lists_the_names():
    with pytest.raises(ValueError, match=r"'pip', which is not a constraint.*'pipe.flow'"):
        flatten(PLANT, {"pip": 1e-3})


@pytest.mark.parametrize(
    ("rows", "margins"),
    [
        ([0, -5, -INF, 3, 0, 0], [0, 0, 0, 0, 0, 0]),
        ([2, 0, 0, -4, -0.5, 0.25], [2, 0, 0, 3, 0.5, 0.25]),
        ([np.nan, INF, 0, 4, -INF, np.nan], [INF, INF, 0, 1, INF, INF]),
    ],
)
def test_margins(rows, margins):
    flat = flatten(PLANT)
    with np.errstate(invalid="ignore"):
        assert flat.margins(np.array(rows, float)).tolist() == margins


def test_a_relative_row_divides_by_the_limit_that_it_passes():
    flat = flatten(constrained(lambda x: Between(-0.5, x, 100, relative=True)))
    assert flat.margins(np.array([-1.5, 102])).tolist() == [1, 0.02]


def test_limits_may_be_arrays_missing_or_equal():
    flat = flatten(constrained(lambda x: [jm.between([0, 1], x, 1), jm.between(None, x[0], None)]))
    assert (flat.row_lower.tolist(), flat.row_upper.tolist()) == ([0, 1, -INF], [1, 1, INF])


def test_limits_follow_params_and_crossed_ones_admit_nothing():
    problem = constrained(lambda x, p: jm.between(p, x[0], 2 * p), params=1.0)
    violations = [problem.with_params(p).evaluate([3, 0]).violation for p in (1, 2, 4, -3)]
    assert violations == [1, 0, 1, INF]


@pytest.mark.parametrize(
    ("leaf", "error", "message"),
    [
        (lambda x: x[0] <= 1, TypeError, "load returns booleans.*a - b"),
        (lambda x: x == 1, TypeError, "load returns booleans"),
        (lambda x: True, TypeError, "load returns booleans"),
        (lambda x: jm.between(0, [x[0] < 1, x[1] < 1], 1), TypeError, "load returns booleans"),
        (lambda x: "x < 1", TypeError, "load is a str"),
        (lambda x: x * 1j, TypeError, "load is complex"),
        (lambda x: jm.between(2, x, 1), ValueError, "load has crossed or NaN limits"),
        (lambda x: jm.between(np.nan, x, 1), ValueError, "load has crossed or NaN limits"),
        (lambda x: jm.between(np.zeros(3), x, 1), ValueError, "load has limits and a value of"),
    ],
)
def test_bad_constraints_are_refused(leaf, error, message):
    with pytest.raises(error, match=message):
        flatten(constrained(lambda x: {"fine": x[0], "load": leaf(x)}))


def test_between_is_not_an_equality():
    with pytest.raises(ValueError, match=r"level is a jm\.between among the equalities"):
        flatten(constrained(equalities=lambda x: {"level": jm.between(0, x, 1)}))


@pytest.mark.parametrize("kind", ["inequalities", "equalities"])
def test_a_forgotten_return_does_not_drop_the_constraints(kind):
    with pytest.raises(TypeError, match=f"The {kind} function returns None"):
        flatten(constrained(**{kind: lambda x: None}))


@pytest.mark.parametrize("nothing", [{}, [], jnp.zeros(0), {"optional": None}])
def test_constraints_may_be_empty(nothing):
    assert flatten(constrained(lambda x: nothing)).row_count == 0


def test_a_tolerance_may_name_a_constraint_by_an_integer_key():
    problem = jm.Problem(lambda x: x, jm.Real(), equalities=lambda x: {1: x, 2: x - 1})
    assert flatten(problem, {2: 0.5}).tolerance.tolist() == pytest.approx([1e-6, 0.5])


def rows_of(function):
    return flatten(jm.Problem(jnp.sum, jm.Real(shape=2), inequalities=lambda x: {"a": function(x)}))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.array([x[0] - 1, x[1] <= 2]),
        lambda x: jnp.stack([x - 1, (x <= 2) & (x > 0)]).T,
        lambda x: jnp.concatenate([x - 1, x == 2]),
        lambda x: jnp.hstack([x[0], x[1] >= 2]),
        lambda x: jnp.append(x, x[0] < 2),
        lambda x: x.at[1].set(x[1] <= 2),
        lambda x: jnp.where(x[0] > 0, x <= 2, x - 1),
        jax.jit(lambda x: jnp.array([[x[0] - 1], [x[1] <= 2]]).ravel()),
        lambda x: jax.lax.map(lambda entry: jnp.array([entry - 1, entry <= 2]), x),
        lambda x: jm.between(-1, [x[0], x[1] <= 2], 1),
        lambda x: -jnp.array([x[0] - 1, x[1] <= 2]) / np.array([10, 20]),
        lambda x: 2 * jnp.array([x[0] - 1, x[1] <= 2]),
        lambda x: jnp.array(jm.black_box(lambda x: [x[0], x[1] <= 2], returns=[0, True])(x)),
    ],
)
def test_a_comparison_among_numbers_is_refused_by_name(function):
    with pytest.raises(TypeError, match=r"Constraint a has a comparison.*a - b"):
        rows_of(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.array([(x[0] > 0) * x[1] - 1, jnp.sum(x > 0) - 2]),
        lambda x: jnp.array([x[0], x[1] > 0]) @ x,
        lambda x: jnp.array([x[0], x[1] > 0])[0],
        lambda x: jnp.stack([x, jnp.where(x > 0, 1, 0), jnp.heaviside(x, 0.5), jnp.maximum(x, 0)]),
        lambda x: x.at[(x[0] > 0).astype(int)].set(1.0),
        lambda x: (x > 0).astype(float),
        lambda x: jnp.array([x[0], x[1] > 0]) * x,
        lambda x: jnp.append(x, 3 * (x[0] > 0)),
        lambda x: 1 - jm.black_box(lambda x: x[1] <= 2, returns=True)(x),
    ],
)
def test_a_comparison_may_be_used_as_a_number(function):
    assert rows_of(function).trace.rows.blocks[0].name == "a"
