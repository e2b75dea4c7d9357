import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
import problems
from bench.papers.nema import HALVES, TABLE_2
from jaxminlp._methods.alternating import unit as units
from jaxminlp._model.problem import flatten

VESSEL = problems.get("nema_vessel")


def test_hartmann_cycles_are_those_of_table_2():
    method = jm.Alternating.as_published(partition=HALVES)
    record = method.cycles(problems.get("nema_hartmann6").problem, np.ones(6))
    assert len(record) == len(TABLE_2)
    for cycle, (x, distance) in zip(record, TABLE_2, strict=True):
        np.testing.assert_allclose(cycle.x, x, atol=2e-3)
        assert cycle.distance == pytest.approx(distance, abs=2e-3)
    np.testing.assert_array_equal(record[1].points[0][3:], 1)
    assert record[-1].fun == pytest.approx(-3.322368, abs=1e-6)


def test_the_cycles_of_experiment_1_are_those_of_table_4():
    entry = problems.get("nema_1")
    ones = jax.tree.map(np.ones_like, entry.point)
    record = jm.Alternating.as_published().cycles(entry.problem, ones, tolerance=1e-4)
    points = np.array([[np.hstack(jax.tree.leaves(p)) for p in c.points] for c in record[1:]])
    first, last = [[0.5944, -1.4835, 0.4395], [0.5944, -1.4835, 1]], [[0.9418, -2.0998, 1]] * 2
    np.testing.assert_allclose(points, [first, last, last], atol=2e-4)
    assert record[-1].violation <= 1e-4


def test_float32_meets_a_row_whose_rounding_exceeds_the_tolerance():
    problem = jm.Problem(
        lambda v: (v["x"] - 3) ** 2 + (v["n"] - 2.6) ** 2,
        {"x": jm.Real(0, 10), "n": jm.Integer(0, 5)},
        inequalities=lambda v: 1e6 * (v["x"] + v["n"] - 4),
    )
    result = jm.solve(problem, jm.Alternating(starts=32), precision="float32")
    assert result.feasible
    assert result.fun == pytest.approx(1.36, abs=1e-3)


GRID = jm.Problem(lambda y: y.sum(), jm.Integer(-3, 3, shape=3))
advance_unit = jax.jit(
    lambda flat, *args: units.advance(flat, jm.Alternating(max_nodes=999), *args)
)
start_unit = jax.jit(lambda flat, x: units.opened(flat, x, np.ones(3, bool), np.zeros(3, bool)))


def plain_depth_first(relaxation, lower, upper, best, visits):
    """Table 1 of the paper as a recursion; gives the least value of a leaf."""
    x, value = relaxation(lower, upper)
    visits.append((lower.tolist(), upper.tolist()))
    if np.all(lower == upper) or value >= best:
        return min(best, value)
    column = np.argmax(abs(x - np.round(x)))
    children = [(np.round(x), np.round(x))]
    if abs(x - np.round(x))[column] > 1e-7:
        down, up = upper.copy(), lower.copy()
        down[column], up[column] = np.floor(x[column]), np.ceil(x[column])
        children = [(lower, down), (up, upper)][:: 1 if x[column] % 1 < 0.5 else -1]
    for child in children:
        if value < best:
            best = plain_depth_first(relaxation, *child, best, visits)
    return best


@pytest.mark.usefixtures("float64")
@given(st.integers(0, 10**6))
def test_the_tree_visits_the_nodes_of_a_plain_recursion(seed):
    from scipy.optimize import lsq_linear

    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(4, 3)), 2 * rng.normal(size=4)

    def relaxation(lower, upper):
        x, free = lower + 0.0, lower < upper
        if free.any():
            bounds = lower[free], upper[free]
            x[free] = lsq_linear(a[:, free], b - a[:, ~free] @ x[~free], bounds, "bvls").x
        return x, np.sum((a @ x - b) ** 2)

    flat, origin, expected, visits = flatten(GRID), np.zeros(3), [], []
    first = plain_depth_first(relaxation, origin, origin, np.inf, expected)
    plain_depth_first(relaxation, origin - 3, origin + 3, first, expected)
    unit, goes_on = start_unit(flat, origin), True
    while goes_on:
        _, lower, upper, _ = jax.device_get(unit.node)
        visits.append((lower.tolist(), upper.tolist()))
        unit, goes_on = advance_unit(flat, unit, *relaxation(lower, upper))
    assert visits == expected
    grid = np.array(list(itertools.product(range(-3, 4), repeat=3)))
    assert float(unit.value) == pytest.approx(np.sum((grid @ a.T - b) ** 2, axis=1).min())


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"starts": 0}, ValueError, "starts"),
        ({"lanes": 1.5}, TypeError, "lanes"),
        ({"growth": 0.9}, ValueError, "growth"),
        ({"shrink": 1.1}, ValueError, "shrink"),
        ({"penalty": 0}, ValueError, "penalty"),
        ({"epsilon": np.nan}, ValueError, "epsilon"),
        ({"formula": "dfp"}, ValueError, "formula"),
        ({"scaled": "no"}, TypeError, "scaled"),
        ({"partition": "radius"}, TypeError, "list of blocks"),
        ({"partition": [["radius"], []]}, ValueError, "empty block"),
        ({"partition": [[0.5]]}, TypeError, "names or positions"),
        ({"partition": [["radius", "length"], "shell"]}, ValueError, r"misses \['head'\]"),
        ({"partition": [range(4), ["head"]]}, ValueError, r"repeats \['head'\]"),
        ({"partition": [["radios"]]}, ValueError, "'radios', which is not a variable"),
        ({"starts": 10**12}, ValueError, "fewer lanes or starts"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jm.solve(VESSEL.problem, jm.Alternating(**options))
