"""The kernels that populations share, against plain loops."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxminlp._methods import draws, population, tiling, variation
from jaxminlp._model.ranking import Score, best_index

KEY = np.array([1, 2], np.uint32)
LOWER, UPPER = np.array([-1, 0, 0, -np.inf], np.float32), np.array([1, 9, 4, np.inf], np.float32)
DISCRETE, CATEGORICAL = np.array([0, 1, 1, 0], bool), np.array([0, 0, 1, 0], bool)


def test_draws_are_uniform_and_streams_are_unrelated():
    draw = jax.jit(lambda i: draws.uniform(draws.derive(KEY, i), (20_000,), np.float32))
    a, b = np.asarray(draw(0)), np.asarray(draw(1))
    assert 0 < a.min() <= a.max() < 1
    np.testing.assert_allclose(np.histogram(a, 10, (0, 1))[0], 2000, rtol=0.08)
    assert abs(np.corrcoef([a[1:], a[:-1], b[1:]]) - np.eye(3)).max() < 0.03


@pytest.mark.quick
def test_rank_radius_is_equations_4_and_5():
    span, ranks = np.array([2, 9, 0.01, 20], np.float32), np.array([3, 0, 4, 1, 2])
    radius = jax.jit(variation.rank_radius, static_argnums=1)(ranks, 5, span, DISCRETE)
    for i, family in itertools.product(range(4), range(5)):
        plain = span[i] * (ranks[family] + 1) / (2 * 5)
        assert radius[i, family] == pytest.approx(math.ceil(plain) if DISCRETE[i] else plain)


def test_box_children_fill_the_box_and_a_category_has_no_neighbours():
    x = np.repeat(np.array([[0.9], [1], [0], [100]], np.float32), 2000, axis=1)
    radius = np.repeat(np.array([[0.5], [2], [1], [3]], np.float32), 2000, axis=1)
    child = jax.jit(variation.box_child)
    real, integer, category, free = np.asarray(
        child(KEY, x, radius, LOWER, UPPER, DISCRETE, CATEGORICAL, 1.0)
    )
    assert (real.min(), real.max()) == (pytest.approx(0.4, abs=0.01), 1)
    assert (free.min(), free.max()) == pytest.approx((97, 103), abs=0.05)
    assert (set(integer), set(category)) == ({0, 1, 2, 3}, {0, 1, 2, 3, 4})
    moved = np.asarray(child(KEY, x, radius, LOWER, UPPER, DISCRETE, CATEGORICAL, 0.0)) != x
    assert moved.sum(axis=0).max() == 1
    assert moved.any(axis=1).all()


_weights = jax.jit(lambda key, used: variation.subspace_weights(key, (10, 500), np.float32, used))


@given(seed=st.integers(0, 2**32 - 1), used=st.integers(2, 10))
def test_weights_meet_guos_conditions(seed, used):
    weights = np.asarray(_weights(np.array([seed, 7], np.uint32), used))
    np.testing.assert_allclose(weights.sum(axis=0), 1, atol=1e-5)
    assert -0.5 - 1e-6 <= weights.min() < -0.3
    assert 1 < weights.max() <= 1.5 + 1e-6
    assert not weights[used:].any()


def test_weights_are_distributed_as_under_the_papers_rejection():
    free = np.random.default_rng(0).uniform(-0.5, 1.5, (9, 10**6))
    plain = np.vstack([free, 1 - free.sum(axis=0)])
    plain = plain[:, abs(plain[-1] - 0.5) <= 1]
    ours = np.hstack([_weights(np.array([seed, 7], np.uint32), 10) for seed in range(20)])
    for statistic in (np.min, np.median, np.max):
        deciles = [np.quantile(statistic(w, axis=0), [0.1, 0.5, 0.9]) for w in (ours, plain)]
        np.testing.assert_allclose(*deciles, atol=0.02)
    assert np.mean(ours.max(axis=0) > 1) == pytest.approx(0.55, abs=0.02)


@pytest.mark.quick
def test_recombination_is_the_weighted_sum_and_copies_categories():
    rng = np.random.default_rng(0)
    parents = rng.uniform(-1, 1, (3, 4, 5)).astype(np.float32)
    parents[:, 2] = np.array([0, 4, 2])[:, None]
    weights = np.zeros((3, 6, 5), np.float32)
    weights[0] = rng.uniform(-0.5, 1.5, (6, 5))
    weights[1] = 1 - weights[0]
    args = parents[:, :, None], weights[:, None], CATEGORICAL[:, None, None]
    samples = np.asarray(jax.jit(variation.recombine)(KEY, *args))
    for i, s, k in itertools.product((0, 1, 3), range(6), range(5)):
        plain = sum(weights[j, s, k] * parents[j, i, k] for j in range(3))
        assert samples[i, s, k] == pytest.approx(plain, abs=1e-5)
    assert set(samples[2].ravel()) == {0, 4}


@pytest.mark.parametrize("tile", [3, 5, 10])
def test_tiles_cover_every_lane(tile):
    x = np.arange(20, dtype=np.float32).reshape(2, 10)

    def double(calls, first):
        return calls + 1, 2 * tiling.tile_of(jnp.asarray(x), first, tile)

    calls, doubled = jax.jit(lambda: tiling.over_tiles(double, 0, 10, tile))()
    assert calls == math.ceil(10 / tile)
    np.testing.assert_array_equal(doubled, 2 * x)


@pytest.mark.parametrize("length", [5, 20])
def test_first_best_agrees_with_the_one_ranking(length):
    scores = Score(*np.random.default_rng(0).integers(0, 4, (2, length, 50)).astype(np.float32))
    index, best = jax.jit(population.first_best)(scores, 1.0)
    np.testing.assert_array_equal(index, best_index(scores))
    np.testing.assert_array_equal(best.fun, scores.fun[np.asarray(index), np.arange(50)])
