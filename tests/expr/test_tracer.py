"""What keeps the graph on each release of JAX, what does not, and the proofs that follow."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import jaxminlp as jm
from jaxminlp._expr.evaluation import Function
from jaxminlp._expr.intervals import narrowed
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of

pytestmark = pytest.mark.usefixtures("float64")

POINTS = np.array([[0.5, -1.25, 2, 1], [-1.5, 0.25, 0, 1.75]])
MASK = np.array([[True, True, False, False], [False, False, True, False]])
WEIGHTS = np.arange(1.0, 9)


@jax.custom_vjp
def with_own_gradient(x):
    return x * x


with_own_gradient.defvjp(lambda x: (x * x, x), lambda x, slope: (2 * x * slope,))


def each(*functions):
    return lambda x: jnp.stack([function(x) for function in functions])


KEPT = {
    "scan": lambda x: lax.scan(lambda c, a: (c * x[0] + a, c), 1.0, x, reverse=True)[1],
    "scan of trees": lambda x: lax.scan(
        lambda c, a: ({"u": c["v"] + a[0], "v": c["u"] * a[1]}, (a[0], c["u"])),
        {"u": x[0], "v": x[1]},
        (x, np.arange(4.0)),
    )[1][1],
    "fori_loop": lambda x: lax.fori_loop(0, 4, lambda i, total: total * 2 + x[i], 0.0),
    "map": lambda x: lax.map(lambda a: a * x[0], x) + lax.map(jnp.sin, x, batch_size=3),
    "polyval": lambda x: jnp.polyval(x, x[0]) + jnp.polyval(np.arange(20.0), x / 2),
    "branches": lambda x: lax.switch(jnp.sum(x > 0.3), [jnp.sin, jnp.cos, jnp.exp], x),
    "calls": lambda x: jax.checkpoint(jax.jit(jax.nn.relu))(x) + with_own_gradient(x),
    "grad": jax.grad(lambda x: jnp.sum(jnp.tanh(x) * jnp.arcsin(x / 3))),
    "products": lambda x: jnp.einsum("i,j,j", x, x, x) + jnp.kron(x, x)[:4] + jnp.cumprod(x),
    "logarithms": lambda x: each(jnp.log2, jnp.log10, jnp.exp2, jnp.sqrt, lax.rsqrt)(x + 3),
    "smooth maxima": each(jax.nn.softmax, jax.nn.softplus, jax.nn.log_softmax, jax.nn.gelu),
    "geometry": lambda x: jnp.hypot(x[0], x[1]) + jnp.cross(x[:3], x[1:]) + jnp.linalg.norm(x),
    "statistics": each(jnp.mean, jnp.std, jnp.ptp, jax.nn.logsumexp, jnp.trapezoid),
    "movement": lambda x: jnp.tile(jnp.diag(x)[::-1].T, 2).at[1].set(x[0]) + jnp.repeat(x, 2),
    "crossed axes": lambda x: lax.broadcast_in_dim(x.reshape(2, 2), (2, 2, 2), (2, 0)),
    "boolean product": lambda x: MASK @ (x > -2),
    "boolean extremes": lambda x: jnp.array([jnp.max(x > 1), jnp.min(x > 1), jnp.any(x > 9)]),
    "floor division": lambda x: jnp.append(x[3] // 0.1, x % 0.1),
    "whole numbers": lambda x: each(lambda n: n // 3, lambda n: n % 3)((9 * x).astype(jnp.int8)),
    "rounding": lambda x: jnp.round(jnp.append(x + 2.0**52, x * 0.49999999999999994)) % 7,
    "sign of NaN": lambda x: jnp.isnan(jnp.sign(jnp.sqrt(x))),
    "zero times NaN": lambda x: jnp.isnan(jnp.append(0 * jnp.log(x), 1.0 * MASK @ jnp.sqrt(x))),
    "look-up": lambda x: jnp.asarray(WEIGHTS)[(5 * x).astype(int)] + x[x[0].astype(int)],
    "look-up that fills": lambda x: jnp.take(WEIGHTS, (5 * x).astype(int), fill_value=-1),
    "look-up of rows": lambda x: jnp.asarray(WEIGHTS.reshape(4, 2))[x.astype(int)],
    "look-up of cells": lambda x: jnp.asarray(1.0 * MASK)[(x > 0) * 1, x.astype(int)],
    "sparse matrices": lambda x: BCOO.fromdense(2.0 * MASK, nse=5) @ x,
    "compressed rows": lambda x: BCSR.fromdense(2.0 * MASK, nse=3) @ x,
    "array code of constants": lambda x: jnp.linalg.inv(jnp.eye(4) + 1) @ x[jnp.argsort(POINTS[0])],
    "convolutions": lambda x: jnp.append(jnp.convolve(x, WEIGHTS[:3]), jnp.correlate(x, x[:2])),
    "array code of nothing": lambda x: x + jnp.sum(jnp.sort(x[:0])),
    "mask of what is defined": lambda x: (x > 0) * jnp.log(x + 3),
}


def flat_of(function):
    def rows(x):
        return jnp.where(True, jnp.ravel(function(x)), 0.0) + x[0]

    return flatten(jm.Problem(jnp.sum, jm.Real(-2, 2, shape=4), inequalities=rows))


@pytest.mark.quick
@pytest.mark.parametrize("construct", KEPT)
def test_a_supported_construct_keeps_the_graph(construct):
    flat = flat_of(KEPT[construct])
    structure = structure_of(flat)
    assert flat.trace.fallback is None
    ours, theirs = Function(structure.graph, structure.x, structure.residuals), jax.jit(flat.values)
    for x in POINTS:
        assert_allclose(ours(x), theirs(x)[1], rtol=1e-12, atol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.sort(x), "the primitive sort"),
        (jax.jit(lambda x: 2 * jnp.sort(x)), "the primitive sort"),
        (lambda x: lax.scan(lambda c, _: (jnp.sort(c), None), x, length=2)[0], "primitive sort"),
        (lambda x: jnp.arange(999.0)[x.astype(int)], "a large table"),
        (lambda x: x.at[x[0].astype(int)].set(0), "an index depends on the variables"),
        (lambda x: abs(jnp.fft.fft(x)), "the primitive fft"),
        (lambda x: abs(x + 1j), "not a real number|complex128|primitive complex"),
        (lambda x: (1e5 * x).astype(jnp.int32) ** 2, "int32 may overflow"),
        (lambda x: (1e10 * x).astype(jnp.int32), "int32 may overflow"),
        (lambda x: jnp.sqrt(x).astype(int), "int64 may overflow"),
        (lambda x: (x > 0) * jnp.log(x), "a boolean multiplies"),
        (lambda x: (x > 0) @ jnp.log(x), "a boolean multiplies"),
        (lambda x: x - 2 * ((jnp.arange(4.0) > 0) * jnp.log(jnp.arange(4.0))), "computes is NaN"),
        (lambda x: x.astype(jnp.float32), "float32 depends on the variables"),
    ],
)
def test_array_code_is_named_with_its_line_and_gives_the_same_values(function, reason):
    flat = flat_of(function)
    line = getattr(function, "__wrapped__", function).__code__.co_firstlineno
    structure = structure_of(flat)
    assert re.search(rf"({reason}).* at .*test_tracer\.py:{line}\b", flat.trace.fallback)
    graph, x, (array,) = structure.graph, structure.x, structure.arrays
    results = array.code(Function(graph, x, array.operands)(POINTS[0]), ())
    ours = Function(graph, x + array.results, structure.residuals)(np.append(POINTS[0], results))
    assert_allclose(ours, flat.values(POINTS[0])[1], rtol=1e-12)


def test_a_masked_logarithm_is_solved_as_jax_evaluates_it():
    problem = jm.Problem(
        lambda n: n, jm.Integer(-3, 5), inequalities=lambda n: (n > 0) * jnp.log(n) - 1
    )
    result = jm.solve(problem)
    assert result.fun == min(n for n in range(-3, 6) if problem.evaluate(n).violation == 0)
    assert re.search(r"array code.*jnp\.where.*test_tracer\.py:\d+", result.message)


def test_crossed_axes_are_solved():
    def rows(x):
        spread = lax.broadcast_in_dim(x, (2, 2, 2), (2, 0))
        return spread[:, 0] - np.array([[0, 2], [1, 3]]), x[0, 1] - 1

    result = jm.solve(jm.Problem(jnp.sum, jm.Integer(0, 3, shape=(2, 2)), equalities=rows))
    assert (result.status, result.x.tolist()) == ("optimal", [[0, 1], [2, 3]])


@pytest.mark.parametrize(
    ("lower", "upper", "rows", "point"),
    [
        (
            [1, 0],
            [1, np.inf],
            lambda v: jm.between(0, 0.3 * v[1] - 1.1e14 * v[0], 0),
            [1, 1.1e14 / 0.3],
        ),
        ([0], [3], lambda n: jnp.log(n) + 5, [0]),
        ([0], [3], lambda n: -1 / n + 5, [0]),
        ([-3], [0], lambda n: 1 / -n + 5, [0]),
        ([0, 0], [3, 3], lambda n: jnp.log(n[0]) * (1 + n[1]) + 5, [0, 3]),
        ([-999], [-900], lambda n: jnp.exp(n) - 1, [-999]),
    ],
    ids=["huge ratio", "log 0", "-1 / 0", "1 / -0", "product of -inf", "underflow"],
)
def test_propagation_keeps_a_feasible_point(lower, upper, rows, point):
    model = structure_of(flatten(jm.Problem(jnp.sum, jm.Real(lower, upper), inequalities=rows)))
    graph, n = model.graph, len(point)
    bottoms = [graph.zero if equal else graph.constant(-np.inf) for equal in model.sides.equality]
    limits = [(row, (low, graph.zero)) for row, low in zip(model.residuals, bottoms, strict=True)]
    low, high, miss = narrowed(graph, model.x, limits)
    sweep = Function(
        graph, graph.inputs("lower", n) + graph.inputs("upper", n), [*low, *high, miss]
    )
    box = np.array([*lower, *upper], float)
    for _ in range(3):
        box, missed = np.split(sweep(box), [2 * n])
        assert missed <= 0
        assert np.all((box[:n] <= point) & (point <= box[n:]))
