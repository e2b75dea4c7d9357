import math
import signal
import threading
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jaxminlp as jm
from jaxminlp._driver import archive
from jaxminlp._driver import solve as loop
from jaxminlp._methods.black_box.quadratic import PENALTY, elastic_steps
from tests.driver.toys import Walk, fingerprint

SIZES = [0.1, 0.35, 1 / 3, 2.5]
VARIABLES = {
    "kind": jm.Categorical(3),
    "n": jm.Integer(-5, 20),
    "size": jm.Discrete(SIZES),
    "x": jm.Real(-3, 3),
    "y": jm.Real(-3, 3),
}
OPTIMUM = 1 + 0.16 + (1 / 3 - 0.3) ** 2 - math.sqrt(2)


def cost(v):
    base = [3.0, 1.0, 2.0][v["kind"]]
    return base + math.pow(v["n"] - 7.4, 2) + (v["size"] - 0.3) ** 2 + v["x"] + v["y"]


def disc(v):
    return {"disc": math.hypot(v["x"], v["y"]) ** 2 - 1}


def recorded(function, calls):
    def wrapper(*args):
        calls.append(args[0])
        return function(*args)

    return wrapper


def model(objective=cost, rows=disc, **options):
    box = jm.black_box
    return jm.Problem(box(objective, **options), VARIABLES, inequalities=box(rows, **options))


@pytest.mark.quick
def test_plain_python_is_solved_and_sees_only_points_of_the_domain():
    calls = []
    result = jm.solve(model(recorded(cost, calls)), target=OPTIMUM + 1e-6)
    assert (result.status, result.stop, result.failures) == ("feasible", "target", 0)
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-5)
    assert result.evaluations == len(calls) == len({tuple(v.values()) for v in calls})
    assert all(v["n"] % 1 == 0 and v["size"] in SIZES and abs(v["x"]) <= 3 for v in calls)
    assert isinstance(calls[0]["x"], float) and isinstance(calls[0]["kind"], np.integer)
    assert '"disc": null' in result.to_json()


def test_without_a_limit_it_stops_after_a_restart_in_vain():
    result = jm.solve(jm.Problem(jm.black_box(lambda x: max(x, 0.5)), jm.Real(0, 1)))
    assert (result.stop, result.fun) == ("stalled", 0.5)


@settings(max_examples=5)
@given(st.integers(1, 60))
def test_the_budget_is_kept_exactly_by_every_function(budget):
    costs, rows = [], []
    problem = model(recorded(cost, costs), recorded(disc, rows))
    starts = [{"n": 3}, {"n": 4}, {"n": 3}]
    result = jm.solve(problem, max_evaluations=budget, solutions=3, x0=starts)
    assert len(costs) == len(rows) == result.evaluations == budget
    assert result.stop == "evaluation_limit"


def test_neither_batches_threads_nor_chunks_change_the_path(monkeypatch):
    def batched(function):
        def each(v):
            sizes.append(len(v["x"]))
            answers = [function({key: v[key][i] for key in v}) for i in range(len(v["x"]))]
            return jax.tree.map(lambda *leaves: np.array(leaves), *answers)

        return each

    sizes, options = [], {"max_evaluations": 150, "solutions": 3}
    expected = fingerprint(jm.solve(model(), **options))
    monkeypatch.setattr(loop, "CHUNK_SECONDS", 1e-9)
    problem = model(batched(cost), batched(disc), batched=True, batch_size=5)
    assert fingerprint(jm.solve(problem, **options)) == expected
    assert (max(sizes), sum(sizes)) == (5, 300)
    with ThreadPoolExecutor(3) as pool:
        assert fingerprint(jm.solve(model(executor=pool), **options)) == expected


def test_an_executor_gets_points_side_by_side():
    meeting, calls = threading.Barrier(4), []

    def simulate(x):
        if len(calls) > 1:
            meeting.wait(60)
        return float(x)

    with ThreadPoolExecutor(4) as pool:
        box = jm.black_box(recorded(simulate, calls), executor=pool)
        assert jm.solve(jm.Problem(box, jm.Real(0, 1)), max_evaluations=9).failures == 0


def test_a_point_where_it_raises_is_counted_reported_and_avoided():
    def fragile(v):
        if v["x"] > -0.5:
            failed.append(v)
            raise ArithmeticError("the mesh folded")
        return disc(v)

    failed, calls = [], []
    result = jm.solve(model(recorded(cost, calls), fragile), target=OPTIMUM + 1e-6)
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-5)
    assert result.failures == len(failed) > 1 and len(calls) == result.evaluations
    assert f"{len(failed)} of {len(calls)}" in result.message and "the mesh folded" in str(result)


