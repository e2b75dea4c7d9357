"""The spatial tree never loses a feasible point, whatever the model, or its solver says."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation import functions
from jaxminlp._relaxation.highs import Highs
from jaxminlp._relaxation.model import LiftedModel
from jaxminlp._tree.spatial import tuning
from jaxminlp._tree.spatial.tree import SpatialTree
from tests.expr.test_random_programs import JNP, LOWER, POINTS, UPPER, trees, value_of

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def bound_of(problem, cutoff, steps):
    """The tree's bound, or the objective of a better point that it handed out."""
    flat = flatten(problem)
    model, least = LiftedModel(structure_of(flat), flat, flat.natural_bounds), np.inf
    tree = SpatialTree(model, model.rows_for_proof(), cutoff)
    for _ in itertools.takewhile(lambda _: not tree.is_finished, range(steps)):
        for x in tree.step(min(cutoff, least)).points:
            score = flat.score(flat.project(flat.layout.to_index(x)))
            least = min(least, float(score.fun) if score.feasible else np.inf)
    return min(tree.bound, least)


CURVES = [functions.Power(p) for p in (2.0, 3.0, 4.0, -1.0, -2.0, 0.5, 1.7, -0.6)]
CURVES += [f() for f in (functions.Exp, functions.Log, functions.Entropy, functions.Tanh)]
CURVES += [functions.Erf(), functions.Arctan(), functions.Kink(0.0), functions.Kink(-1.0)]
CURVES += [functions.Wave(True), functions.Wave(False), functions.Step(False)]


@pytest.mark.parametrize("function", CURVES, ids=repr)
@pytest.mark.parametrize("is_integer", [False, True])
def test_lines_of_any_slope_enclose_a_function_and_its_preimage_keeps_every_point(
    function, is_integer
):
    random = np.random.default_rng(0)
    points = random.normal(size=(40, 500)) * 10.0 ** random.integers(-2, 3, 500) + random.normal(
        size=500
    )
    u = np.maximum(np.round(points) if is_integer else points, function.least_operand) + 0.0
    w, box = function.value(u), (u.min(0), u.max(0))
    for slopes in (
        np.zeros(500),
        random.normal(size=500),
        np.nan_to_num(function.slope(u[0]), posinf=1, neginf=1),
    ):
        least, most = function.support(slopes, box, is_integer)
        levels = (w - slopes * u).clip(-1e200, 1e200)
        assert np.all((least <= levels) | (levels == 1e200)) and np.all(
            (levels <= most) | (levels == -1e200)
        )
    low, high = function.preimage((w[:2].min(0), w[:2].max(0)), box)
    assert np.all(((low <= u[:2]) & (u[:2] <= high)) | np.isinf(w[:2]))


TREES = trees(JNP, [0.5, -1.5, 2.0])


@settings(max_examples=30)
@given(TREES, TREES, st.integers(0, len(POINTS) - 1), st.booleans(), st.booleans())
def test_no_bound_passes_a_feasible_point_of_a_random_program(
    objective, row, k, is_mixed, is_equality
):
    def function(tree):
        return lambda v: value_of(tree, JNP, v, jnp.asarray) + 0.0 * v[0]

    point = np.append(POINTS[k, :2], np.round(POINTS[k, 2]))
    level = function(row)(jnp.asarray(point))
    assume(np.isfinite(level))
    last = (jm.Integer if is_mixed else jm.Real)(LOWER[2], UPPER[2])
    variables = (*(jm.Real(*ends) for ends in zip(LOWER[:2], UPPER[:2], strict=True)), last)
    rows = {"equalities" if is_equality else "inequalities": lambda v: function(row)(v) - level}
    problem = jm.Problem(function(objective), variables, **rows)
    found = problem.evaluate(tuple(point))
    assume(found.violation <= 1e-12 and np.isfinite(found.fun))
    margin = 1e-9 * (1 + abs(found.fun))
    assert bound_of(problem, float(found.fun) + 1e6 * margin, steps=16) <= found.fun + margin


GRID = np.array(list(itertools.product(range(4), repeat=6)), float)


def knapsacks(xp, n, p):
    return xp.sum((n @ p["q"]) * n, -1) + n @ p["c"], n @ p["a"].T + (n[..., :1] * n[..., 1:4]) - p[
        "b"
    ]


def knapsack_params(seed):
    random = np.random.default_rng(seed)
    shapes = {"q": (6, 6), "c": 6, "a": (3, 6), "b": 3}
    p = {
        name: random.integers(-9, 10, shape) * random.choice([1, 0.37])
        for name, shape in shapes.items()
    }
    return p | {"q": p["q"] * (random.random((6, 6)) < 0.25), "b": abs(p["b"])}


KNAPSACKS = jm.Problem(
    lambda n, p: knapsacks(jnp, n, p)[0],
    jm.Integer(0, 3, shape=6),
    inequalities=lambda n, p: knapsacks(jnp, n, p)[1],
    params=knapsack_params(0),
)


def least_of(p):
    costs, rows = knapsacks(np, GRID, p)
    return costs[(rows <= 1e-9).all(1)].min()


@given(st.integers(0, 10_000), st.sampled_from([0.01, np.inf]))
def test_cuts_and_branching_end_at_the_optimum_that_brute_force_finds(seed, lead):
    least = least_of(p := knapsack_params(seed))
    assert bound_of(KNAPSACKS.with_params(p), least + lead, 1000) == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize("fault", ["noise", "infeasible", "nothing"])
def test_a_solver_that_errs_costs_time_but_proves_nothing_false(monkeypatch, fault):
    solve, random = Highs.solve, np.random.default_rng(0)

    def faulty(*args):
        found = solve(*args)
        return {
            "noise": found._replace(y=found.y * random.uniform(0.5, 2, found.y.shape)),
            "infeasible": found._replace(is_infeasible=found.is_infeasible | True),
            "nothing": found._replace(z=found.z + np.nan, y=found.y + np.nan),
        }[fault]

    monkeypatch.setattr(Highs, "solve", faulty)
    least = least_of(p := knapsack_params(3))
    assert bound_of(KNAPSACKS.with_params(p), least + 0.01, 3000) == pytest.approx(least, abs=1e-7)


def test_a_pool_beyond_its_memory_goes_depth_first_and_drops_nothing(monkeypatch):
    monkeypatch.setattr(tuning, "POOL_BYTES", 1)
    least = least_of(p := knapsack_params(5))
    assert bound_of(KNAPSACKS.with_params(p), np.inf, 1000) == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize("base", [0.0, 0.7])
def test_distances_in_a_nonconvex_model_need_few_nodes(base):
    sites = np.array([[0.0, 0], [4, 1], [1, 3], [3, 4]])

    def cost(xp, x):
        distances = xp.sqrt(xp.sum((x[..., None, :] - sites) ** 2 * np.array([1, 2]), -1) + base)
        return distances.sum(-1) - 0.1 * x[..., 0] * x[..., 1]

    least = cost(np, np.stack(np.meshgrid(*[np.linspace(0, 4, 801)] * 2), -1)).min()
    problem = jm.Problem(lambda x: cost(jnp, x), jm.Real(0, 4, shape=2))
    assert least - 1e-3 < bound_of(problem, least + 1e-3, steps=66) <= least
