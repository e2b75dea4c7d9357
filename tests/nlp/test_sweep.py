"""Inverses by sweeping, against NumPy's SVD."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxminlp._nlp.conditions import thresholds
from jaxminlp._nlp.sweep import partial_inverse, split
from tests.compiling import jit

split_each = jit(jax.vmap(lambda matrix: split(matrix, thresholds(matrix.dtype).dependent)))
invert = jit(lambda matrix: partial_inverse(matrix, 0))


@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 5e2), (np.float64, 1e5)])
@given(seed=st.integers(0, 10**6))
def test_a_batch_of_every_rank_is_split_as_the_svd_splits_it(dtype, condition, seed):
    rng, ranks = np.random.default_rng(seed), range(8)
    left, right = (np.linalg.qr(rng.normal(size=(8, rows, 7)))[0] for rows in (12, 7))
    sizes = np.array([np.pad(np.geomspace(1, 1 / condition, r), (0, 7 - r)) for r in ranks])
    matrices = (left * sizes[:, None] @ right).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        found = jax.device_get(split_each(matrices))
    error = 100 * np.finfo(dtype).eps * condition
    assert found.accurate.all()
    for rank, matrix, basic, inverse, null in zip(ranks, matrices, *found[:3], strict=True):
        span = left[rank, :, :rank]
        assert basic.sum() == rank
        assert_allclose(matrix @ inverse, span @ span.T, atol=error * condition / 10)
        assert_allclose(inverse @ matrix + null, np.eye(7), atol=error)
        assert_allclose(null[~basic], np.eye(7)[~basic], atol=error)
        assert_allclose(matrix @ null, 0, atol=error)


@given(seed=st.integers(0, 10**6), least=st.sampled_from([-1, -1e-6, 1e-6, 1]))
def test_only_a_definite_matrix_is_inverted_whole(float64, seed, least):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
    matrix = rotation * [least, 1, 2, 3] @ rotation.T
    inverse, swept = jax.device_get(invert(matrix))
    block = np.ix_(swept, swept)
    assert swept.all() == (least > 0)
    assert_allclose(inverse[block] @ matrix[block], np.eye(swept.sum()), atol=1e-8)
