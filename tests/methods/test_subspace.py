"""`Subspace`: its kernels against plain loops, each extension, and whole runs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
import problems
from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.population import evaluate, scales_of
from jaxminlp._methods.subspace.islands import Fitness, Shape, fitness_of, replaced
from jaxminlp._methods.subspace.sampling import choose_parents, mutated
from jaxminlp._model.problem import flatten

KEY = np.array([1, 2], np.uint32)
CIRCLE = jm.Problem(
    lambda x: x[0] + x[1],
    jm.Real(-2, 2, shape=2),
    inequalities=lambda x: jnp.stack([1e6 * (x[0] - 1), x[1] - 1]),
    equalities=lambda x: x[0] ** 2 + x[1] ** 2 - 2,
)


def test_parents_are_distinct_and_every_member_is_as_likely():
    chosen = np.asarray(jax.jit(lambda: choose_parents(KEY, 4, 11, 5500))())
    assert np.diff(np.sort(chosen, axis=0), axis=0).min() > 0
    np.testing.assert_allclose(np.bincount(chosen.ravel()), np.full(11, 2000), rtol=0.07)


@pytest.mark.quick
def test_fitness_is_the_papers_w_and_f():
    points = np.random.default_rng(0).uniform(-2, 2, (2, 20)).astype(np.float32)
    sizes = np.array([1e6, 2, 4], np.float32)
    ranked = jax.jit(lambda f: fitness_of(f, evaluate(f, points), sizes).ranked(30))
    f, w = map(np.asarray, ranked(flatten(CIRCLE)))
    for k, (a, b) in enumerate(points.T):
        assert w[k] == pytest.approx(max(a - 1, 0) + max(b - 1, 0) / 2, abs=1e-5)
        assert f[k] == pytest.approx(a + b + 30 * ((a * a + b * b - 2) / 4) ** 2, abs=1e-4)


def test_a_rows_size_ignores_outliers_and_is_never_zero():
    rows = np.array([[0, 2, 4, 6, 1e30], [np.nan, 0, 3, 6, np.inf], [5] * 5, [np.nan] * 5])
    np.testing.assert_allclose(jax.jit(scales_of)(rows[0], rows).rows, [2, 3, 1, 1])


_replaced = jax.jit(replaced, static_argnums=0)


@given(seed=st.integers(0, 1000), shape=st.sampled_from([Shape(1, 30, 1, 2), Shape(2, 7, 3, 2)]))
def test_a_winner_replaces_the_worst_of_its_share_if_better(seed, shape):
    rng = np.random.default_rng(seed)
    old, new = (rng.integers(0, 3, (3, n)).astype(np.float32) for n in (shape.members, shape.lanes))
    z, winners = np.zeros((shape.members, 1)), 1.0 + np.arange(shape.lanes)[:, None]
    factor, plain = 1.0 + np.arange(shape.islands), z.copy()
    for island, k in itertools.product(range(shape.islands), range(shape.subspaces)):
        old_rank, new_rank = (
            list(zip(a[1], a[0] + factor[island] * a[2], strict=True)) for a in (old, new)
        )
        share = range(island * shape.size + k, (island + 1) * shape.size, shape.subspaces)
        worst, lane = max(share, key=old_rank.__getitem__), island * shape.subspaces + k
        if new_rank[lane] < old_rank[worst]:
            plain[worst] = winners[lane, 0]
    found, _ = _replaced(shape, z, Fitness(*old), factor, winners, Fitness(*new))
    np.testing.assert_array_equal(found, plain)


def test_the_papers_settings_replace_one_member_a_step_and_narrow_to_two_parents():
    method = jm.Subspace(
        population=30, islands=1, subspaces=1, narrowing=1e-2, penalty=lambda t: 100 + t // 10
    )

    def step(state, key):
        after = method.step(CIRCLE, state, key)
        replaced = jnp.any(state.inner.z != after.inner.z, axis=1).sum()
        return after, (replaced, after.inner.islands.used[0])

    def steps(keys):
        return jax.lax.scan(step, method.init(CIRCLE, KEY), keys)

    keys = np.arange(3000, dtype=np.uint32).reshape(-1, 2)
    state, (replaced, parents) = jax.device_get(Clock().call({}, "steps", steps, keys))
    assert replaced.max() == 1
    assert list(dict.fromkeys(parents)) == list(range(10, 1, -1))
    assert state.inner.islands.factor == 100 + 149
    assert state.record.evaluations == 1 + 30 + 1500 * 8


def test_an_island_that_only_crawls_ends_soon_after_the_default_budget():
    """Its best member gains 0.1% in every 250 steps, for ever."""
    method, flat = jm.Subspace(islands=1), flatten(problems.get("nema_batch").problem)
    shape, budget = method._shape(flat), method._default_budget(flat)
    spread, zeros = np.linspace(1, 2, shape.size, dtype=np.float32), jnp.zeros(shape.size)

    def crawl(state):
        fitness = Fitness(spread * 0.999 ** (state.step / 250), zeros, zeros)
        return state._replace(islands=method._adapted(flat, state, fitness), step=state.step + 1)

    def steps():
        first = method._start(flat, KEY, np.full((1, flat.size), np.nan, np.float32))
        return jax.lax.while_loop(lambda s: ~s.islands.done[0] & (s.step < 9999), crawl, first).step

    assert budget < jax.jit(steps)() * shape.lanes * method.samples < 1.25 * budget
    assert jm.Subspace()._shape(flat).islands == 7


def test_the_users_mutation_sees_the_structure():
    def descending(v, key):
        return {"x": -jnp.sort(-v["x"]), "size": jax.random.choice(key, jnp.array([1, 2.5]))}

    variables = {"x": jm.Real(0, 1, shape=6), "size": jm.Discrete([1, 2.5, 10])}
    problem = jm.Problem(lambda v: jnp.sum(v["x"] ** 2), variables)
    flat, samples = flatten(problem), np.random.default_rng(0).random((20, 7), np.float32)
    z = np.asarray(jax.jit(lambda: mutated(flat, KEY, samples, descending))())
    assert set(np.round(z[:, 0])) == {0, 1}
    assert np.all(np.diff(z[:, 1:], axis=1) <= 0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"population": 5, "parents": 6}, "parents is 6.*5 members"),
        ({"population": 40, "islands": 4, "subspaces": 11}, "subspaces is 11"),
        ({"population": 30, "islands": 4}, "does not divide"),
        ({"population": 1}, "population"),
        ({"parents": 1}, "parents"),
        ({"samples": 0}, "samples"),
        ({"convergence": -1}, "convergence"),
        ({"penalty": 0}, "penalty"),
        ({"mutation": "sort"}, "mutation"),
        ({"mutation": lambda x, key: x[:1]}, "mutation"),
        ({"mutation": lambda x: x}, r"mutation.*\(x, key\)"),
        ({"population": 10**12}, "GiB"),
    ],
)
def test_bad_options_are_refused(options, culprit):
    with pytest.raises((TypeError, ValueError), match=culprit):
        jm.solve(CIRCLE, jm.Subspace(**options))
