import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
import problems
from bench.papers.nema import HALVES, TABLE_2
from jaxminlp import lagrangian
from jaxminlp._methods.alternating import unit as units
from jaxminlp._model.problem import flatten

VESSEL = problems.get("nema_vessel")


@pytest.mark.quick
def test_the_vessel_is_solved_to_its_optimality_conditions():
    for seed in range(3):
        result = jm.solve(VESSEL.problem, "alternating", seed=seed)
        assert (result.status, result.stop) == ("feasible", "stalled")
        assert result.fun == pytest.approx(VESSEL.optimum, rel=1e-7)
    assert lagrangian.kkt_residual(VESSEL.problem, result.x, result.multipliers) < 1e-5


def test_a_limit_is_passed_by_one_small_step_at_most():
    first, second = (jm.solve(VESSEL.problem, "alternating", max_evaluations=3000) for _ in "ab")
    assert 3000 <= first.evaluations < 3000 + 16 * 33
    assert (first.fun, first.evaluations) == (second.fun, second.evaluations)


def test_hartmann_cycles_are_those_of_table_2():
    method = jm.Alternating.as_published(partition=HALVES)
    record = method.cycles(problems.get("nema_hartmann6").problem, np.ones(6))
    assert len(record) == len(TABLE_2)
    for cycle, (x, distance) in zip(record, TABLE_2, strict=True):
        np.testing.assert_allclose(cycle.x, x, atol=2e-3)
        assert cycle.distance == pytest.approx(distance or 0, abs=2e-3)
    np.testing.assert_array_equal(record[1].points[0][3:], 1)
    assert record[-1].fun == pytest.approx(-3.322368, abs=1e-6)


def test_only_the_first_unit_relaxes_as_in_table_4():
    entry = problems.get("nema_1")
    ones = jax.tree.map(np.ones_like, entry.point)
    record = jm.Alternating.as_published().cycles(entry.problem, ones, tolerance=1e-4)
    points = np.array([[np.hstack(jax.tree.leaves(p)) for p in c.points] for c in record[1:]])
    np.testing.assert_allclose(points[0, 0], [0.5944, -1.4835, 0.4395], atol=2e-4)
    np.testing.assert_array_equal(points[:, 1, :2], points[:, 0, :2])  # unit B freezes x
    np.testing.assert_array_equal(points[1:, 0, 2], points[:-1, 1, 2])  # unit A freezes y
    assert record[-1].violation <= 1e-4


def every_kind(shift, seen):
    """Separable but for two rows; NaN for most of the range of ``a``, and unbounded in ``b``."""

    def spy(values):
        seen.append(np.array(values))
        return np.zeros((), values.dtype)

    def gain(v, p):
        rigid = jax.lax.stop_gradient(jnp.stack([v["rigid"], v["gear"]], dtype=np.float32))
        zero = jax.pure_callback(spy, rigid[0], rigid, vmap_method="sequential")
        rewards = zero + jnp.array([0.0, 3.0, -1.0, 1.0])[v["kind"]]
        misses = [v["a"] - 2, v["b"] + 30, v["n"] - p, v["rigid"] - 70.2, v["gear"] - 2.4]
        misses += [v["beam"]["area"] - 2.2, v["size"] - 0.8, jnp.sqrt(v["a"]) - v["c"]]
        return rewards - sum(miss**2 for miss in misses)

    variables = {
        "a": jm.Real(-20, 5),
        "b": jm.Real(),
        "c": jm.Real(0, 9),
        "n": jm.Integer(0),
        "rigid": jm.Integer(-100, 100, relax=False),
        "gear": jm.Discrete([1, 2.5, 7], relax=False),
        "size": jm.Discrete([0.1, 0.7, 1.5]),
        "beam": jm.Discrete({"area": [1.0, 2.0, 4.0], "mass": [5.0, 6.0, 9.0]}),
        "kind": jm.Categorical(4),
    }
    return jm.Problem(
        gain,
        variables,
        inequalities=lambda v, p: jm.between(-29, v["b"], 0),
        equalities=lambda v, p: v["a"] - 1,
        params=shift,
        sense="max",
    )


def test_every_kind_of_variable_and_row():
    seen = []
    result = jm.solve(every_kind(17.3, seen), jm.Alternating(starts=2, lanes=1), solutions=2)
    expected = {"a": 1, "b": -29, "c": 1, "n": 17, "rigid": 70, "gear": 2.5, "size": 0.7, "kind": 1}
    assert {name: result.x[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert result.x["beam"] == {"area": 2, "mass": 6}
    assert len(result.solutions) == 1
    rigid, gears = np.array(seen).T
    assert np.all(rigid == np.round(rigid))
    assert set(gears) == {1, 2.5, 7}


def test_run_under_jit_and_vmap_in_float32_keeps_scenarios_apart():
    problem = jm.Problem(
        lambda v, p: (v["x"] - p) ** 2 + (v["n"] - 2.6) ** 2,
        {"x": jm.Real(0, 10), "n": jm.Integer(0, 5)},
        inequalities=lambda v, p: 1e6 * (v["x"] + v["n"] - 4),  # rounding exceeds the tolerance
        params=1.0,
    )

    def best(p):
        found = jm.run(problem.with_params(p), jax.random.key(0), jm.Alternating(starts=32))
        return found.fun, found.feasible

    fun, feasible = jax.jit(jax.vmap(best))(np.array([0.5, np.nan, 3.0], np.float32))
    np.testing.assert_array_equal(feasible, [True, False, True])
    np.testing.assert_allclose(np.asarray(fun)[[0, 2]], [0.16, 1.36], atol=1e-3)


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
