import signal
import sys
import time

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxminlp as jm
from jaxminlp._driver import solve as loop
from jaxminlp._methods.search import Progress
from tests.driver.toys import OPTIMUM, WALKERS, WELLS, Script, Walk, fingerprint, found

HILL = jm.Problem(lambda x: 5 - (x - 1) ** 2, jm.Real(-4, 4), sense="max")


@pytest.mark.quick
def test_a_run_without_limits_stops_when_it_stalls():
    result = jm.solve(WELLS, Walk())
    assert (result.status, result.stop, result.success) == ("feasible", "stalled", True)
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-7)
    assert result.x["n"] == 2 and result.x["x"].dtype == np.float64
    assert result.evaluations == 1 + 300 * WALKERS
    assert result.bound == -np.inf
    assert not jax.enable_x64.value


def test_a_budget_is_spent_through_restarts_and_passed_by_one_step_at_most():
    result = jm.solve(WELLS, Walk(), max_evaluations=20_000)
    assert result.stop == "evaluation_limit"
    assert 20_000 <= result.evaluations < 20_000 + WALKERS


def test_a_time_limit_counts_the_search_and_not_the_compilation():
    def compile_slowly(setting):
        with setting.clock.compiling():
            time.sleep(0.3)
        return found(5, 2, 1)

    result = jm.solve(WELLS, Script(compile_slowly), time_limit=0.2)
    assert result.stop == "time_limit"
    assert result.search_seconds >= 0.2 and result.compile_seconds >= 0.3
    assert result.x["x"] == 1


def test_an_infinite_limit_is_still_a_limit():
    script = Script(Progress(5, stalled=True), found(9, 2, -1))
    assert jm.solve(WELLS, script, time_limit=np.inf, target=0.3).stop == "target"


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_evaluations": 0}])
def test_no_budget_returns_the_start(limit):
    result = jm.solve(WELLS, Walk(), x0={"n": 1.2, "x": 99}, **limit)
    assert result.x == {"n": 1, "x": 3}


def test_a_target_stops_the_path_without_steering_it():
    whole = jm.solve(WELLS, Walk())
    short = jm.solve(WELLS, Walk(), target=OPTIMUM + 1e-3)
    assert short.stop == "target" and short.fun <= OPTIMUM + 1e-3 < short.history.fun[-2]
    np.testing.assert_array_equal(short.history.fun, whole.history.fun[: len(short.history.fun)])


def test_an_infeasible_point_does_not_reach_a_target():
    result = jm.solve(WELLS, Script(), x0={"n": 3, "x": -1}, target=100)
    assert (result.status, result.stop, result.success) == ("no_feasible_point", "stalled", False)
    assert "cap" in result.message and result.violation == 1 and not result.solutions


def test_a_maximum_is_reported_in_the_users_sense():
    result = jm.solve(HILL, Script(found(3, 0.5), found(6, 1.0)), target=4.5)
    assert (result.stop, result.fun, result.bound) == ("target", 4.75, np.inf)
    assert result.history.fun.tolist() == [4, 4.75]


def test_where_chunks_end_never_changes_the_result(monkeypatch):
    options = {"max_evaluations": 6000, "solutions": 4, "seed": 3}
    expected = fingerprint(jm.solve(WELLS, Walk(), **options))
    assert fingerprint(jm.solve(WELLS, Walk(), **options | {"seed": 4})) != expected
    monkeypatch.setattr(loop, "CHUNK_SECONDS", 0)
    assert fingerprint(jm.solve(WELLS, Walk(), **options)) == expected


def test_the_answer_never_ranks_below_any_start():
    poor = [{"n": 0, "x": x} for x in np.linspace(2, 3, 20)]
    result = jm.solve(WELLS, Script(found(5, 1, 1)), x0=[{}, *poor, {"n": 2, "x": -1}])
    assert result.x == {"n": 2, "x": -1}
    assert jm.solve(WELLS, Script(), x0=result).fun == result.fun


def test_tolerance_by_name_decides_feasibility():
    result = jm.solve(WELLS, Script(found(5, 3, -1)), tolerance={"cap": 1.5})
    assert result.feasible and result.violation == 1 and result.x["n"] == 3


def test_solutions_are_one_for_each_basin_and_assignment():
    points = np.array([[2, 0.99], [2, -0.9], [2, -1.01], [3, -1], [1, -1], [2, 1.1], [0, 1]])
    result = jm.solve(WELLS, Script(Progress(9, optima=points[:4]), optima=points[4:]), solutions=3)
    assert [(s.x["n"], s.x["x"]) for s in result.solutions] == [(2, -1.01), (2, 0.99), (1, -1)]
    assert result.solutions[0].fun == result.fun


def test_distinct_keeps_the_best_for_each_key():
    script = Script(optima=np.array([[2, 1], [2, -1], [1, 1], [1, -1.0]]))
    result = jm.solve(WELLS, script, solutions=5, distinct=lambda x: x["n"])
    assert [(s.x["n"], s.x["x"]) for s in result.solutions] == [(2, -1), (1, -1)]


