import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxminlp as jm
from jaxminlp import _scipy_form
from tests.driver.toys import Script, Walk, found


def distance(x, centre, power):
    return (abs(x - centre) ** power).sum()


def test_a_script_for_differential_evolution_gives_the_same_answer():
    call = {
        "bounds": Bounds([0, 0, -2], [5, 5, 2]),
        "args": (np.array([3.6, 2.7, 1.5]), 2),
        "integrality": [True, True, False],
        "constraints": (
            LinearConstraint(sparse.csr_array([[1, 1, 0], [1, -1, 0]]), [5, -1], [5, 3]),
            NonlinearConstraint(lambda x: [x[2] ** 2, x[0] * x[1]], [0.25, 0], [1, np.inf]),
        ),
        "rng": 1,
    }
    ours = jm.minimize(distance, **call, method=Walk(), max_evaluations=10_000)
    theirs = optimize.differential_evolution(distance, **call, polish=False, tol=1e-6, popsize=8)
    assert isinstance(ours, optimize.OptimizeResult) and ours.success and ours.maxcv <= 1e-6
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-4) == 1.1
    np.testing.assert_array_equal(ours.x[:2], theirs.x[:2])
    assert [part.shape for part in ours.constr] == [(2,), (2,)]
    assert ours.nfev == ours.details.evaluations


@pytest.mark.quick
@pytest.mark.parametrize("dense_entries", [0, 100])
def test_every_kind_of_constraint_measures_its_violation(monkeypatch, dense_entries):
    monkeypatch.setattr(_scipy_form, "_DENSE_ENTRIES", dense_entries)
    kinds = [
        LinearConstraint(sparse.coo_matrix([[2, 0], [0, 0], [1, 1]]), -1, 1),
        LinearConstraint([1, -1], 4, 4),
        NonlinearConstraint(jnp.prod, 7, np.inf),
        Bounds([0, 2.5], [1, 9]),
    ]
    result = jm.minimize(
        jnp.sum, [(None, 9), (0, None)], constraints=kinds * 3, x0=[3, 2], method=Script()
    )
    assert [part.tolist() for part in result.constr] == [[5, 0, 4], [3], [1], [2, 0.5]] * 3
    assert (result.success, result.status, result.maxcv) == (False, 1, 5)


def test_each_form_of_callback_can_stop_the_run():
    def new_form(intermediate_result):
        seen.append(intermediate_result.fun)
        raise StopIteration

    def old_form(xk, convergence):
        return seen.append(xk[0]) or True

    seen = []
    for callback in (new_form, old_form, lambda xk: old_form(xk, None)):
        script = Script(found(2, 0.25), found(4, 0))
        assert jm.minimize(jnp.sum, [(0, 1)], callback=callback, method=script).fun == 0.25
    assert seen == [0.25] * 3


def test_numpy_code_goes_in_a_black_box():
    box = jm.black_box(lambda x, shift: optimize.rosen(np.asarray(x) - shift))
    result = jm.minimize(box, [(-3, 3)] * 2, args=(1,), integrality=[1, 0], max_evaluations=300)
    assert result.x == pytest.approx([2, 2], abs=1e-3) and result.nfev == 300


def test_it_works_without_scipy(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.optimize", None)
    result = jm.minimize(jnp.sum, [(1, 3)], method=Script(), seed=np.random.default_rng(0))
    assert result.fun == result["fun"] == 2 and not hasattr(result, "population")


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"popsize": 5, "maxiter": 9, "strategy": "best1bin"}, r"popsize, maxiter \(.*strategy"),
        ({"seed": 1, "rng": 1}, "rng and seed"),
        ({"bounds": [0, 1]}, "bounds"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, r"x\[0\] hold no integer"),
        ({"integrality": [True, False]}, "integrality"),
        ({"constraints": {"type": "ineq"}}, r"constraints\[0\] is a dict"),
        ({"constraints": LinearConstraint([[1, 2]], 0, 1)}, r"constraints\[0\] has a matrix"),
        ({"constraints": Bounds(0, 1, keep_feasible=True)}, "keep_feasible"),
    ],
)
def test_what_has_no_meaning_is_named(options, culprit):
    with pytest.raises((TypeError, ValueError), match=culprit):
        jm.minimize(jnp.sum, **{"bounds": [(0, 1)]} | options)
