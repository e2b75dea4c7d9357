import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
from bench import hock_schittkowski
from jaxminlp import lagrangian
from jaxminlp.lagrangian import NemaUpdate, Penalties
from tests.compiling import jit


def cost(v, p):
    return (v["x"][0] - p) ** 2 + (v["x"][1] - 2) ** 2 + v["x"][2] + (v["k"] - 1.5) ** 2


def build(sign):
    """Its optimum is x = (1/2, 1/2, 1) for p > -1: the sum is capped, the two are equal."""
    return jm.Problem(
        lambda v, p: sign * cost(v, p),
        {"x": jm.Real(np.array([-5, -np.inf, 1]), 5), "k": jm.Discrete([0.5, 1, 4])},
        inequalities=lambda v, p: {
            "band": jm.between(-3, v["x"][0] * v["x"][2], 3),
            "cap": v["x"][0] + v["x"][1] - 1,
        },
        equalities=lambda v, p: v["x"][0] - v["x"][1],
        params=1.0,
        sense="min" if sign > 0 else "max",
    )


PROBLEMS = {1: build(1), -1: build(-1)}
PROBLEM = PROBLEMS[1]
OPTIMUM = {"x": np.array([0.5, 0.5, 1]), "k": 1.0}
START = {"x": np.array([2.0, -1.0, 9.0]), "k": 1.1}


def multipliers(sign=1, band=0.0, cap=2.0, equal=-1.0, bound=-1.0):
    """Those of the optimum, unless told otherwise."""
    bounds = None if bound is None else {"x": np.array([0, 0, sign * bound]), "k": 0.0}
    return jm.Multipliers({"band": sign * band, "cap": sign * cap}, sign * equal, bounds)


@pytest.mark.quick
@given(st.integers(0, 10**6), st.sampled_from([1, -1]))
def test_parts_match_the_equations_of_the_paper(seed, sign):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-3, 3, 3)
    point, problem = {"x": x, "k": 4.0}, PROBLEMS[sign]
    band, cap, equal = rng.normal(), abs(rng.normal()), rng.normal()
    r = rng.uniform(0.1, 5, 3)
    penalties = Penalties({"band": r[0], "cap": r[1]}, r[2])
    before = multipliers(sign, band, cap, equal)

    product, g, h = x[0] * x[2], x[0] + x[1] - 1, x[0] - x[1]
    two_sided = product - np.clip(product + band / (2 * r[0]), -3, 3)
    beta = np.array([two_sided, max(g, -cap / (2 * r[1])), h])  # eq. 3
    lam = np.array([band, cap, equal])
    phi = cost(point, 1.0) + beta @ (lam + r * beta)  # eq. 2
    violated = np.array([abs(product) - 3, g, abs(h)]) > 1e-4

    assert lagrangian.value(problem, point, before, penalties) == pytest.approx(sign * phi)
    after = lagrangian.update_multipliers(problem, point, before, penalties)
    expected = sign * (lam + 2 * r * beta)  # eq. 4
    np.testing.assert_allclose(jax.tree.leaves(after[:2]), expected, atol=1e-12)
    grown = lagrangian.update_penalties(problem, point, penalties)
    np.testing.assert_allclose(jax.tree.leaves(grown), r * np.where(violated, 6 / 5, 4 / 5))