def test_proofs_give_the_status_and_the_bound():
    assert jm.solve(WELLS, Script(found(5, 2, -1, exhausted=True))).status == "feasible"
    optimal = jm.solve(WELLS, Script(found(5, 2, -1, exhausted=True, bound=0.26)), time_limit=100)
    assert (optimal.status, optimal.stop, optimal.bound) == ("optimal", "exhausted", 0.26)
    only_three = WELLS.with_bounds({"n": 3})
    none = jm.solve(only_three, Script(Progress(5, exhausted=True, bound=np.inf)))
    assert (none.status, none.bound, none.success) == ("infeasible", np.inf, False)
    assert jm.solve(WELLS, Script(found(5, 2, -1, bound=0.1))).bound == 0.1


def test_unbounded_and_undefined_models_say_so():
    line = jm.Problem(lambda x: x + 0 * jax.numpy.sqrt(-x - 1), jm.Real())
    assert jm.solve(line, Script(found(5, -1e21)), time_limit=100).status == "unbounded"
    undefined = jm.solve(line, Script(found(5, 3.0)))
    assert not undefined.success and "NaN" in undefined.message


@given(st.permutations([(3, 0, 2), (5, 2, 1), (6, 1, 1), (8, 2, -1), (9, 2, -1.5), (11, 3, -1)]))
def test_the_history_is_the_same_in_whatever_order_points_arrive(reports):
    chunks = [found(*report)._replace(evaluations=20) for report in reports]
    result = jm.solve(WELLS, Script(*chunks), x0={"n": 0, "x": 3})
    assert result.history.evaluations.tolist() == [1, 4, 6, 9]
    assert np.all(np.diff(result.history.seconds) >= 0)
    assert result.x == {"n": 2, "x": -1}


def test_a_callback_sees_the_run_and_can_stop_it():
    seen = []
    script = Script(found(5, 2, 1), found(9, 2, -1), found(12, 2, -1.01))
    result = jm.solve(WELLS, script, callback=lambda r: seen.append(r) or r.fun < 0.3)
    assert [(r.evaluations, r.stop) for r in seen] == [(6, None), (10, None)]
    assert (result.stop, result.x["x"]) == ("interrupted", -1)


def test_a_failing_callback_costs_nothing():
    script = Script(found(5, 2, 1), found(9, 2, -1))
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError") as caught:
        result = jm.solve(WELLS, script, callback=lambda _: 1 / 0)
    assert (result.stop, result.x["x"]) == ("stalled", -1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_nor_does_it_where_warnings_are_errors(capsys):
    assert jm.solve(WELLS, Script(found(5, 2, 1)), callback=lambda _: 1 / 0).x["x"] == 1
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_an_error_in_the_search_carries_the_best_point():
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(ZeroDivisionError) as caught:
        jm.solve(WELLS, Script(found(5, 2, 1), lambda _: 1 / 0))
    assert caught.value.result.x["x"] == 1
    assert signal.getsignal(signal.SIGTERM) is before


def test_progress_is_quiet_unless_asked_for_or_in_a_terminal(capsys, monkeypatch):
    script = Script(found(1233, 2, -1))
    jm.solve(WELLS, script)
    assert capsys.readouterr() == ("", "")
    jm.solve(WELLS, script, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and err.index("compiling") < err.index("best 0.26, violation 0, 1,234 eval")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jm.solve(WELLS, script, progress=False)
    assert capsys.readouterr().err == ""
    jm.solve(WELLS, script, max_evaluations=1234)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "option",
    [
        {"seed": -1},
        {"seed": 0.5},
        {"time_limit": -1},
        {"time_limit": "1"},
        {"max_evaluations": np.nan},
        {"target": np.nan},
        {"solutions": 0},
        {"distinct": 3},
        {"callback": "f"},
        {"progress": "yes"},
        {"checkpoint": 3},
        {"devices": 999},
        {"devices": []},
        {"devices": ["cpu"]},
        {"precision": "float16"},
        {"tolerance": 0},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        jm.solve(WELLS, Walk(), **option)


def test_a_search_may_check_a_point_and_it_is_not_evaluated_again(monkeypatch):
    def check_first(setting):
        point = setting.check(np.array([1.8, -1]))
        assert point.x.tolist() == [2, -1] and point.score.fun == pytest.approx(0.26)
        monkeypatch.setattr(setting.check, "evaluate", pytest.fail)
        return found(5, *point.x)

    assert jm.solve(WELLS, Script(check_first)).x == {"n": 2, "x": -1}


def test_solve_under_jit_points_to_run():
    with pytest.raises(TypeError, match=r"jm\.run"):
        jax.jit(lambda: jm.solve(WELLS).fun)()


def test_an_unknown_option_is_named_with_the_nearest_that_exists():
    with pytest.raises(TypeError, match=r"no option 'timelimit'\. Did you mean time_limit\?"):
        jm.solve(WELLS, timelimit=1)
    with pytest.raises(TypeError, match=r"jm\.LineUp has no option 'popsize'.* families"):
        jm.LineUp(popsize=1)