def test_one_bad_point_does_not_fail_its_batch():
    def fragile(x):
        if np.any(x > 0.5):
            raise ArithmeticError
        return (x - 0.4) ** 2

    calls = []
    box = jm.black_box(recorded(fragile, calls), batched=True)
    result = jm.solve(jm.Problem(box, jm.Real(0, 1)), max_evaluations=100)
    assert result.fun < 1e-9 and sum(map(len, calls)) == result.evaluations == 100


def test_a_function_that_never_works_says_why():
    result = jm.solve(model(lambda v: None, returns=0.0), max_evaluations=20)
    assert not result.success and result.failures == 20 and "returned None" in result.message
    with pytest.raises(ValueError, match=r"failed at all 20 points.*KeyError"):
        jm.solve(model(cost, lambda v: v["z"]), max_evaluations=20)


def test_one_simulation_serves_jax_functions_once_a_point():
    def simulate(x, n, label):
        return {"field": np.sort([x[0], x[1], n]), "length": len(label)}

    calls = []
    box = jm.black_box(recorded(simulate, calls))
    problem = jm.Problem(
        lambda v, p, shared: shared["length"] - jnp.sum((shared["field"] - p) ** 2),
        {"n": jm.Integer(0, 9), "x": jm.Real(0, 9, shape=2)},
        equalities=lambda v, p, _: box(v["x"], v["n"], "abc")["field"][1] - 4.5,
        shared=lambda v, p: box(v["x"], v["n"], "abc"),
        params=np.array([1.2, 4.0, 7.0]),
        sense="max",
    )
    result = jm.solve(problem, target=2.75 - 1e-8)
    assert result.fun == pytest.approx(2.75, abs=1e-5) and len(calls) == result.evaluations
    assert result.shared["field"] == pytest.approx([1.2, 4.5, 7], abs=1e-3)
    assert problem.evaluate(result.x).fun == pytest.approx(result.fun, abs=1e-14)


def test_a_small_finite_space_is_proved_unless_a_point_failed():
    variables, table = jm.Integer(0, 9, shape=2), np.random.default_rng(0).random((10, 10))
    look_up = jm.black_box(lambda x: table[int(x[0]), int(x[1])])
    result = jm.solve(jm.Problem(look_up, variables), solutions=5, time_limit=100)
    assert (result.status, result.evaluations) == ("optimal", 100)
    assert [solution.fun for solution in result.solutions] == sorted(table.ravel())[:5]
    result = jm.solve(jm.Problem(look_up, jm.Integer(0, 10, shape=2)), time_limit=100)
    assert (result.status, result.stop, result.failures) == ("feasible", "exhausted", 21)


@pytest.mark.parametrize(("least", "status"), [(2, "optimal"), (9, "infeasible")])
def test_a_checkpoint_of_format_1_keeps_its_proof_without_a_bound(least, status, tmp_path):
    box, path = jm.black_box(lambda n: float(n)), tmp_path / "run"
    problem = jm.Problem(box, jm.Integer(0, 5), inequalities=lambda n: least - n)
    first = jm.solve(problem, checkpoint=path)
    content, arrays = archive.read(path, "checkpoint")
    content["ledger"]["bound"] = -np.inf
    archive.write(path, "checkpoint", content, arrays)
    resumed = jm.solve(problem, checkpoint=path)
    assert (first.status, resumed.status, resumed.bound) == (status, status, first.bound)


@pytest.mark.filterwarnings("error")
def test_a_signal_cuts_a_call_short_and_the_resumed_run_repeats_nothing(tmp_path):
    def simulate(v):
        if len(calls) == 70 and not signalled:
            signalled.append(True)
            signal.raise_signal(signal.SIGTERM)
        calls.append(v)
        return {"cost": cost(v), **disc(v)}

    def problem():
        rows = lambda _, shared: shared["disc"]  # noqa: E731
        box = jm.black_box(simulate)
        return jm.Problem(lambda _, s: s["cost"], VARIABLES, inequalities=rows, shared=box)

    calls, signalled, options = [], [], {"max_evaluations": 150, "solutions": 3}
    first = jm.solve(problem(), checkpoint=tmp_path / "run", **options)
    assert (first.stop, first.evaluations) == ("interrupted", 70)
    for _ in range(2):
        resumed = jm.solve(problem(), checkpoint=tmp_path / "run", **options)
        assert len(calls) == 150 and resumed.shared["cost"] == resumed.fun
    assert fingerprint(resumed) == fingerprint(jm.solve(problem(), **options))


