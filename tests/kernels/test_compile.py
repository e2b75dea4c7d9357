import jax
import numpy as np
import pytest

from jaxminlp._kernels.compile import Clock
from jaxminlp._model.arrays import stored


@pytest.mark.quick
def test_a_small_loop_may_hold_a_barrier():
    def doubled(x):
        return jax.lax.while_loop(lambda x: x < 100, lambda x: stored(2 * x) + 1, x)

    assert Clock().call({}, "doubled", doubled, np.float32(1)) == 127


def test_compilation_happens_once_and_is_timed_apart_from_the_search():
    clock, cache, x = Clock(), {}, np.ones(3, np.float32)
    first = clock.executable(cache, "sine", jax.numpy.sin, x)
    spent = clock.compile_seconds
    assert clock.executable(cache, "sine", jax.numpy.sin, 2 * x) is first
    assert clock.compile_seconds == spent > 0
    with clock.compiling():
        assert clock.search_seconds == clock.search_seconds
