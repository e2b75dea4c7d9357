"""`jnp.interp` in the graph, in the relaxation and in a solve."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

import jaxminlp as jm
from examples import pipe_tariffs
from jaxminlp._expr.evaluation import Function
from jaxminlp._expr.graph import Op
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation.convexity import curved_sides
from jaxminlp._relaxation.model import LiftedModel
from jaxminlp._relaxation.polylines import Polyline
from jaxminlp._tree.spatial.tree import SpatialTree

XP, FP = np.array([0, 1.5, 3, 5]), np.array([1.1, -1.1, 2, 1.1])
XPS, FPS = np.array([XP, XP - 1, 2 * XP]), np.array([FP, FP[::-1], FP**2])
JUMPS = np.array([0.0, 0, 2, 2, 5, 5]), np.array([3.0, 1, 2, -1, 0, 4])
PARAMS = {"xp": JUMPS[0], "fp": JUMPS[1]}
SPELLINGS = {
    "array": lambda x, p: jnp.interp(x[:, None] * x, XP, FP).sum(1),
    "ends": lambda x, p: jnp.interp(x, XP, FP, left=7.0, right=x[0]),
    "extrapolated": lambda x, p: jnp.interp(x, XP, FP, "extrapolate", "extrapolate"),
    "jumps": lambda x, p: jnp.interp(x, *JUMPS) + jnp.interp(-x, *JUMPS, right="extrapolate"),
    "params": lambda x, p: jnp.interp(x, p["xp"], 2 * p["fp"], left="extrapolate"),
    "open bracket": lambda x, p: jnp.interp(x, np.array([0, 2, np.inf]), np.arange(3)),
    "vmap": lambda x, p: jax.vmap(jnp.interp, (0, 1, 0))(x, XPS.T, FPS),
    "nested": lambda x, p: jax.vmap(jax.jit(lambda f: jnp.interp(jnp.interp(x, XP, f), XP, FP)))(
        FPS
    )[1],
    "scan": lambda x, p: lax.scan(lambda c, t: (c + jnp.interp(c, *t), c), x[0], (XPS, FPS))[1],
}


@pytest.fixture(autouse=True)
def quiet(float64):
    with np.errstate(all="ignore"):
        yield


@pytest.mark.quick
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_a_curve_with_the_values_of_jax(name):
    function = SPELLINGS[name]
    flat = flatten(
        jm.Problem(lambda x, p: 0.0, jm.Real(shape=3), inequalities=function, params=PARAMS)
    )
    structure = structure_of(flat)
    graph, roots = structure.with_data(flat)
    assert Op.CURVE in [graph.op[node] for node in graph.below(roots)] and not structure.arrays
    rows = Function(structure.graph, [*structure.x, *structure.data], structure.residuals)
    points = np.random.default_rng(0).choice(np.arange(-6, 7, 0.5), (60, 3))
    found = [rows(np.append(x, structure.data_of(flat))) for x in points]
    assert_allclose(found, jax.jit(jax.vmap(function, (0, None)))(points, PARAMS), atol=1e-12)


@given(st.integers(0, 10**6), st.integers(3, 40), st.booleans(), st.booleans())
def test_facets_are_those_of_the_hull_and_no_point_is_lost(seed, count, goes_left, goes_right):
    rng = np.random.default_rng(seed)
    xp, fp = np.sort(rng.normal(size=count)), rng.normal(size=count).round(1)
    curve = Polyline.of([np.nan, goes_left, goes_right, *xp, *fp])
    low, high = np.sort(2 * rng.normal(size=2))
    u = np.r_[low, high, np.clip(xp, low, high), rng.uniform(low, high, 20)][None]
    w, box = curve.value(u), (np.full(u.shape, low), np.full(u.shape, high))
    for side in (1, -1):
        slopes = curve.hull_slope(u, *box, side)
        intercepts = curve.support(slopes, box, False)[side < 0]
        assert np.all(side * (w - slopes.T * u - intercepts.T) >= 0)
        lid = [[low, 1e3], [high, 1e3]]
        a, b, c = ConvexHull([*zip(u[0], side * w[0], strict=True), *lid]).equations.T
        hull = np.max(-(a * u.T + c)[:, b < -1e-9] / b[b < -1e-9], axis=1)
        assert_allclose(side * (slopes * u + intercepts)[0], hull, atol=1e-8)
    least, most = curve.preimage((w, w + 0.1), (box[0] - np.inf, box[1]))
    assert np.all((least <= u) & (u <= most))


def by_tree(problem):
    """The best point that the tree alone hands out, and its bound."""
    flat = flatten(problem)
    model, best = LiftedModel(structure_of(flat), flat, flat.natural_bounds), 1e4
    tree, score = SpatialTree(model, model.rows_for_proof(), best), jax.jit(flat.score)
    while not tree.is_finished:
        for found in map(score, tree.step(best - 1e-7).points):
            best = min(best, float(found.fun) if found.feasible else best)
    return best, tree.bound


def test_a_sum_of_rugged_curves_is_proved_at_the_optimum_of_dynamic_programming():
    """With whole breakpoints and a whole demand, some optimum is whole too."""
    fp, xp = np.random.default_rng(1).uniform(0, 9, (20, 25)), np.arange(25.0)
    least = np.zeros(1)
    for values in fp:
        least = np.min(
            [np.r_[[np.inf] * k, least + v, [np.inf] * (24 - k)] for k, v in enumerate(values)], 0
        )
    problem = jm.Problem(
        lambda x: jnp.sum(jax.vmap(jnp.interp, (0, None, 0))(x, xp, fp)),
        jm.Real(0, 24, shape=20),
        equalities=lambda x: jnp.sum(x) - 131,
    )
    best, bound = by_tree(problem)
    assert best == pytest.approx(least[131], abs=1e-9) and least[131] - 1e-6 < bound <= best


@pytest.mark.parametrize(
    ("function", "variable", "least"),
    [
        (lambda x: jnp.interp(x, XP, FP), jm.Real(), -1.1),
        (
            lambda x: -jnp.interp(x, XP + 500, FP, left="extrapolate"),
            jm.Real(499),
            -1.1 - 2.2 / 1.5,
        ),
        (
            lambda x: jnp.interp(x, XP + 500, abs(XP - 3), "extrapolate", "extrapolate"),
            jm.Real(),
            0,
        ),
        (lambda x: jnp.interp(x, XP, FP), jm.Integer(-9, 9), -1.1 + 2.2 / 3),
        (lambda x: jnp.interp(x, *JUMPS), jm.Real(-1, 6), -1),
        (lambda x: jnp.interp(x, XP, FP, right=np.inf) - 3 * x, jm.Real(0, 9), -13.9),
        (lambda x: (jnp.interp(x**2, XP, FP) + 2) ** 2, jm.Real(-3, 3), 0.81),
    ],
)
def test_the_tree_closes_on_open_ranges_integers_and_jumps(function, variable, least):
    best, bound = by_tree(jm.Problem(function, variable))
    assert best == pytest.approx(least, abs=1e-6) and least - 1e-6 < bound <= least


@pytest.mark.parametrize(("upper", "is_convex"), [(5, True), (6, False)])
def test_a_convex_curve_is_so_unless_its_level_end_is_within_reach(upper, is_convex):
    flat = flatten(jm.Problem(lambda x: jnp.interp(x, XP, (XP - 2) ** 2), jm.Real(0, upper)))
    assert curved_sides(structure_of(flat), flat)[1] == is_convex


def test_the_example_is_proved_and_priced_as_enumeration_has_it():
    xp, fp, demand = pipe_tariffs.FLOWS, pipe_tariffs.COSTS, pipe_tariffs.problem.params

    def cheapest(demand):
        """All flows but one lie at a breakpoint."""
        costs = []
        for free, flows in itertools.product(range(3), itertools.product(*xp)):
            flows = np.array(flows)
            flows[free] += demand - flows.sum()
            if 0 <= flows[free] <= xp[free, -1]:
                costs.append(sum(map(np.interp, flows, xp, fp)))
        return min(costs)

    result, price = pipe_tariffs.main()
    assert result.status == "optimal" and result.fun == pytest.approx(cheapest(demand), rel=1e-6)
    assert price == pytest.approx(cheapest(demand + 1) - cheapest(demand), rel=1e-5)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, p: jnp.interp(x[0], XP[::-1], FP), r"xp\[1\] = 3 comes after xp\[0\] = 5. Sort"),
        (lambda x, p: jnp.interp(x[0], XP, np.where(XP == 3, np.nan, FP)), r"fp\[2\] = nan"),
        (lambda x, p: jnp.interp(x[0], -p["xp"], x[0] * p["fp"]), r"xp\[2\] = -2 comes after"),
        (lambda x, p: jax.vmap(jnp.interp, (0, 1, 0))(x, FPS.T, FPS).sum(), r"xp\[1\] = -1.1"),
        (lambda x, p: lax.map(lambda xp: jnp.interp(x[0], xp, FP), FPS).sum(), r"xp\[1\] = -1.1"),
    ],
)
def test_bad_points_are_named_with_their_line(function, message):
    with pytest.raises(ValueError, match=rf"jnp.interp at .*test_interp.py:\d+.*{message}"):
        jm.Problem(function, jm.Real(shape=3), params=PARAMS).evaluate(np.zeros(3))


def test_new_params_and_each_scenario_are_checked():
    problem = jm.Problem(lambda x, xp: jnp.interp(x, xp, FP), jm.Real(0, 5), params=XP)
    assert problem.evaluate(1.5).fun == -1.1
    with pytest.raises(ValueError, match="unsorted points"):
        jm.solve(problem.with_params(FP), "lineup")
    with pytest.raises(ValueError, match="unsorted points"):
        jm.solve_many(problem, np.array([XP, FP]))
