"""`ask` and `tell`: the same generation as `step`, from values that the user supplies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm

KEY = np.array([1, 2], np.uint32)
VARIABLES = {
    "beam": jm.Discrete({"area": [1.0, 2.0, 4.0], "mass": [5.0, 6.0, 9.0]}),
    "kind": jm.Categorical(3),
    "n": jm.Integer(0, 9),
    "x": jm.Real(-2, 3, shape=2),
}
SPACE = jm.SearchSpace(VARIABLES, inequalities={"cap": 1, "floor": 2}, sense="max")
LINEUP, SUBSPACE = jm.LineUp(families=6, repairs=0), jm.Subspace(population=32)
both = pytest.mark.parametrize(
    "method", [jm.LineUp(families=6, breeding=True), SUBSPACE], ids=["lineup", "subspace"]
)


def simulate(v):
    """In NumPy, for all candidates. The best is 4.75, at x = (1.5, 0); it fails for x[1] > 2."""
    v = jax.tree.map(np.asarray, v)
    misses = [v["n"] - 4, v["beam"]["area"] - 2, v["x"][:, 0] - 2, v["x"][:, 1]]
    fun = np.array([0, 5, 1])[v["kind"]] - sum(miss**2 for miss in misses)
    rows = {"cap": v["x"][:, 0] - 1.5, "floor": -1 - v["x"]}
    return np.where(v["x"][:, 1] > 2, np.nan, fun), rows


def first_ask(method, **options):
    return method.ask(SPACE, method.init(SPACE, KEY, **options), KEY)


@both
def test_a_numpy_loop_finds_the_optimum_and_best_gives_the_told_values(method):
    state = method.init(SPACE, KEY)
    for key in np.arange(400, dtype=np.uint32).reshape(-1, 2):
        candidates, state = method.ask(SPACE, state, key)
        fun, rows = simulate(candidates)
        state = method.tell(SPACE, state, candidates, fun, inequalities=rows)
    assert not method.breeding or state.inner.own.shrink < 0.1
    best = jax.device_get(method.best(SPACE, state))
    assert (best.x["beam"], best.x["kind"], best.x["n"]) == ({"area": 2, "mass": 6}, 1, 4)
    assert best.fun == pytest.approx(4.75, abs=2e-3)
    assert best.fun == pytest.approx(5 - (best.x["x"][0] - 2) ** 2 - best.x["x"][1] ** 2)
    assert best.violation == pytest.approx(max(best.x["x"][0] - 1.5, 0), abs=1e-7)
    assert (best.feasible, best.differentiable, best.evaluations) == (True, False, 200 * len(fun))


@both
@given(seed=st.integers(0, 1000), failing=st.sampled_from([0, 0.5, 1]))
def test_best_is_the_best_that_was_told_inside_the_domain(method, seed, failing):
    rng, (candidates, state) = np.random.default_rng(seed), first_ask(method)
    count = len(candidates["n"])
    candidates["x"] = rng.uniform(-2, 4, (count, 2)).astype(np.float32)
    fun, cap = np.where(rng.random(count) < failing, np.nan, rng.random(count)), rng.random(count)
    rows = {"cap": list(cap), "floor": np.zeros((count, 2))}
    best = method.best(SPACE, method.tell(SPACE, state, candidates, fun, inequalities=rows))
    counts = ~np.isnan(fun) & (candidates["x"] <= 3).all(axis=1)
    if counts.any():
        i = np.argmin(np.where(counts, cap, np.inf))
        assert [best.fun, best.violation] == pytest.approx([fun[i], cap[i]])
        np.testing.assert_array_equal(best.x["x"], candidates["x"][i])
    else:
        assert np.isnan(best.fun) and not best.feasible


@both
def test_the_first_ask_holds_the_start(method):
    candidates, _ = first_ask(method, x0={"x": [0.25, 0.75]})
    assert [0.25, 0.75] in np.asarray(candidates["x"]).tolist()


@pytest.mark.parametrize("method", [LINEUP, SUBSPACE], ids=["lineup", "subspace"])
def test_under_jit_ask_and_tell_are_a_step(method):
    """The constraint is not told, so the problem computes it."""
    problem = jm.Problem(
        lambda v: (v[0] - 2.6) ** 2 + (v[1] - v[0]) ** 2,
        [jm.Real(0, 9), jm.Integer(0, 9)],
        inequalities=lambda v: v[0] + v[1] - 5,
    )

    def both_ways(state, key):
        candidates, asked = method.ask(problem, state, key)
        fun = (candidates[0] - 2.6) ** 2 + (candidates[1] - candidates[0]) ** 2
        told, stepped = (
            method.tell(problem, asked, candidates, fun),
            method.step(problem, state, key),
        )
        return stepped, (told.inner, stepped.inner)

    keys = jnp.arange(12, dtype=np.uint32).reshape(-1, 2)
    pair = jax.jit(lambda: jax.lax.scan(both_ways, method.init(problem, KEY), keys)[1])()
    for told, stepped in zip(*map(jax.tree.leaves, jax.device_get(pair)), strict=True):
        np.testing.assert_allclose(told[1:], stepped[1:], 1e-5)


def test_told_values_overrule_a_problems_stand_in_objective():
    problem, method = jm.Problem(lambda n: 0.0 * n, jm.Integer(0, 3, relax=False)), LINEUP

    def search():
        n, state = method.ask(problem, method.init(problem, KEY), KEY)
        return method.best(problem, method.tell(problem, state, n, 7 + (n - 3) ** 2))

    best = jax.jit(search)()
    assert (best.x, best.fun, best.evaluations) == (3, 7, 24)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "culprit"),
    [
        ({"fun": np.zeros(63)}, r"fun has shape \(63,\).*\(64,\)"),
        ({"fun": np.zeros((64, 2))}, "fun has shape"),
        ({"fun": ["low"] * 64}, "fun is .*not an array of numbers"),
        ({"inequalities": None}, r"declares \['cap', 'floor'\]"),
        ({"inequalities": {"cap": np.zeros(64)}}, r"declares \['cap', 'floor'\]"),
        ({"inequalities": {"cap": np.zeros(64), "floor": np.zeros((2, 64))}}, r"floor.*\(64, 2\)"),
        ({"inequalities": {"cap": np.zeros(64) > 0, "floor": np.zeros((64, 2))}}, "cap is"),
        ({"equalities": np.zeros(64)}, "equalities, but the problem has none"),
        ({"candidates": {"n": np.zeros(5)}}, "first axis of 64"),
        ({"candidates": {"n": np.zeros(64)}}, "candidate lacks"),
        ({"state": (1, 2)}, "state is a tuple"),
    ],
)
def test_what_does_not_fit_is_refused(changes, culprit):
    candidates, state = first_ask(SUBSPACE)
    fun, rows = simulate(candidates)
    told = {"state": state, "candidates": candidates, "fun": fun, "inequalities": rows}
    with pytest.raises((TypeError, ValueError), match=culprit):
        SUBSPACE.tell(SPACE, **told | changes)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda: jm.Hybrid().ask(SPACE, None, KEY), "Hybrid has no ask and tell"),
        (lambda: jm.Alternating().tell(SPACE, None), "Alternating has no ask and tell"),
        (lambda: jm.LineUp().step(SPACE, None, KEY), "Use ask and tell"),
        (lambda: jm.solve(SPACE), "is a SearchSpace"),
        (lambda: jm.LineUp().init(jm.Problem(float, jm.Real(0, 1)), KEY), "SearchSpace"),
        (lambda: jm.SearchSpace(VARIABLES, equalities={"sum": 0.5}), r"equalities\['sum'\]"),
        (lambda: jax.eval_shape(lambda: first_ask(jm.LineUp(repairs=4))), "repairs is 4"),
    ],
)
def test_wrong_uses_are_refused(call, culprit):
    with pytest.raises((TypeError, ValueError), match=culprit):
        call()
