"""The pool, the split and the pseudo-costs, each against a plain list or a formula."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxminlp._tree import pool as pools
from jaxminlp._tree.branching import split
from jaxminlp._tree.pseudocosts import Pseudocosts

push, pop = jax.jit(pools.push), jax.jit(pools.pop)


@given(st.integers(0, 10_000))
def test_the_pool_loses_no_node_unless_it_owns_up_to_overflow(seed):
    random, waiting = np.random.default_rng(seed), set()
    pool = pools.empty_pool(np.zeros((), np.float32), 12, queues=4)
    for _ in range(12):
        values, wanted = random.random(4, np.float32), random.random(4) < 0.7
        pool, waiting = push(pool, values, values, wanted), waiting | set(values[wanted].tolist())
        held = set(np.asarray(pool.nodes)[np.asarray(pool.is_open)].tolist())
        assert held == waiting or (pool.lost < np.inf and held < waiting)
        pool, nodes, served = pop(pool, takers := random.random(4) < 0.5)
        taken = np.asarray(nodes)[np.asarray(served)].tolist()
        assert taken == sorted(set(taken) & held)
        assert taken[:1] == sorted(held)[: int(takers.any())]
        waiting = held - set(taken)


@given(st.floats(0, 3))
def test_children_share_out_the_values_of_one_column(value):
    lower, upper = np.zeros(2), np.full(2, 3.0)
    below, above = split(lower, upper, np.array([1.5, value]), 1)
    assert 0 <= below[1][1] == above[0][1] - 1 <= 2
    assert below[1][1] <= value + 1e-6 <= above[0][1] + 2e-6
    assert (below[1][0], above[0][0]) == (3, 0)


def test_pseudocosts_learn_rates_and_prefer_the_dear_column():
    costs = Pseudocosts.empty(2, np.float32).observed(
        column=jnp.array([0, 0, 1, 1, 1]),
        move=jnp.array([-0.5, 0.25, -0.5, 0.5, 0.5]),
        rise=jnp.array([1, 1, 10, 20, jnp.inf]),
        counts=jnp.ones(5, bool),
    )
    assert_allclose((costs.total / costs.count)[..., 0], [[2, 20], [4, 40]])
    assert jnp.argmax(costs.scores(jnp.array([[0.5], [0.3]]))) == 1
