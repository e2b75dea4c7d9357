"""Kinds of model that trip solvers, written unguarded, each with an answer found by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm

PRICES = np.array([7.0, 3.0, 9.0, 1.0, 5.0])
MIXED = {"x": jm.Real(-5, 5), "n": jm.Integer(-5, 5)}


@jax.custom_vjp
def reverse_only_square(x):
    return x**2


reverse_only_square.defvjp(lambda x: (reverse_only_square(x), x), lambda x, g: (2 * x * g,))


CASES = {
    "unbounded variables": (
        jm.Problem(
            lambda v: (v["x"] - 1234.5) ** 2 + (v["n"] + 70_000.2) ** 2,
            {"x": jm.Real(), "n": jm.Integer()},
        ),
        0.04,
    ),
    "NaN over most of the box": (
        jm.Problem(lambda v: v["x"] - jnp.log(v["x"] - 3.5) - jnp.sqrt(v["n"] - 4), MIXED),
        3.5,
    ),
    "an infinite value inside the box": (
        jm.Problem(lambda v: 1 / v["n"] ** 2 + v["n"] ** 2 + v["x"] ** 2, MIXED),
        2,
    ),
    "an infinite slope at the optimum": (
        jm.Problem(lambda v: jnp.sqrt(v["x"]) + (v["n"] - 1.25) ** 2 + 1, MIXED),
        1.0625,
    ),
    "zero times NaN": (
        jm.Problem(lambda v: v["x"] + v["n"] ** 2 + 0 * jnp.sqrt(v["x"] - 1), MIXED),
        1,
    ),
    "NaN minus itself": (
        jm.Problem(
            lambda v: v["x"] + v["n"] ** 2 + (jnp.log(v["x"] - 1) - jnp.log(v["x"] - 1)), MIXED
        ),
        1,
    ),
    "abs and max": (
        jm.Problem(
            lambda v: abs(v["x"] - 0.3) + jnp.maximum(v["n"] - 1.5, 2 * (1.5 - v["n"])),
            MIXED,
            inequalities=lambda v: 1 - abs(v["x"]),
        ),
        1.2,
    ),
    "a step": (
        jm.Problem(
            lambda v: jnp.where(v["x"] > 2, v["x"], 9.0) + jnp.floor(v["n"] / 2) ** 2, MIXED
        ),
        2,
    ),
    "a look-up by category": (
        jm.Problem(
            lambda v: jnp.asarray(PRICES)[v["k"]] + (v["x"] - v["k"]) ** 2,
            {"k": jm.Categorical(5), "x": jm.Real(0, 2)},
        ),
        2,
    ),
    "interpolation in a table": (
        jm.Problem(lambda v: jnp.interp(v["x"], np.arange(5.0), PRICES) + v["n"] ** 2, MIXED),
        1,
    ),
    "a catalogue": (
        jm.Problem(
            lambda v: v["bar"]["cost"] * v["length"],
            {
                "bar": jm.Discrete({"cost": [5.0, 2.0, 7.0], "reach": [3.0, 1.0, 4.0]}),
                "length": jm.Real(0, 10),
            },
            inequalities=lambda v: 6 - v["bar"]["reach"] * v["length"],
        ),
        10,
    ),
    "integers that are never fractional": (
        jm.Problem(
            lambda v: (
                jnp.where(v["n"] % 1 == 0, (v["n"] - 2.4) ** 2, -1e9) + (v["x"] - v["n"]) ** 2
            ),
            {"x": jm.Real(-5, 5), "n": jm.Integer(-5, 5, relax=False)},
        ),
        0.16,
    ),
    "dependent equalities": (
        jm.Problem(
            lambda v: v["x"] ** 2 + v["n"] ** 2,
            MIXED,
            equalities=lambda v: jnp.array([1, 2, -3]) * (v["x"] + v["n"] - 2.5),
        ),
        3.25,
    ),
    "complementarity": (
        jm.Problem(
            lambda x: jnp.sum((x - jnp.array([1, 2])) ** 2),
            jm.Real(0, 5, shape=2),
            equalities=jnp.prod,
        ),
        1,
    ),
    "a constant objective": (
        jm.Problem(lambda v: 3.0, MIXED, equalities=lambda v: v["x"] ** 2 * v["n"] - 7),
        3,
    ),
    "every variable fixed": (
        jm.Problem(lambda v: v["x"] * v["n"], {"x": jm.Real(1.5, 1.5), "n": jm.Integer(2, 2)}),
        3,
    ),
    "a maximum under a two-sided row": (
        jm.Problem(
            lambda v: v["x"] * v["n"],
            MIXED,
            inequalities=lambda v: jm.between(-1, v["x"] + v["n"], 4.5),
            sense="max",
        ),
        5,
    ),
    "no forward derivative": (
        jm.Problem(lambda v: reverse_only_square(jnp.cbrt(v["x"]) - 2) + v["n"] ** 2, MIXED),
        (2 - 5 ** (1 / 3)) ** 2,
    ),
    "no derivative at all": (
        jm.Problem(
            lambda v: v["x"] ** 2 + v["n"] ** 2,
            MIXED,
            equalities=lambda v: jnp.cbrt(jax.lax.nextafter(v["x"], 9.0)) + v["n"] - 2.5,
        ),
        4 + 0.5**6,
    ),
    "a loop of unknown length": (
        jm.Problem(
            lambda v: jax.lax.while_loop(lambda a: a < 1, lambda a: a + 0.75, v["x"]) + v["n"] ** 2,
            MIXED,
        ),
        1,
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_optimum_is_found(kind):
    problem, optimum = CASES[kind]
    result = jm.solve(problem)
    assert result.feasible
    assert result.fun == pytest.approx(optimum, rel=1e-4)


def test_a_model_that_is_nan_everywhere_says_so():
    result = jm.solve(jm.Problem(lambda v: jnp.log(v["x"] - 6) + v["n"], MIXED))
    assert not result.feasible
    assert result.status == "no_feasible_point"
    assert "NaN" in result.message


def test_an_objective_without_a_floor_is_unbounded():
    result = jm.solve(jm.Problem(lambda v: v["x"] ** 3 + v["n"], MIXED | {"x": jm.Real()}))
    assert result.status == "unbounded"


def test_a_kink_that_is_rounded_off_does_not_pass_for_a_feasible_point():
    """Early in a local solve the smoothed minimum is far lower than the true one."""
    problem = jm.Problem(
        lambda x: x[1],
        jm.Real(0, 4, shape=3),
        inequalities=lambda x: {"both": 1 - x[::2], "one": jnp.minimum(x[0], x[2])},
    )
    assert jm.solve(problem).status == "infeasible"
