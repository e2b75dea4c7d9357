"""`Permutation`: its domain, its moves, and its search in every way of solving."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxminlp as jm
from bench.permutations.instances import Jobs, problem_of
from examples import sequence_jobs
from jaxminlp import plots
from jaxminlp._methods.permutations import moves
from jaxminlp._model.problem import flatten

JOBS = Jobs.drawn(16, 0)
SEQUENCING = problem_of(JOBS)
FIVE = jm.Problem(lambda v: v["a"], {"a": jm.Integer(0, 9), "p": jm.Permutation(5)})
ORDERS = np.array(list(itertools.permutations(range(5))))
entries = st.lists(st.integers(0, 4), min_size=5, max_size=5).map(np.array)
shares = st.floats(0, 0.999)


def is_permutation(x):
    return np.all(np.sort(x) == np.arange(np.shape(x)[-1]))


@given(entries, entries, entries)
def test_projection_finds_a_permutation_within_the_bounds_if_there_is_one(keys, one, other):
    lower, upper = np.minimum(one, other) // 2, np.maximum(one, other)
    fitting = ORDERS[np.all((lower <= ORDERS) & (upper >= ORDERS), axis=1)]
    if not len(fitting):
        with pytest.raises(ValueError, match="leaves variable p no value: no permutation"):
            FIVE.with_bounds({"p": lower}, {"p": upper})
        return
    flat = flatten(FIVE.with_bounds({"p": lower}, {"p": upper}))
    found = flat.project(np.insert(np.vstack([keys, fitting]), 0, 3, axis=1).astype(float))
    assert found[0, 1:].tolist() in fitting.tolist()
    assert_array_equal(found[1:, 1:], fitting)


@given(st.permutations(range(7)), st.integers(0, 6), st.integers(0, 6))
def test_moves_do_what_lists_do(x, i, j):
    swapped, inserted, turned = list(x), list(x), list(x)
    swapped[i], swapped[j] = x[j], x[i]
    inserted.insert(j, inserted.pop(i))
    run = slice(i, j) if i < j else slice(j + 1, i + 1)
    turned[run] = turned[run][::-1]
    found = moves.moved(np.array([x]), np.arange(3), np.array([i]), np.array([j]))
    assert found.tolist() == [swapped, inserted, swapped if abs(i - j) == 1 else turned]


@given(st.permutations(range(5)), st.permutations(range(5)), shares, shares)
def test_a_child_has_a_run_of_one_parent_and_the_order_of_the_other(a, b, first, length):
    parents, draws = np.array([[[7, *a]], [[8, *b]]], float), np.array([[first], [length]])
    other, *child = moves.crossed(flatten(FIVE).layout.permutations, *parents, draws)[0]
    rest = [value for value, own in zip(child, a, strict=True) if value != own]
    assert other == 7
    assert is_permutation(child)
    assert len(rest) < 5
    assert rest == [value for value in b if value in rest]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Problem(jnp.sum, {"p": jm.Permutation(2.5)}), r"p is Permutation\(2.5\)"),
        (lambda: FIVE.evaluate({"a": 0, "p": [1, 2, 3, 4, 5]}), "x is not a permutation.* lacks 0"),
        (lambda: jm.run(FIVE, jax.random.key(0), x0={"p": [0, 1, 1, 3, 4]}), "x0 is not.*lacks 2"),
        (lambda: jm.solve(FIVE, "alternating"), "Alternating.* p is a Permutation"),
        (lambda: jm.solve(FIVE, "branch-and-anneal"), "BranchAndAnneal.* p is a Permutation"),
    ],
)
def test_bad_use_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_sequencing_reaches_the_optimum_of_dynamic_programming_and_claims_no_proof():
    result = jm.solve(SEQUENCING)
    assert (result.status, result.stop, result.x.dtype.kind) == ("feasible", "stalled", "i")
    assert is_permutation(result.x)
    assert result.fun == pytest.approx(JOBS.optimum())
    assert "no slices" in plots.landscape(SEQUENCING, result).axes[0].texts[0].get_text()
    with pytest.raises(ValueError, match="entry of a Permutation"):
        plots.landscape(SEQUENCING, result, "x[2]")


def test_a_resumed_search_keeps_to_its_path_and_its_bounds(tmp_path):
    problem = SEQUENCING.with_bounds([9] + [0] * 15, [9, 3] + [15] * 14)
    whole = jm.solve(problem, max_evaluations=30_000)
    for budget in (2000, 30_000):
        resumed = jm.solve(problem, max_evaluations=budget, checkpoint=tmp_path / "run")
    assert (whole.x[0], whole.x[1] <= 3) == (9, True)
    assert_array_equal(resumed.history.fun, whole.history.fun)
    resumed.save(tmp_path / "result")
    assert_array_equal(jm.load_result(tmp_path / "result").x, whole.x)


def test_the_example_has_its_speeds_polished():
    result = jm.solve(sequence_jobs.problem, max_evaluations=50_000)
    speed, order = result.x["speed"], result.x["order"].tolist()
    assert result.feasible
    assert order.index(1) < order.index(3)
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda s: sequence_jobs.lateness_cost(result.x | {"speed": s})))
        price = -np.asarray(slope(speed)) / (2 * sequence_jobs.HOURS * speed)
    assert_allclose(price[speed > 0.5], price[order[0]], rtol=1e-3)


TABLE = np.random.default_rng(0).uniform(size=(5, 5))
SMALL = jm.Problem(
    lambda v, _: jnp.asarray(TABLE)[v["p"], np.arange(5)].sum() * (1 + v["q"][0]) - v["a"] / 9,
    {"p": jm.Permutation(5), "a": jm.Integer(0, 3), "q": jm.Permutation(2)},
    inequalities=lambda v, most: v["a"] + v["p"][0] + v["q"][1] - most,
    params=4.0,
)


def least_of_small(most, orders=ORDERS):
    points = itertools.product(orders, range(4), range(2))
    return min(
        TABLE[p, range(5)].sum() * (1 + q) - a / 9 for p, a, q in points if a + p[0] + 1 - q <= most
    )


def test_a_small_space_is_proved_by_enumeration():
    result = jm.solve(SMALL)
    assert (result.status, result.fun) == ("optimal", pytest.approx(least_of_small(4)))
    assert jm.solve(SMALL.with_params(-1.0)).status == "infeasible"
    pinned = jm.solve(SMALL.with_bounds({"p": [0, 0, 1, 3, 0]}, {"p": [4, 4, 1, 4, 4]}))
    fitting = ORDERS[(ORDERS[:, 2] == 1) & (ORDERS[:, 3] >= 3)]
    assert (pinned.status, pinned.fun) == ("optimal", pytest.approx(least_of_small(4, fitting)))


def test_scenarios_are_proved_each_by_itself():
    found = jm.solve_many(SMALL, np.array([2.0, -1.0]))
    assert found.status.tolist() == ["optimal", "infeasible"]
    assert found.fun[0] == pytest.approx(least_of_small(2))
    with pytest.raises(ValueError, match="not a permutation for variable q"):
        jm.solve_many(SMALL, np.ones(3), x0={"q": [[0, 1], [1, 0], [1, 1]]})


def test_run_searches_under_vmap_and_grad_in_float32():
    jobs = Jobs.drawn(9, 1)
    problem = jm.Problem(lambda p, price: price * jobs.cost(p), jm.Permutation(9), params=1.0)

    def cost(price):
        return jm.run(problem.with_params(price), jax.random.key(0), max_evaluations=9000).fun

    assert_allclose(jax.vmap(jax.grad(cost))(jnp.array([1.0, 2.0])), jobs.optimum(), rtol=1e-5)


@pytest.mark.parametrize("method", [jm.LineUp(families=8), jm.Subspace(population=40)])
def test_ask_gives_only_permutations(method):
    jobs, space = Jobs.drawn(6, 0), jm.SearchSpace(jm.Permutation(6))
    state = method.init(space, jax.random.key(0))
    for step in range(12):
        orders, state = method.ask(space, state, jax.random.key(step))
        assert is_permutation(orders)
        state = method.tell(space, state, orders, jobs.cost(np.asarray(orders), np))
    assert method.best(space, state).fun == pytest.approx(jobs.optimum(), rel=1e-5)


@pytest.mark.parametrize(("count", "status"), [(4, "optimal"), (9, "feasible")])
def test_a_black_box_gets_only_permutations(count, status):
    jobs, seen = Jobs.drawn(count, 0), []

    def cost(order):
        seen.append(order)
        return jobs.cost(order, np)

    result = jm.solve(jm.Problem(jm.black_box(cost), jm.Permutation(count)), max_evaluations=800)
    assert is_permutation(seen)
    assert (result.status, result.fun) == (status, pytest.approx(jobs.optimum()))


def test_orders_that_are_all_priced_at_infinity_get_a_remedy_that_suits_them():
    result = jm.solve(jm.Problem(lambda p: jnp.where(p[0] < 9, np.inf, 0), jm.Permutation(4)))
    assert result.status == "no_feasible_point" and "count the forbidden pairs" in result.message
