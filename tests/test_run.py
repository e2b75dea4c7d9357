"""`run` under JAX's transformations, for every method in both precisions."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxminlp as jm
from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.lineup.tuning import FAMILIES
from jaxminlp._methods.registry import METHODS


@jax.jit
def cost(v, target):
    return (v["x"] - target) ** 2 + (v["y"] - 2.3) ** 2


PROBLEM = jm.Problem(
    cost,
    {"x": jm.Real(-5, 5), "y": jm.Integer(0, 4)},
    inequalities=lambda v, target: v["x"] + v["y"] - 4,
    params=0.0,
)
# Free, on the row, on a bound, NaN, infeasible, and with crossed bounds.
TARGETS = np.array([0.5, 2.5, -3.0, np.nan, 0.0, 0.0])
FLOORS = np.array([-5.0, -5.0, -1.0, -5.0, 4.5, 6.0])
BUDGETS = {"lineup": 2e5, "subspace": 2e5}  # to save time; the others keep their defaults
KEY = np.zeros(2, np.uint32)


def scenario(method, key, target, floor, x0):
    problem = PROBLEM.with_params(target).with_bounds({"x": floor})
    return jm.run(problem, key, method, x0=x0, max_evaluations=BUDGETS.get(method))


def two_rounds(method, key):
    """All scenarios, and then again from those answers."""

    def one_round(x0, keys):
        best = jax.vmap(functools.partial(scenario, method))(keys, TARGETS, FLOORS, x0)
        return best.x, (best.x, best.fun, best.feasible)

    first = {"x": jnp.zeros(len(TARGETS)), "y": jnp.zeros(len(TARGETS))}
    return jax.lax.scan(one_round, first, jax.random.split(key, (2, len(TARGETS))))[1]


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("method", METHODS)
def test_composes_with_jit_scan_and_vmap(method, x64):
    with jax.enable_x64(x64):
        search = Clock().executable({}, method, functools.partial(two_rounds, method), KEY)
        x, fun, feasible = jax.device_get(search(KEY))
    assert fun.dtype == x["y"].dtype == (np.float64 if x64 else np.float32)
    assert_array_equal(feasible, [[True] * 3 + [False] * 3] * 2)
    assert_allclose(fun[:, :3], [[0.09, 0.34, 4.09]] * 2, atol=1e-4 if x64 else 2e-3)
    assert_array_equal(x["y"][:, :3], 2)
    assert np.all(fun[1, :3] <= fun[0, :3] + 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_lowers_for_cuda_with_its_gradient_and_no_callback(method):
    def best(key, target, floor, x0):
        solution = scenario(method, key, target, floor, x0)
        return solution.fun + solution.x["x"], solution

    key, zero = jax.random.key(0), np.float32(0)
    gradient = jax.jit(jax.grad(best, (1, 2), has_aux=True))
    exported = jax.export.export(
        jax.jit(lambda *args: jax.tree.leaves(gradient(*args))), platforms=["cuda"]
    )(key, zero, zero, {"x": zero, "y": zero})
    calls = set(re.findall(r"custom_call @([\w.]+)", exported.mlir_module()))
    assert exported.platforms == ("cuda",)
    assert any(call.startswith("cusolver") for call in calls)
    assert not any("callback" in call or call.startswith("lapack") for call in calls)
    assert_is_for_an_accelerator(exported.mlir_module())


def assert_is_for_an_accelerator(module):
    """It has neither the interpreter nor a product that may be taken in TF32."""
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert "xla_cpu_small_call" not in module
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("method", ["hybrid", "lineup"])
def test_a_batch_lowers_for_cuda_with_a_wide_population(method):
    problem = jm.Problem(
        lambda x, at: x @ np.eye(3) @ x,
        jm.Real(-1, 1, shape=3),
        equalities=jnp.dot,
        params=np.ones(3),
    )
    best = jax.vmap(lambda at: jm.run(problem.with_params(at), KEY, method).fun)
    module = jax.export.export(jax.jit(best), platforms=["cuda"])(np.ones((2000, 3))).mlir_module()
    lanes = {"hybrid": "3x2000x", "lineup": f"2000x3x{FAMILIES[1]}x"}[method]
    assert f"tensor<{lanes}f32>" in module
    assert_is_for_an_accelerator(module)


@pytest.mark.quick
def test_differentiates_a_value_that_the_model_closes_over():
    def best(target):
        problem = jm.Problem(lambda y: (y - target) ** 2, jm.Integer(0, 4))
        solution = jm.run(problem, jax.random.PRNGKey(0))
        return solution.fun, solution.x

    slopes = jax.jit(jax.vmap(jax.jacrev(best)))(np.array([1.25, 6.0]))
    assert_allclose(slopes, [[0.5, 4], [0, 0]])


@pytest.mark.quick
def test_runs_under_pmap_and_without_jit(without_cache):
    problem = jm.Problem(lambda y, at: (y - at) ** 2 / at, jm.Integer(0, 6), params=1.0)

    def best(at):
        return jm.run(problem.with_params(at), jax.random.key(0)).x

    assert jax.pmap(best)(np.array([2.25])) == 2
    with jax.disable_jit():
        assert best(4.75) == 5


@pytest.mark.quick
def test_a_loop_of_the_users_own_carries_the_hybrids_state():
    method, keys = jm.Hybrid(), jax.random.split(jax.random.key(0), 6)

    def best(target):
        problem = PROBLEM.with_params(target)
        first = method.init(problem, keys[0])
        last, _ = jax.lax.scan(lambda old, key: (method.step(problem, old, key), None), first, keys)
        return method.best(problem, last).fun

    assert_allclose(jax.jit(jax.vmap(best))(TARGETS[:2]), [0.09, 0.34], atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"key": 0}, TypeError, r"jax\.random\.key"),
        ({"key": np.zeros(2)}, TypeError, r"jax\.random\.key"),
        ({"key": np.zeros((3, 2), np.uint32)}, ValueError, r"jax\.vmap"),
        ({"max_evaluations": np.inf}, ValueError, "max_evaluations"),
        ({"method": "simplex"}, ValueError, "hybrid"),
        ({"x0": {"z": 1.0}}, ValueError, "z"),
    ],
)
def test_refuses_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        jm.run(PROBLEM, **{"key": jax.random.key(0), **arguments})


def test_solve_under_a_transformation_points_to_run():
    with pytest.raises(TypeError, match=r"jm\.run"):
        jax.grad(lambda target: jm.solve(PROBLEM.with_params(target)).fun)(1.0)


def test_a_batch_of_params_without_vmap_is_refused():
    with pytest.raises(ValueError, match=r"params leaf params has shape \(6,\).*jax\.vmap"):
        jm.run(PROBLEM.with_params(TARGETS), jax.random.key(0))