def test_a_new_search_from_a_checkpoint_repeats_no_evaluation(tmp_path):
    calls = []
    problem = jm.Problem(jm.black_box(recorded(math.sin, calls)), jm.Integer(0, 39))
    jm.solve(problem, checkpoint=tmp_path / "run", max_evaluations=25)
    with pytest.warns(RuntimeWarning, match="other options"):
        result = jm.solve(problem, checkpoint=tmp_path / "run", seed=1, time_limit=100)
    assert (result.status, result.evaluations, sorted(calls)) == ("optimal", 40, list(range(40)))


@pytest.mark.parametrize(
    ("factor", "unit", "origin", "reach"),
    [
        (1e-90, 1e-12, 0, 2),
        (1e40, 1e12, 0, 2),
        (1, 1, 1e9, 2),
        (1, 1e-12, 0, np.inf),
        (1, 1, 1e6, np.inf),
    ],
)
def test_the_answer_does_not_depend_on_units_or_origins(factor, unit, origin, reach):
    def bowl(x):
        x = (x - origin) / unit
        return factor * math.cosh(min(abs(x - 0.7), 99))

    variable = jm.Real(origin - reach * unit, origin + reach * unit)
    problem = jm.Problem(jm.black_box(bowl), variable)
    result = jm.solve(problem, x0=origin + 0.2 * unit, target=factor * (1 + 1e-8))
    assert (result.stop, result.status) == ("target", "feasible")


def test_a_broken_executor_ends_the_run_with_its_best_point():
    class Breaking(ThreadPoolExecutor):
        def submit(self, *args):
            if len(calls) >= 30:
                raise BrokenExecutor("a worker died")
            return super().submit(*args)

    calls = []
    with Breaking(1) as pool, pytest.warns(RuntimeWarning, match="a worker died"):
        box = jm.black_box(recorded(abs, calls), executor=pool)
        result = jm.solve(jm.Problem(box, jm.Real(-1, 2)))
    assert result.stop == "interrupted" and result.fun < 0.2


def test_whatever_cannot_take_a_black_box_says_so():
    calls = []
    problem = model(recorded(cost, calls))
    with pytest.raises(ValueError, match=r"Walk runs compiled.*Leave method out"):
        jm.solve(problem, Walk())
    with pytest.raises(ValueError, match="executor"):
        jm.solve(problem, precision="float32")
    assert not calls
    for refused in (problem, jm.Problem(jm.black_box(cost, returns=0.0), VARIABLES)):
        with pytest.raises(TypeError, match=r"black box.*jm\.run"):
            jm.run(refused, jax.random.key(0), Walk())
    with pytest.raises(TypeError, match=r"inside jax\.jit"):
        jm.solve(jm.Problem(jax.jit(jm.black_box(math.sin)), jm.Real(0, 1)))


@pytest.mark.parametrize(
    "option", [{"fn": 3}, {"executor": 4}, {"executor": ThreadPoolExecutor}, {"batch_size": 0}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        jm.black_box(**{"fn": cost} | option)


@given(st.integers(0, 2**32 - 1))
def test_elastic_steps_match_scipy_whether_or_not_the_rows_can_hold(seed):
    rng = np.random.default_rng(seed)
    gradient, jacobian, sides = (rng.normal(size=shape) for shape in (3, (4, 3), (2, 4)))
    steps = elastic_steps(1e-9 * np.eye(3), gradient, jacobian, sides, -np.ones(3), np.ones(3))
    for step, side in zip(steps.step, sides, strict=True):
        costs, matrix = np.append(gradient, [PENALTY] * 4), np.hstack([jacobian, -np.eye(4)])
        best = optimize.linprog(costs, matrix, -side, bounds=[(-1, 1)] * 3 + [(0, None)] * 4).fun
        value = gradient @ step + PENALTY * np.maximum(side + jacobian @ step, 0).sum()
        assert value == pytest.approx(best, rel=1e-6, abs=1e-6)


def test_a_checkpoint_outlives_an_edit_only_if_the_values_do(tmp_path):
    options = {"checkpoint": tmp_path / "run", "max_evaluations": 30}
    first = jm.solve(model(), **options)
    assert jm.solve(model(lambda v: cost(v) + 0), **options).fun == first.fun
    with pytest.raises(ValueError, match="another problem: the functions differ"):
        jm.solve(model(lambda v: cost(v) + 1), **options)