def test_penalties_keep_between_floor_and_ceiling():
    found = lagrangian.update_penalties(PROBLEM, START, 1.0, growth=9, floor=0.9, ceiling=2)
    assert found == Penalties({"band": 2, "cap": 0.9}, 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_kkt_residual_sees_each_condition(sign):
    def residual(x=OPTIMUM, relax=False, **changes):
        return lagrangian.kkt_residual(PROBLEMS[sign], x, multipliers(sign, **changes), relax=relax)

    assert residual() == residual(bound=None) == 0
    assert residual(cap=2.25) == pytest.approx(0.25)
    assert residual(bound=-0.5) == pytest.approx(0.5)
    assert residual(relax=True) == pytest.approx(1)  # the slope in k
    stationary = {"bound": None, "equal": -1.0}
    assert residual({"x": [0.7, 0.7, 1], "k": 1}, cap=1.6, **stationary) == pytest.approx(0.4)
    assert residual({"x": [0.4, 0.4, 1], "k": 1}, cap=2.2, **stationary) == pytest.approx(0.2)


def test_the_optimum_is_a_fixed_point_with_its_bound_multiplier():
    found = lagrangian.update_multipliers(PROBLEM, OPTIMUM, multipliers(bound=None), 3.0)
    jax.tree.map(np.testing.assert_allclose, found, multipliers())


@pytest.mark.parametrize(
    ("sign", "inner", "steps"),
    [(-1, None, 20), (1, optax.lookahead(optax.sgd(0.05), 3, 0.8), 120)],
    ids=["quasi-Newton", "lookahead"],
)
def test_unroll_converges_in_float32(sign, inner, steps):
    options = {"inner": inner, "outer_steps": 10, "inner_steps": steps}
    state, trace = jit(lambda x: lagrangian.unroll(PROBLEMS[sign], x, **options))(START)
    assert state.fun.dtype == np.float32
    assert state.step == 10
    assert float(state.fun) == pytest.approx(sign * 3.75, abs=5e-3)
    close = lambda a, b: np.testing.assert_allclose(a, b, atol=5e-3)  # noqa: E731
    jax.tree.map(close, (state.x, state.multipliers), (OPTIMUM, multipliers(sign)))
    residuals = np.asarray(trace.kkt_residual)
    assert residuals[-1] < 5e-3 < residuals[0]
    assert np.all(np.asarray(trace.x["k"]) == 1)
    assert np.all(np.asarray(trace.x["x"])[:, 2] >= 1)


def test_hs71_keeps_to_the_basin_of_its_start_and_stays_at_the_optimum(float64):
    """A flat first estimate leaps to the local minimum 27.146; tiny penalties make a saddle."""
    case = hock_schittkowski.CASES[71]
    unrolled = jit(lambda x: lagrangian.unroll(case.problem(), x, outer_steps=40, inner_steps=30))
    _, trace = unrolled(np.array(case.start, float))
    np.testing.assert_allclose(np.asarray(trace.fun)[5:], case.optimum, atol=1e-4)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("inner", "steps", "h"),
    [
        (None, 4, 1e-7),
        (optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30)), 30, 1e-4),
    ],
    ids=["quasi-Newton", "L-BFGS"],
)
def test_reverse_derivatives_agree_with_finite_differences(inner, steps, h):
    # The first trials reach past the domain of the logarithm.
    problem = jm.Problem(
        lambda x, p: p * x[0] - 0.1 * jnp.log(x[0]) + (x[1] - 1) ** 2,
        jm.Real(shape=2),
        equalities=lambda x, p: x[0] ** 2 + x[1] - 0.5,
        params=1.0,
    )

    def end(t):
        state, _ = lagrangian.unroll(
            problem.with_params(t[0]),
            np.array([0.2, 0.0]),
            inner=inner,
            update=NemaUpdate(growth=t[1:3]),
            outer_steps=3,
            inner_steps=steps,
            multipliers=jm.Multipliers(None, t[3], None),
            penalties=t[4],
        )
        return state.x[0] + state.x[1]

    both = jit(jax.value_and_grad(end))
    t = np.array([3.0, 1.5, 2.0, 0.3, 0.7])
    differences = [(both(t + e)[0] - both(t - e)[0]) / (2 * h) for e in h * np.eye(5)]
    assert np.all(np.abs(differences) > 1e-4)
    np.testing.assert_allclose(both(t)[1], differences, atol=1e-5)


def test_a_replaced_update_and_relaxed_variables():
    def quadratic_penalty(problem, state):
        return None, 2.0 ** (state.step + 1)

    state, trace = lagrangian.unroll(
        PROBLEM,
        START,
        inner=optax.sgd(0.02),
        update=quadratic_penalty,
        outer_steps=3,
        inner_steps=300,
        relax=True,
    )
    np.testing.assert_allclose(trace.penalties.equalities, [2, 4, 8])
    np.testing.assert_allclose(trace.violation, [2 / 3, 2 / 5, 2 / 9], rtol=1e-3)
    assert state.multipliers.equalities == 0
    assert float(state.x["k"]) == pytest.approx(1.5, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"outer_steps": 0}, ValueError, "outer_steps"),
        ({"inner": "bfgs"}, TypeError, "not a minimiser"),
        ({"update": NemaUpdate}, TypeError, "function of"),
        ({"update": lambda problem, state: state}, TypeError, "Return the pair"),
        ({"update": NemaUpdate(growth=[1.0, -2.0])}, ValueError, "growth is -2"),
        ({"penalties": Penalties({"band": 1, "cap": 0}, 1)}, ValueError, "constraint cap"),
        ({"penalties": {"cap": 1}}, TypeError, "Penalties"),
        ({"multipliers": np.zeros(3)}, TypeError, "jm.Multipliers"),
        ({"multipliers": jm.Multipliers({"cup": 1}, 0, None)}, ValueError, "rs.inequalities"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        lagrangian.unroll(PROBLEM, START, **{"outer_steps": 1, "inner_steps": 1, **options})
