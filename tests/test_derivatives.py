"""Multipliers and derivatives at given points, so that no test here pays for a search."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import jaxminlp as jm
from jaxminlp._methods.solution import solution_at
from jaxminlp._model.problem import flatten
from jaxminlp._nlp.multipliers import estimate
from tests.compiling import jit

NAN = np.nan


def at(problem, x):
    """The solution that a search would give if it ended at ``x``."""
    flat = flatten(problem)
    return solution_at(flat, jnp.asarray(x, flat.dtype), 0.0)


def derivatives(build, mode=jax.jacrev):
    """A compiled map from (p, x) to the Jacobian of [fun, *x] in p, and the solution."""

    def answer(p, x, *more):
        solution = at(build(p, *more), x)
        return jnp.hstack([solution.fun, *jax.tree.leaves(solution.x)]), solution

    return jit(mode(answer, has_aux=True))


def cost(x, p):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + p[0] * x[2] + (x[4] - x[1] * x[5]) ** 2


def product(x):
    return x[0] * x[1] * x[2] * x[3]


def sphere(x, p):
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 - p[2]


def hs71(p):
    """Hock and Schittkowski's problem 71, with a free variable and an integer added.

    The inputs are a cost, a row's limit, a closed-over value and a bound.
    """
    problem = jm.Problem(
        lambda v, q: -cost([*v[0], v[1], v[2]], q),
        [jm.Real(0, 5, shape=4), jm.Real(), jm.Integer(0, 3)],
        inequalities=lambda v, q: [jm.between(q[1], product(v[0]), 99), v[1] - 50],
        equalities=lambda v, q: sphere(v[0], p),
        params=p[:2],
        sense="max",
    )
    return problem.with_bounds([p[3], None, None])


@pytest.fixture(scope="module")
def ipopt():
    x, p = casadi.SX.sym("x", 6), casadi.SX.sym("p", 4)
    model = {"x": x, "p": p, "f": cost(x, p), "g": casadi.vertcat(product(x), sphere(x, p))}
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-13, "bound_relax_factor": 0}
    solver = casadi.nlpsol("hs71", "ipopt", model, {"ipopt": quiet, "print_time": False})

    def solve(p):
        bounds = {"lbx": [p[3]] * 4 + [-np.inf, 2], "ubx": [5] * 4 + [np.inf, 2]}
        found = solver(x0=[1, 5, 5, 1, 0, 2], p=p, lbg=[p[1], 0], ubg=[99, 0], **bounds)
        return {name: value.full().ravel() for name, value in found.items()}

    return solve


P = np.array([1.0, 25.0, 40.0, 1.0])


@pytest.mark.parametrize(
    ("mode", "x64", "error"),
    [(jax.jacfwd, True, 1e-6), (jax.jacrev, False, 1e-4)],
)
def test_agrees_with_ipopt_and_its_finite_differences(ipopt, mode, x64, error):
    def answer(p):
        return np.append(-ipopt(p)["f"], ipopt(p)["x"])

    expected = np.transpose([(answer(P + h) - answer(P - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    exact = ipopt(P)
    # A search without derivatives stops short: off the active bound, and along the equality.
    along = (ipopt(P + np.array([0, 1, 0, 1]) * 1e-4)["x"] - exact["x"]) + 3e-4 * np.eye(6)[4]
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        differentiate = derivatives(hs71, mode)
        for x in (exact["x"], exact["x"] + along):
            jacobian, solution = differentiate(P, x)
            assert solution.differentiable
            assert_allclose(jacobian, expected, atol=10 * error)
            assert_array_equal(jacobian[-1], 0)
            (ranged, idle), equal, bounds = solution.multipliers
            assert_allclose([ranged, equal], -exact["lam_g"], atol=error)
            assert_allclose(bounds[0], -exact["lam_x"][:4], atol=error)
            assert idle == bounds[1] == bounds[2] == 0


def test_the_estimate_that_solve_reports_agrees_with_ipopt(ipopt, float64):
    exact = ipopt(P)
    on_rows, on_bounds = jit(estimate)(flatten(hs71(P)), exact["x"])
    assert_allclose(on_rows, [exact["lam_g"][0], 0, exact["lam_g"][1]], atol=1e-7)
    assert_allclose(on_bounds[:5], exact["lam_x"][:5], atol=1e-7)


CONE = jm.Problem(
    lambda x, p: p["gradient"] @ x,
    jm.Real(shape=4),
    inequalities=lambda x, p: p["normals"] @ x - p["slack"],
    params={"gradient": np.zeros(4), "normals": np.zeros((9, 4)), "slack": np.zeros(9)},
)


@jit
def on_cone(params):
    return estimate(flatten(CONE.with_params(params)), jnp.zeros(4))[0]


@given(st.integers(0, 10**6))
def test_signs_hold_at_a_degenerate_badly_scaled_vertex(float64, seed):
    rng = np.random.default_rng(seed)
    for _ in range(10):
        normals, gradient = rng.integers(-2, 3, (9, 4)).astype(float), rng.normal(size=4)
        scaled = normals * 10.0 ** rng.integers(-8, 9, (9, 1))
        found = on_cone({"gradient": gradient, "normals": scaled, "slack": np.zeros(9)})
        assert np.all(found >= 0)
        least = nnls(normals.T, -gradient)[1]
        assert np.linalg.norm(gradient + found @ scaled) == pytest.approx(least, abs=1e-4)


def test_the_nearer_of_two_parallel_rows_takes_the_whole_multiplier(float64):
    params = {"gradient": -np.eye(4)[0], "normals": np.eye(4)[[0] * 9], "slack": np.ones(9)}
    params["slack"][:2] = 4e-4, 1e-5
    assert_allclose(on_cone(params), np.eye(9)[1], atol=1e-12)


# p holds a target, a curvature and a ceiling.
CORNER = jm.Problem(
    lambda x, p: p[1] * (x[0] - p[0]) ** 2 + (x[1] - 1) ** 2,
    jm.Real(0, 2, shape=2),
    inequalities=lambda x, p: x[0] - p[2],
    params=np.zeros(3),
)
on_corner = derivatives(CORNER.with_params)
UNDEFINED = np.full((3, 3), NAN)
CASES = {
    "free": ([0.5, 1, 3], [0.5, 1], [[0, 0, 0], [1, 0, 0], [0, 0, 0]]),
    "free beside a bound": ([1e-5, 1, 3], [0, 1], [[0, 0, 0], [1, 0, 0], [0, 0, 0]]),
    "on a row": ([2, 1, 1], [1, 1], [[2, 1, -2], [0, 0, 1], [0, 0, 0]]),
    "badly scaled": ([2, 1e7, 1], [1, 1], [[2e7, 1, -2e7], [0, 0, 1], [0, 0, 0]]),
    "weakly active": ([0, 1, 3], [0, 1], [[0, 0, 0], [NAN] * 3, [NAN] * 3]),
    "row meets bound": ([3, 1, 2], [2, 1], [[2, 1, NAN], [0, 0, NAN], [0, 0, NAN]]),
    "not stationary": ([0.5, 1, 3], [0.52, 1], UNDEFINED),
    "on the wrong bound": ([0.5, 1, 3], [0, 1], UNDEFINED),
    "flat": ([0.5, 0, 3], [0.5, 1], UNDEFINED),
    "saddle": ([0.5, -1, 3], [0.5, 1], UNDEFINED),
    "infeasible": ([0.5, 1, -1], [0, 1], UNDEFINED),
    "NaN": ([NAN, 1, 3], [0.5, 1], UNDEFINED),
}


@pytest.mark.quick
@pytest.mark.parametrize("case", CASES)
def test_a_derivative_is_right_or_nan(float64, case):
    p, x, expected = (np.array(part, float) for part in CASES[case])
    jacobian, solution = on_corner(p, x)
    assert_allclose(jacobian, expected, rtol=1e-9, atol=1e-8)
    assert solution.differentiable == np.isfinite(expected).all()


def test_a_bad_scenario_stays_out_of_the_others_derivatives(float64):
    targets, points = np.array([2.0, NAN, 0.5]), np.array([[1.0, 1], [1, 1], [0.7, 1]])

    def first(ceiling):
        def one(target, x):
            return at(CORNER.with_params(jnp.array([target, 1, ceiling])), x).x[0]

        return jax.vmap(one)(targets, points)

    assert_allclose(jit(jax.jacrev(first))(1.0), [1, NAN, NAN])


def test_second_derivatives_are_right_for_fun_and_nan_for_x(float64):
    def slopes(p):
        def solution(p):
            return at(CORNER.with_params(p), [1, 1])

        return jax.grad(lambda p: solution(p).fun)(p), jax.grad(lambda p: solution(p).x[0])(p)

    of_fun, of_x = jit(jax.jacfwd(slopes))(np.array([2.0, 1, 1]))
    assert_allclose(of_fun, [[2, 2, -2], [2, 0, -2], [-2, -2, 2]], atol=1e-9)
    assert np.isnan(of_x).all()


def test_a_unit_that_is_switched_off_does_no_harm(float64):
    """Its big-M row meets its bound, and the slopes of its costs are infinite."""
    problem = jm.Problem(
        lambda v, p: p[0] * (v[0] ** 0.6 + jnp.sqrt(v[3])) + v[1] + p[1] * v[2] ** 2,
        [jm.Real(0, 9), jm.Real(0, 9), jm.Real(0, 9), jm.Binary()],
        inequalities=lambda v, p: [v[0] - p[2] * v[3], v[1] - p[2] * v[3]],
        equalities=lambda v, p: v[0] + v[1] + v[2] - p[3],
        params=np.zeros(4),
    )
    jacobian, solution = derivatives(problem.with_params)(np.array([2.0, 3, 9, 1]), [0.0, 0, 1, 0])
    assert solution.differentiable
    expected = [[0, 1, 0, 6], [0] * 4, [0] * 4, [0, 0, 0, 1], [0] * 4]
    assert_allclose(jacobian, expected, atol=1e-9)
    assert_allclose(solution.multipliers.inequalities, [0, 5], atol=1e-9)
    assert solution.multipliers.equalities == pytest.approx(-6)
    assert solution.multipliers.bounds[0] == -np.inf


def test_a_full_knapsack_has_no_derivative_in_its_capacity():
    problem = jm.Problem(
        lambda y, p: -p[:2] @ y,
        jm.Integer(0, 5, shape=2),
        inequalities=lambda y, p: 2 * y[0] + 3 * y[1] - p[2],
        params=np.zeros(3),
    )
    differentiate = derivatives(problem.with_params, jax.jacfwd)
    for capacity, slope in ((7.5, 0), (7.0, NAN)):
        jacobian, solution = differentiate(np.array([2, 3.1, capacity]), [2.0, 1.0])
        assert_array_equal(jacobian, [[-2, -1, slope], [0, 0, 0], [0, 0, 0]])
        assert solution.differentiable == (slope == 0)


def square_by_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]


@jax.custom_vjp
def square_in_reverse(x):
    return x * x


square_in_reverse.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))


def square_on_host(x):
    return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize(
    ("square", "mode", "expected"),
    [
        (square_by_loop, jax.jacfwd, [-1, 0.5]),
        (square_in_reverse, jax.jacrev, [-1, 0.5]),
        (square_on_host, jax.jacrev, [NAN, NAN]),
    ],
)
def test_models_that_lack_a_mode_of_differentiation(square, mode, expected):
    problem = jm.Problem(lambda x, p: square(x) - p * x, jm.Real(), params=0.0)
    jacobian, solution = derivatives(problem.with_params, mode)(2.0, [1.0])
    assert solution.fun == -1
    assert_allclose(jacobian, expected, rtol=1e-6)


def kinked_rows(x, p):
    """Each row has another kind of kink, and p["on"] picks one."""
    (a, b), on = p["values"], p["on"]
    rows = [
        jnp.max(jnp.array([x[0] - a, x[0] - 1])),
        jnp.maximum(x[0] - a, x[1] - 1),
        jnp.maximum(x[0] - a, x[1] - 2.5),
        jnp.where(b >= 1, x[0] - a, 2 * x[0]),
    ]
    limit = jm.between(None, jnp.where(on[-1], x[0], -9), jnp.minimum(a, 1))
    return [jnp.where(on[:-1], jnp.array(rows), -9), limit]


KINKED = jm.Problem(
    lambda x, p: jnp.sum((x - 2) ** 2),
    jm.Real(0, 3, shape=2),
    inequalities=kinked_rows,
    params={"values": np.ones(2), "on": np.ones(5, bool)},
)
on_kink = derivatives(lambda p, on: KINKED.with_params({"values": p, "on": on}))
KINKS = {
    "in a param": ([1, 2], [NAN, 0]),
    "in the variables": ([1, 1], [NAN, NAN]),
    "elsewhere": ([1, 2], [1, 0]),
    "a switch": ([1, 2], [1, 0]),
    "in a limit": ([1, 2], [NAN, 0]),
}


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("kink", KINKS)
def test_a_kink_gives_nan_and_never_the_average_of_its_sides(kink, x64):
    (x, slopes), on = KINKS[kink], np.array(list(KINKS)) == kink
    with jax.enable_x64(x64):
        jacobian, solution = on_kink(np.ones(2), np.array(x, float), on)
    assert_allclose(jacobian[1], slopes, atol=1e-4)
    assert solution.differentiable == np.isfinite(slopes).all()
