"""The default `solve` on the registry's problems, with no option but the seed."""

import numpy as np
import pytest

import jaxminlp as jm
import problems

PAPERS = [
    *(name for name in problems.names("shahriari") if name != "shahriari_12"),
    *problems.names("nema"),
    *problems.names("li_kang"),
    *(name for name in problems.names("shifted") if "_4_" in name),
]


@pytest.mark.parametrize("name", PAPERS + problems.names("reported"))
def test_default_options_give_the_right_answer(name):
    entry = problems.get(name)
    result = jm.solve(entry.problem, seed=101)
    assert entry.solved_by(result), result
    assert result.stop in ("stalled", "exhausted")


@pytest.mark.parametrize("name", problems.names("examples"))
def test_worked_examples_reach_their_optimum(name):
    entry = problems.get(name)
    result = jm.solve(entry.problem, target=entry.target, max_evaluations=2e7)
    assert entry.solved_by(result), result


def test_three_solutions_are_the_three_global_optima_of_shahriari_7():
    result = jm.solve(problems.get("shahriari_7").problem, solutions=3)
    assert [solution.fun for solution in result.solutions] == [14, 14, 14]
    assert len({str(solution.x) for solution in result.solutions}) == 3


def test_two_solutions_are_both_minimisers_of_dixon_price():
    entry = problems.get("dixon_price_4")
    first, second = jm.solve(entry.problem, solutions=2).solutions
    assert entry.reached(first.fun)
    assert entry.reached(second.fun)
    mirrored = second.x["real"] * [1, 1, -1]
    np.testing.assert_allclose(first.x["real"], mirrored, atol=1e-3)


def test_distinct_keeps_the_best_for_each_key():
    problem = jm.Problem(
        lambda v: (v["x"] - 1) ** 2 + (v["n"] - 2) ** 2 + 10 * v["on"],
        {"x": jm.Real(-3, 3), "n": jm.Integer(0, 5), "on": jm.Binary()},
    )
    result = jm.solve(problem, solutions=2, distinct=lambda x: x["on"])
    assert [solution.fun for solution in result.solutions] == pytest.approx([0, 10], abs=1e-6)
