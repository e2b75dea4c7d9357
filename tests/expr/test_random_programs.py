"""Random `jnp` programs and .nl expressions: the graph, its slopes and intervals follow them."""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxminlp as jm
from jaxminlp._expr.derivatives import Differentiator
from jaxminlp._expr.intervals import narrowed
from jaxminlp._kernels.instructions import LANES, OPCODE, OPCODES, Code
from jaxminlp._kernels.interpreter import interpret
from jaxminlp._kernels.tape import tape_of
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of

pytestmark = pytest.mark.usefixtures("float64")

LOWER, UPPER = np.array([-4.0, -4, 0]), np.array([4.0, 4, 4])
RANDOM = np.random.default_rng(0)
SPECIAL = np.clip(RANDOM.choice([-4, -1, -0.5, 0, 0, 0.5, 1, 2, 2.5], (10, 3)), LOWER, UPPER)
GENERIC = RANDOM.uniform(LOWER, UPPER, (4, 3))
POINTS = np.vstack([SPECIAL, GENERIC])


def where(test):
    return lambda a, b, c: jnp.where(test(a, b), c, a)


def number(test):
    return lambda a, b: test(a, b).astype(float)


UNARY = "abs sqrt exp log log1p expm1 sin cos tanh arctan arcsin arccos arcsinh arccosh arctanh "
UNARY += "sinh cosh floor ceil round trunc sign negative square reciprocal"
JNP = {
    **{name: (1, getattr(jnp, name)) for name in UNARY.split()},
    **{name: (2, getattr(operator, name)) for name in ("add", "sub", "mul", "truediv", "mod")},
    **{name: (2, getattr(jnp, name)) for name in ("maximum", "minimum", "fmod", "floor_divide")},
    "cube": (1, lambda a: a**3),
    "root": (1, lambda a: abs(a) ** 1.5),
    "power": (2, operator.pow),
    "sigmoid": (1, jax.nn.sigmoid),
    "finite": (1, lambda a: jnp.nan_to_num(a, nan=1, posinf=2, neginf=3)),
    "whole": (1, lambda a: (a.astype(jnp.int32) * 3 // 2 % 5).astype(float)),
    "masked": (2, lambda a, b: (a > 0) * b),
    "less": (2, number(operator.lt)),
    "differs": (2, number(operator.ne)),
    "where": (3, where(operator.le)),
    "unless": (3, where(lambda a, b: ~(a > b) | jnp.isnan(b))),
}


# Each operator's code, and what it means.
NL = {
    **{code: (2, f) for code, f in enumerate([np.add, np.subtract, np.multiply, np.divide])},
    4: (2, np.fmod),
    5: (2, np.float_power),
    6: (2, lambda a, b: np.maximum(a - b, 0)),
    "11 2": (2, np.minimum),
    "12 3": (3, lambda *parts: np.max(parts)),
    13: (1, np.floor),
    14: (1, np.ceil),
    15: (1, np.abs),
    16: (1, np.negative),
    20: (2, np.logical_or),
    21: (2, np.logical_and),
    22: (2, np.less),
    24: (2, np.equal),
    28: (2, np.greater_equal),
    34: (1, np.logical_not),
    35: (3, lambda a, b, c: b if a else c),
    37: (1, np.tanh),
    39: (1, np.sqrt),
    41: (1, np.sin),
    42: (1, np.log10),
    43: (1, np.log),
    44: (1, np.exp),
    47: (1, np.arctanh),
    50: (1, np.arcsinh),
    52: (1, np.arccosh),
    "54 3": (3, lambda a, b, c: a + b + c),
    55: (2, lambda a, b: np.trunc(a / b)),
    79: (1, lambda a: 1 / (1 + np.exp(-a))),
    80: (2, lambda a, b: -((-a) ** b) if a < 0 else a**b),
}


def trees(operators, constants):
    """A tree is a column's index, a constant, or an operator with its operands."""

    def applied(children):
        return st.sampled_from(list(operators)).flatmap(
            lambda name: st.tuples(st.just(name), *[children] * operators[name][0])
        )

    leaves = st.sampled_from([0, 1, 2] * 3 + constants)
    return applied(st.recursive(leaves, applied, max_leaves=4))


def value_of(tree, operators, x, constant):
    if not isinstance(tree, tuple):
        return x[tree] if isinstance(tree, int) else constant(tree)
    operands = [value_of(part, operators, x, constant) for part in tree[1:]]
    return constant(operators[tree[0]][1](*operands))


def prefix(tree):
    if isinstance(tree, tuple):
        return " ".join([f"o{tree[0]}", *map(prefix, tree[1:])])
    return f"v{tree}" if isinstance(tree, int) else f"n{tree!r}"


run = jax.jit(interpret)


def evaluate(graph, inputs, outputs, points):
    """Through a tape, padded to one size so that all examples share an executable."""
    tape = tape_of(graph, inputs, [], outputs, np.dtype(float), by_levels=False)
    words, numbers = (np.resize(part, (4096, part.shape[1])) for part in tape.code)
    words[:, OPCODE] = np.array([OPCODES[name] for name in tape.operations])[words[:, OPCODE]]
    memory = np.zeros((1024, LANES, 1))
    memory[: len(inputs), : len(points), 0] = points.T
    memory[len(inputs) :][: len(tape.constants)] = tape.constants[:, None, None]
    memory = run(Code(words, numbers), memory, np.uint32(0), np.uint32(len(tape.code.words)))
    return np.asarray(memory)[tape.outputs, : len(points), 0].T


def assert_follows(found, values, unsigned):
    """The graph drops the sign of a zero, so it need not follow where that decides the value."""
    is_plain = np.isclose(values, unsigned, equal_nan=True)
    assert_allclose(found[is_plain], values[is_plain], rtol=1e-9, atol=1e-12)


def check(structure, values, unsigned, slopes):
    """Hold the objective's graph to its values at POINTS and its gradients at GENERIC."""
    graph, x, fun = structure.graph, structure.x, structure.fun
    assert_follows(evaluate(graph, x, [fun], POINTS)[:, 0], values, unsigned)

    (gradient,) = Differentiator(graph, x).gradients([fun])
    found = evaluate(graph, x, [gradient.get(j, graph.zero) for j in range(3)], GENERIC)
    is_smooth = np.isfinite([slopes, found]).all(0) & np.isfinite(values[len(SPECIAL) :, None])
    assert_allclose(found[is_smooth], slopes[is_smooth], rtol=1e-6, atol=1e-7)

    # The limits are the value itself, so that the least rounding inward cuts the point off.
    limits = graph.inputs("limit", 2)
    lower, upper, miss = narrowed(graph, x, [(fun, tuple(limits))])
    points, values = (np.repeat(a[~np.isnan(values)], 2, 0) for a in (POINTS, values))
    reach = np.random.default_rng(1).choice([0, 0, 0.5, 9], (2, *points.shape))
    boxes = np.maximum(points - reach[0], LOWER), np.minimum(points + reach[1], UPPER)
    ends = np.minimum(values, 1e100), np.maximum(values, -1e100)
    inputs = [*graph.inputs("lower", 3), *graph.inputs("upper", 3), *limits]
    found = evaluate(graph, inputs, [*lower, *upper, miss], np.column_stack([*boxes, *ends]))
    assert not np.any(found[:, 6] > 0)
    assert np.all((found[:, :3] <= points) & (points <= found[:, 3:6]))


@settings(max_examples=60)
@given(trees(JNP, [0.0, 1.0, -2.0, 0.5, 0.125, math.inf]))
def test_the_graph_follows_a_program(tree):
    def objective(x, convert=jnp.asarray):
        return jnp.broadcast_to(value_of(tree, JNP, x, convert), x.shape[1:])

    structure = structure_of(flatten(jm.Problem(objective, jm.Real(LOWER, UPPER))))
    if structure.arrays:
        assert "masked" in repr(tree) or "whole" in repr(tree)
        return
    # Operation by operation and always at one shape, so that JAX compiles each only once.
    x = jnp.asarray(np.vstack([POINTS, *[GENERIC] * 3]).T)
    moves = np.vstack([0 * POINTS, np.repeat(np.eye(3), len(GENERIC), 0)]).T
    values, slopes = map(np.asarray, jax.jvp(objective, [x], [moves]))
    unsigned, count = objective(x, lambda a: jnp.asarray(np.asarray(a) + 0.0)), len(POINTS)
    check(structure, values[:count], unsigned[:count], slopes[count:].reshape(3, -1).T)


@settings(max_examples=100)
@given(tree=trees(NL, [0.0, 1.0, -2.0, 0.1, 3.0, 49.0]))
@example(tree=(3, 0, (55, 0, 2)))  # a quotient is zero where its denominator is infinite
@example(tree=(3, (0, (47, 1), 0.1), (1, 0, (43, 2))))  # and does not show its sign
@example(tree=(2, (0, 1, 1.0), (43, 0.0)))  # -inf times a sum
def test_the_graph_follows_a_nl_file(tree, tmp_path):
    header = "g3 1 1 0|3 0 1|0 1|0 0|0 3 0|0 0|0 0|0 0|0 0|0 0 0|O0 0|".replace("|", "\n")
    bounds = "".join(f"\n0 {low} {high}" for low, high in zip(LOWER, UPPER, strict=True))
    (tmp_path / "tree.nl").write_text(header + prefix(tree).replace(" ", "\n") + "\nb" + bounds)
    problem = jm.read_nl(tmp_path / "tree.nl")

    def at(points, convert=np.float64):
        return np.array([value_of(tree, NL, x, convert) for x in points])

    def differences(step):
        moves = step * np.eye(3)
        return np.array([at(x + moves) - at(x - moves) for x in GENERIC]) / (2 * step)

    with np.errstate(all="ignore"):
        values, unsigned = at(POINTS), at(POINTS, lambda a: np.float64(a) + 0.0)
        slopes = differences(1e-5)
        is_accurate = np.isclose(slopes, differences(3e-5), 1e-7, 1e-9)
        is_accurate &= abs(at(GENERIC))[:, None] < 1e3
    found = np.array([problem.evaluate(x).fun for x in POINTS])
    assert_follows(found, values, unsigned)
    check(structure_of(flatten(problem)), found, unsigned, np.where(is_accurate, slopes, np.nan))


@settings(max_examples=50)
@given(st.floats(-1e6, 1e6) | st.integers(-9999, 9999).map(lambda k: k / 1000), st.integers(-3, 6))
def test_rounding_to_places_is_that_of_the_exact_value(tmp_path, x, places):
    text = f"g3 1 1 0|1 0 1|0 1|0 0|0 1 0|0 0|0 0|0 0|0 0|0 0 0|O0 0|o57|v0|n{places}|b|3"
    (tmp_path / "round.nl").write_text(text.replace("|", "\n"))
    assert jm.read_nl(tmp_path / "round.nl").evaluate([x]).fun == round(x, places)
