"""The batched interior-point method beside Ipopt, from random starts."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._model.problem import flatten
from jaxminlp._nlp import interior
from jaxminlp._nlp.interior import Outcome
from jaxminlp._presolve.model import presolved
from jaxminlp._presolve.scaling import Scales

LANES = 64


def hs71(m, x):
    product, squares = x[0] * x[1] * x[2] * x[3], sum(x[i] ** 2 for i in range(4))
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], 25 - product, squares - 40


def badly_scaled(m, x):
    cost = 1e5 * m.exp(x[0] / 2) + 3e4 * (x[1] - 4) ** 2 + 1e5 * x[2] - 1e4 * m.log(x[3])
    return cost, 1e6 * (x[1] ** 2 / x[0] - x[2]), 1e-2 * (x[0] + x[1] + x[3] - 6)


def out_of_reach(m, x):
    return x[0] + x[3], x[1] ** 2 + x[2] ** 2 - 1, x[0] - x[3]


@jax.jit
def solve_lanes(space, oracle, x):
    one = jnp.ones(LANES)
    bounds = (jnp.broadcast_to(end, x.shape) for end in (space.lower, space.upper))
    task = interior.Task(*bounds, 0 * x, 1e-9 * one, 1e-9 * one, jnp.inf * one, 40 * one, one < 0)
    lanes = interior.start(space, oracle, task, x, 0.1 * one)
    return jax.lax.fori_loop(0, 90, lambda _, old: interior.iterate(space, oracle, old), lanes)


def ours(model):
    problem = jm.Problem(
        lambda x: model(jnp, x)[0],
        jm.Real(1, 5, shape=4),
        inequalities=lambda x: model(jnp, x)[1],
        equalities=lambda x: model(jnp, x)[2],
    )
    flat = flatten(problem)
    presolve = presolved(flat, by_class=True)
    starts = np.random.default_rng(0).uniform(1, 5, (presolve.n, LANES))
    return jax.device_get(
        solve_lanes(
            presolve.space(flat, Scales(np.ones(4), np.float64(1))),
            presolve.kkt_oracle(flat),
            starts,
        )
    )


def ipopt(model):
    x = casadi.SX.sym("x", 4)
    fun, *rows = model(casadi, x)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": fun, "g": casadi.vertcat(*rows)}, quiet)
    return float(solver(x0=[1, 5, 5, 1], lbx=1, ubx=5, lbg=[-np.inf, 0], ubg=0)["f"])


@pytest.mark.parametrize("model", [hs71, badly_scaled])
def test_random_starts_converge_and_the_best_is_ipopts(model, float64):
    lanes = ours(model)
    converged = lanes.outcome == Outcome.CONVERGED
    assert converged.mean() > 0.9
    assert np.all(lanes.accepted.score.excess[converged] <= 1)
    assert lanes.accepted.score.fun[converged].min() == pytest.approx(ipopt(model), rel=1e-6)


def test_no_lane_converges_where_nothing_is_feasible(float64):
    outcomes = ours(out_of_reach).outcome
    assert not np.any(outcomes == Outcome.CONVERGED)
    assert np.mean(outcomes == Outcome.INFEASIBLE) > 0.9
