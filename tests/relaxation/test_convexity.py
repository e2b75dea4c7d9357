"""What the rules call convex is so, and they know the usual forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings

import jaxminlp as jm
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation.convexity import curved_sides
from tests.expr.test_random_programs import JNP, LOWER, UPPER, trees, value_of

pytestmark = pytest.mark.usefixtures("float64")
A = np.random.default_rng(0).normal(size=(5, 3))


def is_convex(objective, lower=0.1, upper=4.0):
    flat = flatten(jm.Problem(objective, jm.Real(lower, upper, shape=3)))
    with np.errstate(all="ignore"):
        return curved_sides(structure_of(flat), flat)[1]


CONVEX = {
    "composition": lambda x: jnp.exp(x[0] ** 2 - jnp.sqrt(x[1])) + 1 / jnp.log(2 + x[2]),
    "form": lambda x: (x - 1) @ (A.T @ A) @ (x - 1),
    "singular form": lambda x: x @ np.outer(A[0], A[0]) @ x,
    "product of sums": lambda x: (A @ x + 1) @ np.diag(np.arange(1, 6.0)) @ (A @ x + 2),
    "square less a smaller one": lambda x: (x[0] + x[1]) ** 2 - x[0] * x[1],
    "norm": lambda x: jnp.linalg.norm(A @ x - 1),
    "norm of a form": lambda x: jnp.sqrt(1 + x @ (A.T @ A) @ x),
    "3-norm": lambda x: jnp.sum(abs(x - 1) ** 3) ** (1 / 3),
    "largest": lambda x: jnp.max((A @ x) ** 2) + jnp.sum(abs(x - 2)),
    "log of a sum": lambda x: jnp.log(jnp.sum(jnp.exp(A @ x))),
    "entropy": lambda x: jnp.sum(x * jnp.log(x)),
    "square over linear": lambda x: (x[0] - x[1]) ** 2 / x[2],
    "geometric mean": lambda x: -(x[0] ** 0.3) * x[1] ** 0.7,
    "posynomial term": lambda x: jnp.exp(x[0]) / (x[1] * x[2] ** 0.4),
    "saturation": lambda x: -x[0] / (1 + x[0]),
    "perspective": lambda x: -(x[1] + 1e-3) * jnp.log(1 + x[0] / (x[1] + 1e-3)),
    "relative entropy": lambda x: x[1] * jnp.exp(x[0] / x[1]),
}
OTHERS = {
    "bilinear": lambda x: x[0] * x[1],
    "indefinite": lambda x: x[0] ** 2 + x[1] ** 2 - 2.001 * x[0] * x[1],
    "square of a square": lambda x: (x[0] ** 2 - 1) ** 2,
    "root of a norm": lambda x: jnp.sum(x**2) ** 0.4,
    "ratio": lambda x: x[0] / x[1],
    "too high a mean": lambda x: -(x[0] ** 0.4) * x[1] ** 0.7,
    "not a perspective": lambda x: x[1] * jnp.exp(x[0] / x[2]),
    "smallest": lambda x: jnp.min(x**2),
    "step": lambda x: jnp.where(x[0] > 1, x[0], 0),
}


@pytest.mark.parametrize("name", [*CONVEX, *OTHERS])
def test_the_usual_forms(name):
    assert is_convex((CONVEX | OTHERS)[name]) == (name in CONVEX)


SMOOTH = "abs sqrt exp log negative square reciprocal add sub mul truediv maximum cube root tanh"


@settings(max_examples=150)
@given(trees({name: JNP[name] for name in SMOOTH.split()}, [0.5, -1.5, 2.0]))
def test_what_is_called_convex_lies_below_its_chords(tree):
    def objective(x):
        return value_of(tree, JNP, x, jnp.asarray) + 0.0 * x[0]

    assume(is_convex(objective, LOWER, UPPER))
    a, b = np.random.default_rng(0).uniform(LOWER, UPPER, (2, 300, 3))
    left, right, middle = np.split(np.array(jax.vmap(objective)(np.vstack([a, b, (a + b) / 2]))), 3)
    with np.errstate(all="ignore"):
        assert not np.any(middle > (left + right) / 2 + 1e-9 * (1 + abs(left) + abs(right)))
