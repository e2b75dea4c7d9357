"""Repeated solves: nothing is traced or compiled again, and nothing stale is met."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
import problems
from jaxminlp._driver import solve as loop


def big_m_problem(calls):
    def cost(v, p):
        calls.append("cost")
        return (v["x"] - p["wish"]) ** 2 + jnp.sin(v["y"] * v["x"]) ** 2 + v["on"]

    def rows(v, p):
        calls.append("rows")
        return v["x"] - p["cap"] * v["on"]

    variables = {"x": jm.Real(0, 100), "y": jm.Real(0, 1), "on": jm.Binary()}
    return jm.Problem(cost, variables, inequalities=rows, params={"wish": 5.0, "cap": 2.0})


@pytest.mark.quick
def test_later_solves_neither_trace_nor_compile_nor_keep_a_stale_bound(caplog):
    calls = []
    problem = big_m_problem(calls)
    assert jm.solve(problem).fun == pytest.approx(10, abs=1e-4)
    traced = len(calls)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        answers = [
            jm.solve(problem, seed=1, max_evaluations=20_000),
            jm.solve(problem, time_limit=60, target=10.00005),
            # The first solve's presolve had x <= 2.
            jm.solve(problem.with_params({"wish": 50, "cap": np.float32(80)})),
            jm.solve(problem.with_bounds(upper={"on": 0})),
        ]
        assert not caplog.messages
        jax.jit(lambda x: x + 1)(1.0)
        assert caplog.messages, "compilations are not being seen"
    assert len(calls) == traced
    assert [answer.fun for answer in answers] == pytest.approx([10, 10, 1, 25], abs=1e-4)


def path_of(result):
    return result.evaluations, result.history.evaluations.tolist(), result.history.fun.tolist()


@pytest.mark.parametrize("name", ["nema_vessel", "rastrigin_4_shifted"])
def test_the_path_does_not_depend_on_where_chunks_end(name, monkeypatch):
    problem = problems.get(name).problem
    whole = jm.solve(problem, max_evaluations=60_000)
    monkeypatch.setattr(loop, "CHUNK_SECONDS", 0)
    assert path_of(jm.solve(problem, max_evaluations=60_000)) == path_of(whole)
    assert path_of(jm.solve(problem, seed=1, max_evaluations=60_000)) != path_of(whole)


def test_a_resumed_search_ends_as_an_unbroken_one(tmp_path):
    problem, seen = problems.get("rastrigin_10_shifted").problem, []

    def third_chunk(result):
        seen.append(result)
        return len(seen) == 3

    options = {"max_evaluations": 200_000, "checkpoint": tmp_path / "run"}
    broken = jm.solve(problem, callback=third_chunk, **options)
    resumed, whole = jm.solve(problem, **options), jm.solve(problem, max_evaluations=200_000)
    assert broken.fun > whole.fun
    assert path_of(resumed) == path_of(whole)


def test_a_search_in_float32_is_finished_in_float64():
    entry = problems.get("nema_2")
    assert entry.solved_by(jm.solve(entry.problem, precision="float32"))
