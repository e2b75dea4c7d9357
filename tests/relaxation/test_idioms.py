"""What users write gets a bound that reaches the optimum, and that does not pass it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxminlp as jm
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation.convexity import curved_sides
from jaxminlp._relaxation.model import LiftedModel
from jaxminlp._tree.spatial.tree import SpatialTree

pytestmark = pytest.mark.usefixtures("float64")
FREE, UNIT, DIGIT = jm.Real(-np.inf, np.inf), jm.Real(0, 1), jm.Integer(0, 9)
PLANE = jm.Real(-np.inf, np.inf, shape=2)


def assert_proves(problem, least, tolerance=None):
    """A cutoff just below the optimum must be reached, and one just above it must not."""
    flat = flatten(problem, tolerance)
    with np.errstate(all="ignore"):
        model = LiftedModel(structure_of(flat), flat, flat.natural_bounds)
        for cutoff in (least - 1e-3, least + 1e-3):
            tree, found = SpatialTree(model, model.rows_for_proof(), cutoff), np.inf
            for _ in range(60 if cutoff < least else 20):
                for x in tree.step(cutoff).points[:1]:
                    score = flat.score(flat.project(x))
                    found = min(found, float(score.fun) if score.feasible else np.inf)
            assert min(tree.bound, found) <= least + 1e-6
            assert cutoff > least or tree.bound >= cutoff


def root_times_itself(x):
    return -jnp.sqrt(x * jnp.log(x)) * x * jnp.log(x)


CASES = {
    "a quotient by its switch": (lambda b: jnp.where(b, 2 / b, 1) + b, jm.Binary(), 1),
    "a rounded pole": (lambda b: jnp.exp(jnp.floor(-2 / b)), jm.Binary(), 0),
    "a repeated factor": (root_times_itself, jm.Real(1, np.e), -(np.e**1.5)),
    "a tiny margin": (lambda n: 1.0 * (n - 3 >= 1e-20) - n / 9, jm.Integer(3, 5), -1 / 3),
    "infinity outside": (lambda x: jnp.where(x >= 0.5, x * x, jnp.inf), UNIT, 0.25),
    "NaN outside": (lambda x: jnp.where(x >= 0.5, x * x, jnp.nan), UNIT, 0.25),
    "entropy": (lambda x: -special.entr(x), UNIT, -1 / np.e),
    "whole quotients": (lambda n: 2 * (n // 3) - 0.7 * n, jm.Integer(0, 10**4), -334.6),
    "a floor at its bound": (jnp.floor, jm.Real(1, 4), 1),
    "arcsine": (lambda x: jnp.arcsin(x) - 2 * x, UNIT, np.pi / 3 - np.sqrt(3)),
    "an open polynomial": (lambda x: x**4 - 4 * x**3, FREE, -27),
    "two open variables": (lambda x: jnp.sum(x**4) - 4 * x[0] * x[1], PLANE, -2),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bound_meets_the_optimum(name):
    objective, variables, least = CASES[name]
    assert_proves(jm.Problem(objective, variables), least)


def test_a_loose_tolerance_takes_the_objective_off_its_grid():
    problem = jm.Problem(lambda v: v[0], (FREE, DIGIT), equalities=lambda v: v[0] - v[1])
    assert_proves(problem, -0.01, tolerance=0.01)


def simulation(step, length):
    def objective(x):
        states = jax.lax.scan(lambda s, u: (step(s, u),) * 2, x[0], x[1:])[1]
        return x[0] * states[-1] + states @ states

    return flatten(jm.Problem(objective, jm.Real(0, 1, shape=length)))


def test_a_long_simulation_does_not_exhaust_the_stack():
    flat = simulation(lambda s, u: jnp.tanh(s + 1), 400)
    with np.errstate(all="ignore"):
        assert not curved_sides(structure_of(flat), flat)[1]


def test_running_totals_give_rows_of_bounded_length():
    flat = simulation(lambda s, u: 0.99 * s + u, 300)
    with np.errstate(all="ignore"):
        model = LiftedModel(structure_of(flat), flat, flat.natural_bounds)
    assert np.diff(model.rows.matrix.indptr).max() < 150
