import jax.numpy as jnp
import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._driver import checkpoint
from tests.driver.toys import OPTIMUM, WELLS, Script, Walk, cut_short, fingerprint, found

CIRCLE = jm.Problem(
    lambda v: v["x"] + v["n"] / 2 + (v["n"] - 1) ** 2,
    {"n": jm.Integer(0, 3), "x": jm.Real(-5, 5)},
    equalities=lambda v: 1000 * (jnp.hypot(v["x"], v["n"]) - 2),
)


def test_the_search_is_in_float32_and_the_answer_meets_a_float64_tolerance():
    def roughly(setting):
        assert setting.flat.dtype == setting.best.dtype == jnp.zeros(()).dtype == np.float32
        point = setting.check(np.float32([1, -1.7320508]))
        assert point.score.feasible and point.x.dtype == point.score.fun.dtype == np.float32
        return found(5, 1, -1.732)

    result = jm.solve(CIRCLE, Script(roughly), precision="float32", tolerance=1e-9)
    assert result.feasible and result.evaluations > 6
    assert result.x["x"] == pytest.approx(-np.sqrt(3), abs=1e-11)


def test_a_checkpoint_is_saved_while_the_search_compiles(tmp_path, monkeypatch):
    def compiles(setting):
        setting.clock.call({}, "one", lambda: 1)
        return found(9, 2, -1)

    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    script = Script(found(5, 2, 1), compiles, optima=np.array([[2, 1.0], [2, -1.0]]))
    options = {"precision": "float32", "solutions": 3, "checkpoint": tmp_path / "run"}
    assert jm.solve(WELLS, script, **options).fun == pytest.approx(OPTIMUM)


def test_an_interrupted_run_is_finished_too():
    script = Script(found(5, 1, -1.732))
    result = jm.solve(CIRCLE, script, precision="float32", callback=lambda _: True)
    assert result.stop == "interrupted" and result.feasible and result.x["n"] == 1


def test_float32_proves_nothing():
    script = Script(found(5, 2, -1, exhausted=True, bound=0.2))
    result = jm.solve(WELLS, script, precision="float32", max_evaluations=1e9)
    assert (result.status, result.stop, result.bound) == ("feasible", "exhausted", -np.inf)


@pytest.mark.filterwarnings("error")
def test_neither_chunks_nor_resuming_change_the_result(tmp_path):
    options = {"precision": "float32", "max_evaluations": 25_000, "solutions": 2}
    whole = jm.solve(WELLS, Walk(), **options)
    assert whole.fun == pytest.approx(OPTIMUM, abs=1e-9)
    assert [round(solution.x["x"]) for solution in whole.solutions] == [-1, 1]
    options["checkpoint"] = tmp_path / "run"
    cut_short(jm.solve, 5000, problem=WELLS, method=Walk(), **options)
    assert fingerprint(jm.solve(WELLS, Walk(), **options)) == fingerprint(whole)
