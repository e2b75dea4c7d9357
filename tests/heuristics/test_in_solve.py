"""The heuristics as users meet them."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from bench.commitment import Commitment
from jaxminlp._driver import solve as loop
from jaxminlp._heuristics import highs
from jaxminlp._kernels.machine import Interpreted
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.proving import ProvingSearch
from problems import trim_loss

PLANT = Commitment(6, 8).problem()


def path_of(result):
    return result.evaluations, result.history.evaluations.tolist(), result.history.fun.tolist()


@pytest.fixture(scope="module")
def whole():
    return jm.solve(PLANT, max_evaluations=250, gap=0)


@pytest.mark.quick
def test_a_large_model_gets_a_good_point_and_a_bound_without_any_lanes(monkeypatch):
    monkeypatch.setattr(Interpreted, "__init__", None)
    result = jm.solve(Commitment(14, 24).problem(), gap=0.05)
    assert result.status == "optimal" and result.violation <= 1e-6


def test_a_seed_and_a_budget_fix_the_path_wherever_chunks_end(whole, monkeypatch):
    monkeypatch.setattr(loop, "CHUNK_SECONDS", 0)
    assert path_of(jm.solve(PLANT, max_evaluations=250, gap=0)) == path_of(whole)
    assert path_of(jm.solve(PLANT, seed=1, max_evaluations=250, gap=0)) != path_of(whole)


def test_a_run_that_is_stopped_within_an_episode_resumes_to_the_same_end(whole, tmp_path):
    options = {"max_evaluations": 250, "gap": 0, "checkpoint": tmp_path / "run.ckpt"}
    first = jm.solve(PLANT, callback=lambda so_far: so_far.fun == whole.fun, **options)
    assert first.stop == "interrupted" and first.fun == whole.fun
    assert first.evaluations < whole.evaluations
    assert path_of(jm.solve(PLANT, **options)) == path_of(whole)


@pytest.mark.parametrize("devices", [1, 2])
def test_no_process_outlives_the_run(devices, any_devices, monkeypatch):
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(
        highs.subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )
    jm.solve(PLANT, devices=devices, callback=lambda _: bool(processes))
    assert processes and all(process.poll() is not None for process in processes)


def test_a_model_that_leaves_them_nothing_to_choose_still_ends():
    problem = jm.Problem(jnp.sum, jm.Integer(1, 1, shape=120), inequalities=lambda x: x.sum() - 10)
    assert jm.solve(problem, max_evaluations=3000).status == "infeasible"


def test_few_choices_are_enumerated_however_many_terms_they_have(monkeypatch):
    monkeypatch.setattr(tuning, "LEADING_SIZE", 0)
    monkeypatch.setattr(tuning, "LANES_WAIT", 1e9)
    monkeypatch.setattr(ProvingSearch, "_new_prover", lambda _: None)
    angles = np.random.default_rng(0).normal(size=(5, 6))
    problem = jm.Problem(
        lambda x: jnp.sin(angles @ x).sum(), jm.Binary(shape=6), inequalities=lambda x: x.sum() - 4
    )
    assert jm.solve(problem).status == "optimal"


def test_a_start_is_completed_before_anything_else(whole):
    result = jm.solve(PLANT, x0={"on": whole.x["on"]}, callback=lambda so_far: so_far.success)
    assert result.fun == pytest.approx(whole.fun, rel=1e-6)


def test_further_solutions_come_from_its_local_solves():
    result = jm.solve(PLANT, solutions=3, max_evaluations=250)
    assert len({np.asarray(s.x["on"]).tobytes() for s in result.solutions}) == 3


def test_trim_loss_is_solved_without_a_limit():
    assert jm.solve(trim_loss.problem, seed=1, target=trim_loss.optimum + 1e-6).stop == "target"


def test_an_easy_model_does_not_import_highs():
    code = (
        "import sys, jaxminlp as jm; from problems.nema_vessel import problem;"
        "assert jm.solve(problem, target=6059.72).stop == 'target';"
        "assert not {'highspy', 'jaxminlp._heuristics'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
