"""`find_conflict`, against conflicts that are known or found by trying every point."""

import itertools
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxminlp as jm
from examples import explain_infeasible
from jaxminlp._conflict import find
from jaxminlp._conflict.deletion import delete

BOX = jm.Real(-5, 5, shape=3)


def with_rows(rows, variables=BOX, **options):
    return jm.Problem(lambda *_: 0.0, variables, inequalities=rows, **options)


BALLS = with_rows(lambda x: {"near": x @ x - 1, "far": jnp.sum((x - 1.16) ** 2) - 1, "top": x - 3})


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.sets(st.integers(0, 69), min_size=1, max_size=9), min_size=1), st.integers(1, 9))
def test_deletion_leaves_a_conflict_that_holds_no_other(conflicts, lanes):
    def clash(masks):
        assert len(masks) <= lanes
        return np.array([any(mask[list(c)].all() for c in conflicts) for mask in masks], bool)

    delete(kept := np.ones(70, bool), clash, lanes)
    left = set(np.flatnonzero(kept))
    assert left in conflicts and not any(other < left for other in conflicts)


@pytest.mark.parametrize("seed", range(2))
def test_a_conflict_of_integers_is_one_at_every_point(seed):
    rng = np.random.default_rng(seed)
    slopes, offsets = rng.normal(size=(12, 3)), rng.uniform(-2, 1, 12)

    def rows(x):
        return jnp.sin(slopes @ x) + 0.3 * slopes @ x + offsets + 0.4

    found = jm.find_conflict(with_rows(rows, jm.Integer(-2, 2, shape=3)))
    chosen = [int(name[13:-1]) for name in found.constraints]
    grid = np.array(list(itertools.product(range(-2, 3), repeat=3)), float)
    missed = np.asarray(jax.vmap(rows)(grid))[:, chosen] > 1e-6
    assert found.proved and missed.any(1).all() and missed[missed.sum(1) == 1].any(0).all()


def test_the_example_and_the_hint_of_its_solve(capsys):
    found = explain_infeasible.main()
    assert found.constraints == ["fibre", "protein", "whole"] and found.proved
    assert "jm.find_conflict" in capsys.readouterr().out.splitlines()[0]
    for name, x in found.witnesses.items():
        values = explain_infeasible.problem.evaluate(x)
        misses = values.inequalities | {"whole": abs(values.equalities["whole"])}
        assert [other for other in found.constraints if misses[other] > 1e-6] == [name]


def test_linear_programs_give_the_witnesses_of_a_long_conflict(monkeypatch):
    calls, solve = [], find.solve
    monkeypatch.setattr(find, "solve", lambda *a, **k: calls.append(a) or solve(*a, **k))
    flows = with_rows(
        lambda x, demand: {"supply": x.sum(1) - 10, "demand": demand - x.sum(0), "cap": x - 9},
        jm.Real(0, 100, shape=(4, 6)),
        params=1.0,
    )
    found = jm.find_conflict(flows.with_params(7.0))
    assert found.proved and len(calls) == 1
    assert sorted(name[:6] for name in found.constraints) == ["demand"] * 6 + ["supply"] * 4


def test_a_row_that_clashes_only_by_its_domain_is_named():
    problem = with_rows(lambda x: {"log": jnp.log(x[0]) - 9, "negative": x[0] + 1, "top": x - 3})
    found = jm.find_conflict(problem)
    assert found.constraints == ["log", "negative"] and found.proved


def test_variables_that_the_conflict_does_not_read_are_not_enumerated():
    sizes = jnp.array([3.0, 5, 9, 11])
    problem = with_rows(
        lambda k: {"pair": jm.between(13, sizes[k[0]] + sizes[k[1]], 13), "each": sizes[k] - 10},
        jm.Categorical(4, shape=15),
    )
    found = jm.find_conflict(problem)
    assert found.constraints == ["pair"] and found.proved


def test_feasible_problems_bounds_and_tolerances():
    for found in (jm.find_conflict(with_rows(None)), jm.find_conflict(BALLS, tolerance={"far": 9})):
        assert (found.constraints, found.status, found.proved) == ([], "feasible", False)
    assert jm.find_conflict(BALLS.with_bounds(lower=4)).constraints in (
        [name] for name in ("near", "far", "top[0]", "top[1]", "top[2]")
    )


def test_without_a_proof_it_says_so():
    found = jm.find_conflict(BALLS, max_evaluations=1)
    assert found.status == "no_feasible_point" and found.constraints
    assert not found.proved and "one may exist" in str(found)


def test_a_limit_or_a_signal_returns_what_is_known(monkeypatch):
    assert not jm.find_conflict(BALLS, time_limit=0).proved
    relaxed = find.RelaxedSubsets
    monkeypatch.setattr(
        find, "RelaxedSubsets", lambda rows: signal.raise_signal(signal.SIGTERM) or relaxed(rows)
    )
    found = jm.find_conflict(BALLS)
    assert {"near", "far"} <= set(found.constraints) and not found.proved


def test_bad_use_is_refused():
    box = jm.black_box(lambda x: np.sum(x) + 99)
    with pytest.raises(ValueError, match=r"call a jm.black_box"):
        jm.find_conflict(with_rows(box))
    with pytest.raises(ValueError, match="time_limit is -1"):
        jm.find_conflict(BALLS, time_limit=-1)
    with pytest.raises(TypeError, match="problem is a str"):
        jm.find_conflict("model.nl")
    with pytest.raises(TypeError, match="under a JAX transformation"):
        jax.jit(lambda: jm.find_conflict(BALLS))()
