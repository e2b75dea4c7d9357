"""Breeding: its kernels by their statistics, and whole runs on a rugged problem."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
from bench.throughput.landscapes import LANDSCAPES, TARGET, Landscape, rastrigin
from jaxminlp._methods.breeding import stock as stocks
from jaxminlp._methods.hybrid.breeder import Breeder
from jaxminlp._model.ranking import Score

KEY, PARENTS, ROUNDS = np.array([1, 2], np.uint32), 500, np.arange(8, dtype=np.uint32)
# Two reals, a whole number and a category.
DOMAIN = stocks.Domain(
    *np.array([[-9, -9, -9, 0], [9, 9, 9, 3], [18, 18, 18, 3]], np.float32)[..., None],
    *np.array([[0, 0, 1, 1], [0, 0, 0, 1]], bool)[..., None],
)
_children = jax.jit(
    lambda stock: stocks.children(stock, DOMAIN, KEY, ROUNDS, np.uint32(0), PARENTS)
)
_next_stock = jax.jit(stocks.next_stock)


def parents(seed=0):
    a, b, c = np.random.default_rng(seed).normal(size=(3, PARENTS))
    return np.array([2 + a, b / 2 - a, c, 0 * a], np.float32)


def children(z, **changes):
    stock = stocks.first_stock(z, 0)._replace(**{k: np.float32(v) for k, v in changes.items()})
    found, is_blend = jax.device_get(_children(stock))
    return found.reshape(4, len(ROUNDS), PARENTS), is_blend


def test_a_round_of_mosaics_deals_out_every_gene_once_and_mutates_one_at_most():
    z = parents()
    mosaics, is_blend = children(z, blends=0, age=1, fixed=1)
    assert not is_blend.any()
    np.testing.assert_array_equal(np.sort(mosaics[:, 2]), np.sort(z))
    assert abs(np.corrcoef(mosaics[:2, 2])[0, 1]) < 0.15
    is_new = [~np.isin(mosaics[i, 1], z[i]) for i in range(4)]
    assert np.sum(is_new, axis=0).max() == 1 and np.sum(is_new) > 0.95 * PARENTS
    assert set(np.round(mosaics[3, 1])) == {0, 1, 2, 3}


def test_blends_have_the_parents_mean_and_covariance():
    z = parents()
    blends = children(z, blends=1, age=1)[0].reshape(4, -1)
    np.testing.assert_allclose(blends[:3].mean(axis=1), z[:3].mean(axis=1), atol=1e-4)
    np.testing.assert_allclose(np.cov(blends[:3]), np.cov(z[:3]), atol=0.08)


def test_the_first_parents_are_their_own_first_children():
    np.testing.assert_array_equal(children(parents())[0][:, 0], parents())


@given(seed=st.integers(0, 1000), odd=st.sampled_from([np.nan, np.inf, -np.inf, 0, 1e30]))
def test_a_weight_rises_while_most_parents_miss_its_row_whatever_else_they_hold(seed, odd):
    rng, z = np.random.default_rng(seed), parents(seed)
    misses = rng.random((3, PARENTS), np.float32) * (rng.random(PARENTS) < [[0.9], [0.1], [0]])
    fun = 1e-3 * rng.random(PARENTS, np.float32)
    misses[:, 0], fun[0] = odd, odd if odd != 1e30 else 0
    stock = stocks.first_stock(z, 3)._replace(weights=np.ones((3, 1), np.float32))
    winners = stocks.Winners(z, fun, fun, misses * np.float32([[-1], [1], [1]]), fun > 0)
    new = jax.device_get(_next_stock(stock, DOMAIN, winners, Score(*np.zeros(2, np.float32))))
    assert new.weights[0] > 1 > new.weights[1] > new.weights[2] > 0
    assert np.isfinite(new.shift).all() and not new.has_ended


@given(lanes=st.integers(32, 2**20), n=st.integers(1, 2000))
def test_the_hybrids_batches_fit_its_lanes_and_hold_a_generation(lanes, n):
    breeder = Breeder.of(lanes, n)
    assert lanes / 2 < breeder.count * breeder.group <= lanes
    assert breeder.batches * lanes >= max(8 * lanes, 2048)
    assert breeder.passes * breeder.group >= 3


@pytest.mark.parametrize("name", LANDSCAPES)
def test_a_benchmark_problem_has_its_optimum_of_zero_in_the_domain(name):
    landscape = LANDSCAPES[name]
    x = landscape._instance[0] * np.where(landscape.integrality, 4, 1)
    fun, rows = landscape.values(np, x)
    assert abs(fun) < 1e-6 and np.all(rows == 0) and np.all(abs(x) <= landscape.upper)
    assert np.all(x[landscape.integrality] % 1 == 0)


@pytest.mark.parametrize(
    ("method", "rows"), [(jm.Subspace(population=1024, breeding=True), 2), (jm.Hybrid(), 0)]
)
def test_breeding_finds_the_bottom_of_a_rotated_rastrigin(method, rows):
    problem = Landscape(rastrigin, 16, block=16, rows=rows).problem()
    result = jm.solve(problem, method, target=TARGET, max_evaluations=1e6)
    assert result.stop == "target"


@pytest.mark.quick
def test_the_option_is_checked_and_leaves_a_checkpoints_name_for_the_method_as_it_was():
    with pytest.raises(TypeError, match="breeding is 1"):
        jm.LineUp(breeding=1)
    assert repr(jm.LineUp()).endswith("repairs=None, patience=5)")
    assert repr(jm.Subspace(breeding=True)).endswith("patience=500, breeding=True)")
