"""Functions that their author has jitted or sent to the host, and also calls in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxminlp as jm
from jaxminlp import lagrangian
from jaxminlp._model.problem import flatten
from tests.compiling import jit
from tests.driver.toys import Walk

POINT = np.array([0.0, 2.0, 2.0])


def plain(c):
    return lambda x: 1 + jnp.sum((x - c) ** 2)


def nested(c):
    inner = jax.jit(lambda x: x - c)
    return jax.jit(lambda x: 1 + jnp.sum(jax.lax.map(jnp.square, inner(x))))


def with_a_rule(c):
    function = jax.custom_jvp(plain(c))
    function.defjvp(lambda x, dx: (function(*x), jnp.sum(2 * (x[0] - c) * dx[0])))
    return jax.jit(function)


def with_a_reverse_rule(c):
    function = jax.custom_vjp(plain(c))
    function.defvjp(lambda x: (function(x), x), lambda x, weight: (2 * weight * (x - c),))
    return jax.jit(function)


def is_float32_and_right(function):
    value, slope = jit(jax.value_and_grad(function))(POINT.astype(np.float32))
    return value.dtype == slope.dtype == np.float32 and np.allclose(slope, [-0.6, 0.6, -0.4])


@pytest.mark.quick
@pytest.mark.parametrize("called_first", [True, False])
@pytest.mark.parametrize(
    "build", [lambda c: jax.jit(plain(c)), nested, with_a_rule, with_a_reverse_rule]
)
def test_each_precision_gets_its_own_constants(build, called_first):
    function = build(np.array([0.3, 1.7, 2.2]))
    assert not called_first or is_float32_and_right(function)
    problem = jm.Problem(function, jm.Real(shape=3))
    assert problem.evaluate(POINT).fun == pytest.approx(1.22, abs=1e-14)
    assert lagrangian.kkt_residual(problem, POINT, None) == pytest.approx(0.6, abs=1e-14)
    assert is_float32_and_right(function)


def test_a_jnp_constant_keeps_its_own_rounding():
    c = jnp.array([0.3, 1.7, 2.2])
    found = jm.Problem(jax.jit(plain(c)), jm.Real(shape=3)).evaluate(POINT).fun
    assert found == pytest.approx(1 + np.sum((POINT - np.asarray(c, float)) ** 2), abs=1e-14)


def test_jitted_objective():
    c = np.array([0.3, 1.7, 2.2])
    function, seen = jax.jit(plain(c)), []

    def callback(_):
        seen.append(function(np.zeros((1, 3), np.float32)))
        with jax.enable_x64(False):
            seen.append(function(np.zeros((1, 1, 3))))

    assert function(jnp.zeros(3)) == pytest.approx(8.82)
    result = jm.solve(jm.Problem(function, jm.Integer(0, 5, shape=3)), callback=callback)
    assert result.fun == pytest.approx(1.22, abs=1e-14)
    assert [(v.dtype, v) for v in seen[:2]] == [(np.float32, pytest.approx(8.82))] * 2
    assert is_float32_and_right(function)


def test_run_in_float64_between_calls_in_float32():
    function = jax.jit(plain(np.array([0.3, 1.7, 2.2])))
    problem = jm.Problem(function, jm.Integer(0, 5, shape=3))
    assert function(np.zeros(3)) == pytest.approx(8.82)
    with jax.enable_x64(True):
        found = jit(lambda key: jm.run(problem, key, Walk()).fun)(jax.random.key(0))
    assert float(found) == pytest.approx(1.22, abs=1e-14)
    assert is_float32_and_right(function)


def on_host(function, x, **options):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, **options)


@jax.custom_jvp
def sine(x):
    return on_host(np.sin, x)


@jax.custom_vjp
def sine_in_reverse(x):
    return on_host(np.sin, x)


sine.defjvp(lambda x, dx: (sine(*x), on_host(np.cos, *x) * dx[0]))
sine_in_reverse.defvjp(lambda x: (sine_in_reverse(x), x), lambda x, w: (on_host(np.cos, x) * w,))


def of_a_pytree(x):
    def host(given, *, count):
        assert given["x"].shape == (2,)
        return {"sine": np.sin(given["x"]), "sure": count == 2}

    shapes = {"sine": x, "sure": jax.ShapeDtypeStruct((), bool)}
    found = jax.pure_callback(host, shapes, {"x": x, "idle": x > 0}, count=2)
    return found["sine"] * found["sure"]


SINES = {
    "no vmap_method": lambda x: on_host(np.sin, x),
    "sequential": lambda x: on_host(np.sin, x, vmap_method="sequential"),
    "expand_dims": lambda x: on_host(np.sin, x, vmap_method="expand_dims"),
    "jnp on the host": lambda x: on_host(jnp.sin, x),
    "pytrees": of_a_pytree,
    "nested": jax.jit(lambda x: jax.lax.map(lambda entry: on_host(np.sin, entry), x)),
    "in a branch": lambda x: jax.lax.cond(x[0] < 9, lambda: on_host(np.sin, x), lambda: x),
}
POINTS = np.array([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])


@pytest.mark.parametrize("kind", SINES)
def test_a_pure_callback_is_batched_in_full_float64(float64, kind):
    flat = flatten(jm.Problem(lambda x: jnp.sum(SINES[kind](x)), jm.Real(shape=2)))
    assert_allclose(jit(jax.vmap(flat.values))(POINTS)[0], np.sin(POINTS).sum(1), rtol=1e-14)


@pytest.mark.parametrize("function", [sine, jax.jit(sine_in_reverse)], ids=["jvp", "vjp"])
def test_so_are_the_callbacks_of_its_derivative(float64, function):
    flat = flatten(jm.Problem(lambda x: jnp.sum(function(x)), jm.Real(shape=2)))
    slopes = jit(jax.vmap(jax.grad(lambda x: flat.values(x)[0])))(POINTS)
    assert_allclose(slopes, np.cos(POINTS), rtol=1e-14)


def sine_by_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, x))[1]


@pytest.mark.parametrize("function", [SINES["no vmap_method"], sine_by_loop], ids=["host", "loop"])
def test_the_lagrangian_needs_no_reverse_derivative(float64, function):
    problem = jm.Problem(
        lambda x: -function(x)[0], jm.Real(0, 3, shape=2), equalities=lambda x: x[0] - x[1]
    )
    options = {"inner": optax.sgd(0.3), "outer_steps": 4, "inner_steps": 50}
    state, trace = jit(lambda x: lagrangian.unroll(problem, x, **options))(np.ones(2))
    assert_allclose(state.x, np.pi / 2, atol=1e-6)
    assert np.asarray(trace.kkt_residual)[-1] < 1e-6


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_model_may_print(wrap, capsys):
    @wrap
    def watched(x):
        jax.debug.print("at {}", x)
        return x

    problem = jm.Problem(
        lambda x, p: x, jm.Real(), inequalities=lambda x, p: jm.between(p, watched(x), 9), params=3
    )
    assert problem.evaluate(2).violation == 1
    jax.effects_barrier()
    assert capsys.readouterr().out == "at 2.0\n"
