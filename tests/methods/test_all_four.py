"""What each of the papers' methods must do, on one model, so that each compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._methods.registry import method_of

pytestmark = pytest.mark.parametrize(
    "method", ["lineup", "subspace", "alternating", "branch-and-anneal"]
)
REWARDS = np.array([0.0, 3.0, -1.0, 1.0])
VARIABLES = {
    "free": jm.Real(),
    "pair": jm.Real(shape=2),
    "count": jm.Integer(0),
    "held": jm.Integer(-100, 100, relax=False),
    "gear": jm.Discrete([1, 2.5, 7], relax=False),
    "beam": jm.Discrete({"area": [1.0, 2.0, 4.0], "mass": [5.0, 6.0, 9.0]}),
    "kind": jm.Categorical(4),
}
DISCRETE = {"count": 17, "held": 70, "gear": 2.5, "beam": {"area": 2, "mass": 6}, "kind": 1}
BEST = 3 - 0.09 - 0.04 - 0.01 - 0.04 - 0.25 - 2.25
PLAIN = {"factor": 1.0, "offset": 0.0, "unit": 1.0, "origin": 0.0, "level": 2.75}


def plain_pair(v, p):
    return (v["pair"] - p["origin"]) / p["unit"]


def gain(v, p):
    """It is greatest at free = 0.5 and pair = (1.5, -1 or 1), and NaN where pair[0] < 0."""
    b, c = plain_pair(v, p)
    misses = [v["count"] - 17.3, v["held"] - 70.2, v["gear"] - 2.4, v["beam"]["area"] - 2.2]
    misses += [v["free"] - 1, b, c**2 - 1, 0 * jnp.sqrt(b)]
    total = jnp.asarray(REWARDS)[v["kind"]] - sum(miss**2 for miss in misses)
    # Were a variable that cannot be relaxed ever fractional, that point would mislead the search.
    stray = (v["held"] != jnp.round(v["held"])) | ~jnp.any(v["gear"] == np.array([1, 2.5, 7]))
    return p["factor"] * (jnp.where(stray, 1e6, total) + p["offset"])


MODEL = jm.Problem(
    gain,
    VARIABLES,
    inequalities=lambda v, p: jm.between(-30, v["free"], 0.5),
    equalities=lambda v, p: v["free"] + plain_pair(v, p)[0] ** 2 - p["level"],
    params=PLAIN,
    sense="max",
)


def model(**changes):
    p = PLAIN | changes
    lower, upper = ({"pair": p["origin"] + p["unit"] * np.full(2, end)} for end in (-5, 4))
    return MODEL.with_params(p).with_bounds(lower, upper)


@pytest.mark.quick
def test_solves_every_kind_of_variable_and_row_and_lists_both_optima(method):
    # In about one run of five, no island of Subspace ends at the second optimum.
    result = jm.solve(model(), method, solutions=2, seed=int(method == "subspace"))
    assert (result.status, result.stop, result.bound) == ("feasible", "stalled", np.inf)
    assert {name: result.x[name] for name in DISCRETE} == DISCRETE
    assert [s.fun for s in result.solutions] == pytest.approx([BEST] * 2, abs=1e-5)
    assert sorted(s.x["pair"][1] for s in result.solutions) == pytest.approx([-1, 1], abs=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"factor": 1e-90},
        {"factor": 1e40, "offset": -BEST},
        {"unit": 1e-9, "offset": -BEST},
        {"unit": 1e9},
        {"origin": 1e6},
    ],
    ids=str,
)
def test_units_do_not_change_the_answer(method, changes):
    p, result = PLAIN | changes, jm.solve(model(**changes), method)
    assert (result.status, result.stop) == ("feasible", "stalled")
    assert result.fun / p["factor"] - p["offset"] == pytest.approx(BEST, abs=1e-5)
    assert abs(plain_pair(result.x, p)) == pytest.approx([1.5, 1], abs=1e-3)


def test_a_seed_repeats_and_a_limit_is_passed_by_one_step_at_most(method):
    step = {"lineup": 10_000, "subspace": 4700, "alternating": 16 * 33}.get(method, 16 * 16)
    first, second = (jm.solve(model(), method, max_evaluations=20_000, seed=3) for _ in "ab")
    assert 20_000 <= first.evaluations < 20_000 + step
    assert (first.fun, first.evaluations) == (second.fun, second.evaluations)


def test_proves_nothing_when_nothing_is_feasible(method):
    result = jm.solve(model(level=19.0), method, max_evaluations=2e5)
    assert result.status == "no_feasible_point"
    assert result.violation < 2.6


def test_fixed_variables_stay(method):
    point = {"free": 0.5, "pair": np.array([1.5, 0]), "count": 17, "held": 70, "kind": 1}
    result = jm.solve(model().with_bounds(point, point), method)
    assert result.fun == pytest.approx(BEST - 1)


def test_a_step_keeps_shapes_and_types_in_float32(method):
    search, key = method_of(method), np.zeros(2, np.uint32)
    state = jax.eval_shape(lambda: search.init(model(), key))
    stepped = jax.eval_shape(lambda state: search.step(model(), state, key), state)
    kinds = [[(a.shape, a.dtype) for a in jax.tree.leaves(tree)] for tree in (state, stepped)]
    assert kinds[0] == kinds[1]
