"""Kernels give the same results on the interpreter as when XLA compiles them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxminlp._kernels import machine
from jaxminlp._kernels.compile import Clock
from jaxminlp._kernels.instructions import LANES, Code
from jaxminlp._kernels.linker import Function, _run_blocks
from jaxminlp._kernels.platforms import by_platform, on_cpu
from jaxminlp._methods import draws
from jaxminlp._methods.steps import repeated
from jaxminlp._model.ranking import ranks

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("float64", "without_cache")]


def swaps_in_a_loop(x, k):
    return repeated(k[0], lambda i, pair: (pair[1] + i, 2 * pair[0]), (x[0], x[1]))


def nested_loops(x, k):
    def outer(i, total):
        return total + repeated(i, lambda j, y: y * x[j % 3] + 1, x[0])

    return repeated(k[1], outer, x[2])


OPERATIONS = {
    "arithmetic": lambda x, k: (x[0] * x[1] - x[2] / 3, -(x**2), 2.5 * x + 1, abs(x) ** 0.3),
    "rounding": lambda x, k: (jnp.floor(x), jnp.round(2.5 * k), x.astype(np.int32), (k - 2) % 3),
    "special values": lambda x, k: (jnp.isfinite(1 / k), jnp.maximum(jnp.log(x), 0), x != x),
    "choices": lambda x, k: jnp.where(~(x > 0) | (k == 1), jnp.clip(x, -1, 1), np.inf),
    "reductions": lambda x, k: (x.sum(0), x.max(1), jnp.min(x), jnp.any(x > 2, 1), k.sum()),
    "positions": lambda x, k: (jnp.argmax(x, 0), jnp.argmin(k), jnp.cumsum(k), ranks(k)),
    "movement": lambda x, k: (x.T, jnp.roll(x, 1, 1), jnp.pad(x[::-1, 2:], 1), x.ravel()[::2]),
    "gathers": lambda x, k: (x[:, k], x[k[0] % 3], jnp.take_along_axis(x, k[None] % 3, 0), x.T[k]),
    "scatters": lambda x, k: jnp.asarray(x).at[k[:2] + np.array([0, 9])].set(x[1:], mode="drop"),
    "random bits": lambda x, k: draws.uniform(draws.derive(k.astype(np.uint32), 1), x.shape, float),
    "swaps in a loop": swaps_in_a_loop,
    "nested loops": nested_loops,
}


@dataclasses.dataclass(frozen=True)
class Operation:
    name: str

    def __call__(self, model, state, inputs):
        return state, OPERATIONS[self.name](*inputs)


KEPT = {machine.Interpreted: {}, machine.Compiled: {}}


@pytest.mark.parametrize("lanes", [5, 70])
@pytest.mark.parametrize("name", OPERATIONS)
@given(seed=st.integers(0, 10_000))
def test_operations_agree_with_xla(name, lanes, seed):
    random = np.random.default_rng(seed)
    inputs = random.normal(0, 2, (3, lanes)), random.integers(0, 5, lanes, np.int32)
    ours, theirs = (
        jax.tree.leaves(kind(Clock(), KEPT[kind], Operation(name), (), (), inputs)(inputs))
        for kind in (machine.Interpreted, machine.Compiled)
    )
    for found, expected in zip(ours, theirs, strict=True):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


@dataclasses.dataclass(frozen=True)
class RunningTotal:
    def __call__(self, model, state, inputs):
        function, weights = model
        return state + weights * function(inputs), state.sum()


def sorted_columns(scale, x):
    return scale * jnp.sort(x, axis=0)


def test_a_kernel_keeps_its_state_and_calls_compiled_functions():
    x = np.random.default_rng(0).normal(size=(3, 64))
    model = Function(np.float64(2), sorted_columns, 3, x.dtype), np.arange(3.0)[:, None]
    running = machine.Interpreted(Clock(), {}, RunningTotal(), model, np.zeros_like(x), x)
    step = 2 * np.sort(x, axis=0) * np.arange(3)[:, None]
    assert_allclose([running(x) for _ in range(3)], step.sum() * np.arange(3))
    assert_allclose(running.state, 3 * step)


def test_a_kernel_is_interpreted_inside_a_float32_program_under_vmap():
    def total(scale, x):
        def on_platform(scale, x):
            model = Function(scale, sorted_columns, 3, x.dtype), np.ones((3, 1), x.dtype)
            return machine.called_once(RunningTotal(), model, np.ones(x.shape, x.dtype), x, 32)[0]

        return by_platform(on_platform, x, scale, x)

    x = np.random.default_rng(0).normal(size=(4, 3, 32)).astype(np.float32)
    with jax.enable_x64(False):
        found = jax.vmap(jax.vmap(total, (None, 0)), (0, None))(jnp.array([1.0, 2.0]), x)
    assert found.dtype == np.float32
    assert_allclose(found, [1 + np.sort(x, 1), 1 + 2 * np.sort(x, 1)], atol=1e-6)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_code_is_chosen_by_the_platform_that_is_lowered_for(platform):
    def wave(x):
        return by_platform(lambda x: jnp.sin(x) if on_cpu() else jnp.cos(x), x, x)

    text = jax.export.export(jax.jit(jax.vmap(wave)), platforms=[platform])(
        np.ones(3)
    ).mlir_module()
    assert ("stablehlo.sine" in text, "while" in text) == (platform == "cpu",) * 2


def test_xla_still_makes_one_kernel_on_request():
    """Without that every result is the same, but the interpreter is ten times slower."""
    code = Code(np.zeros((9, 5), np.uint32), np.zeros((9, 2)))
    arguments = code, np.zeros((9, 7), np.int32), np.int32(0), np.zeros((9, LANES, 1))
    compiled = jax.jit(_run_blocks).lower(*arguments).compile()
    assert 'xla_cpu_small_call="true"' in compiled.as_text()
