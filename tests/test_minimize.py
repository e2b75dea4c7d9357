import functools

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
        "rng": np.random.default_rng(1),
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
        return seen.append(xk[0] + convergence) or True

    seen = []
    others = [lambda *given: old_form(*given), lambda x, *, convergence: old_form(x, convergence)]
    for callback in (new_form, old_form, lambda xk: old_form(xk, 0), *others):
        script = Script(found(2, 0.25), found(4, 0))
        assert jm.minimize(jnp.sum, [(0, 1)], callback=callback, method=script).fun == 0.25
    assert seen == [0.25] * 5


def test_numpy_code_goes_in_a_black_box():
    box = jm.black_box(lambda x, shift: optimize.rosen(np.asarray(x) - shift))
    result = jm.minimize(box, [(-3, 3)] * 2, args=(1,), integrality=[1, 0], max_evaluations=300)
    assert result.x == pytest.approx([2, 2], abs=1e-3) and result.nfev == 300


def test_a_dict_constraint_gives_the_answer_of_slsqp():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    call = {
        "bounds": [(-2, 2)] * 2,
        "constraints": [{"type": "ineq", "fun": lambda x: x[1] - x[0] - 0.25}],
    }
    ours = jm.minimize(rosenbrock, **call)
    theirs = optimize.minimize(rosenbrock, [1.2, 1.5], method="SLSQP", tol=1e-12, **call)
    assert ours.success and ours.x == pytest.approx(theirs.x, abs=1e-4)


def test_dicts_take_both_types_and_their_own_args():
    dicts = (
        {"type": "eq", "fun": lambda x, a, b: [x[0] - a, x[1] - b], "args": (1, 5)},
        {"type": "INEQ", "fun": lambda x, a: x - a, "args": np.array([2.5]), "jac": None},
    )
    result = jm.minimize(jnp.sum, [(0, 9)] * 2, constraints=dicts, x0=[3, 2], method=Script())
    assert [part.tolist() for part in result.constr] == [[2, 3], [0, 0.5]]


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x, a, b: a * x[0] + b, (2, 3)),
        (lambda x, a, b: a * x[0] + b, np.array([2, 3])),
        (lambda x, *both: both[0] * x[0] + both[1], np.array([2, 3])),
        (lambda x, both: both[0] * x[0] + both[1], np.array([2, 3])),
        (lambda x, a: a * x[0] + 3, 2),
    ],
)
def test_args_go_by_position_or_by_name(fun, args):
    assert jm.minimize(fun, [(1, 1)], args, max_evaluations=0).fun == 5
    assert jm.minimize(func=fun, bounds=[(1, 1)], args=args, max_evaluations=0).fun == 5


def ackley(x):
    radius = np.sqrt((x[0] ** 2 + x[1] ** 2) / 2)
    waves = (np.cos(2 * np.pi * x[0]) + np.cos(2 * np.pi * x[1])) / 2
    return 20 + np.e - 20 * np.exp(-0.2 * radius) - np.exp(waves)


def test_numpy_code_is_a_black_box_and_the_message_names_its_line():
    result = jm.minimize(
        optimize.rosen,
        Bounds([0, 0], [2, 2]),
        constraints=LinearConstraint([[1, 1]], -np.inf, 1.9),
        updating="deferred",
        workers=2,
        max_evaluations=300,
    )
    assert result.fun == pytest.approx(0.00113519, abs=1e-7)
    result = jm.minimize(
        jnp.sum, [(0, 1)] * 2, constraints={"type": "ineq", "fun": ackley}, target=9
    )
    assert "cannot trace constraints[0] at" in result.message and "`radius = np" in result.message


def test_a_mistake_or_a_compiled_method_gets_the_error_of_tracing():
    with pytest.raises(ValueError, match=r"cannot trace the objective.*KeyError"):
        jm.minimize(lambda x: {}["cost"], [(0, 1)])
    with pytest.raises(TypeError, match="Write jnp in place of np"):
        jm.minimize(ackley, [(0, 1)] * 2, method=Script())


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_vectorized_function_gets_its_points_as_columns(xp):
    result = jm.minimize(
        lambda x: xp.square(x[0, :] - x[1, :]),
        [(0, 9)] * 2,
        constraints=NonlinearConstraint(lambda x: xp.sqrt(x[::-1, :]), 2, 3),
        vectorized=True,
        x0=[1, 4],
        max_evaluations=1,
    )
    assert (result.fun, result.constr[0].tolist()) == (9, [0, 1])


def test_a_polish_of_ones_own_counts_only_if_it_is_better_and_feasible():
    call = {"x0": [1, 0.3], "integrality": [1, 0], "max_evaluations": 1}
    slsqp = functools.partial(optimize.minimize, method="SLSQP")
    result = jm.minimize(ackley, [(-5, 5)] * 2, polish=slsqp, **call)
    assert result.x == pytest.approx([1, 0], abs=1e-3) and result.nfev > 2
    call["constraints"] = Bounds([1, 0.2], [1, 1])
    careless = lambda *_, **__: optimize.OptimizeResult(x=np.array([1.0, 0]))  # noqa: E731
    assert jm.minimize(ackley, [(-5, 5)] * 2, polish=careless, **call).x.tolist() == [1, 0.3]


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"popsize": 5, "maxiter": 9, "strategy": "best1bin"}, r"popsize, maxiter \(.*strategy"),
        ({"seed": 1, "rng": 1}, "rng and seed"),
        ({"bounds": [0, 1]}, "bounds"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, r"x\[0\] hold no integer"),
        ({"integrality": [True, False]}, "integrality"),
        ({"constraints": {"type": "ineq"}}, r'constraints\[0\] needs .* "fun"'),
        ({"constraints": [{"type": ">=", "fun": abs}]}, r'constraints\[0\] needs "type"'),
        ({"constraints": [abs]}, r"constraints\[0\] is a builtin"),
        ({"constraints": {"type": "eq", "fun": lambda x: [0, np.exp(x[0]) < 2]}}, "a comparison"),
        ({"func": jnp.sum}, "func and fun"),
        ({"workers": 0}, "workers"),
        ({"updating": "never"}, "updating"),
        ({"constraints": LinearConstraint([[1, 2]], 0, 1)}, r"constraints\[0\] has a matrix"),
        ({"constraints": Bounds(0, 1, keep_feasible=True)}, "keep_feasible"),
    ],
)
def test_what_has_no_meaning_is_named(options, culprit):
    with pytest.raises((TypeError, ValueError), match=culprit):
        jm.minimize(jnp.sum, **{"bounds": [(0, 1)]} | options)
