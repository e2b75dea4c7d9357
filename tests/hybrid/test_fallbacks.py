"""What the hybrid does where a tape cannot be built, or turns out to be wrong."""

import pytest

import jaxminlp as jm
from jaxminlp._expr import intervals, newton
from jaxminlp._expr.graph import Unsupported
from jaxminlp._kernels.linker import Function
from jaxminlp._kernels.tape import Tape
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.search import HybridSearch
from jaxminlp._model.problem import flatten
from jaxminlp._presolve import model as presolve
from jaxminlp._presolve.dense import DenseModel

OPTIMUM = 0.16 + 0.5


def problem(row=lambda x: x[0] + x[1] - 2):
    """A new one each time, since what presolve finds lives as long as the problem."""
    variables = jm.Real(-4, 4, shape=2), jm.Integer(-4, 4)
    return jm.Problem(
        lambda v: (v[0][0] - v[1]) ** 2 + (v[0][1] - 1) ** 2 + (v[1] - 2.4) ** 2,
        variables,
        inequalities=lambda v: row(v[0]),
    )


def refuse(*_, **__):
    raise Unsupported("too large")


def routines(problem):
    flat = flatten(problem)
    model = presolve.presolved(flat, by_class=True)
    found = model.evaluator(flat).tape, model.kkt_oracle(flat).of_steps, model.propagator(flat).tape
    return [None if routine is None else type(routine) for routine in found]


@pytest.mark.parametrize(
    ("module", "name", "value", "expected"),
    [
        (newton, "_MAX_PRODUCTS", 0, [Tape, Function, Tape]),
        (intervals, "narrowed", refuse, [Tape, Tape, None]),
        (presolve.PresolvedModel, "_suits_newton_tape", False, [Tape, Function, Tape]),
    ],
)
def test_each_tape_may_be_missing(module, name, value, expected, monkeypatch, float64):
    monkeypatch.setattr(module, name, value)
    assert routines(model := problem()) == expected
    assert jm.solve(model, target=OPTIMUM + 1e-6).fun == pytest.approx(OPTIMUM, abs=1e-6)


def test_a_model_too_large_for_dense_algebra_is_searched_without_the_tree(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_PRODUCTS", 0)
    monkeypatch.setattr(tuning, "MOST_DENSE", 0)
    monkeypatch.setattr(DenseModel, "steps", refuse)
    assert jm.solve(problem()).fun == pytest.approx(OPTIMUM, abs=1e-3)


def test_tapes_that_contradict_the_function_are_given_up(monkeypatch):
    structure_of, presolves = presolve.structure_of, []
    loose = problem(lambda x: x[0] + x[1] - 7)
    monkeypatch.setattr(presolve, "structure_of", lambda _: structure_of(flatten(loose)))
    start = HybridSearch._presolve

    def noted(search, best, opaque, *more):
        presolves.append(opaque)
        start(search, best, opaque, *more)

    monkeypatch.setattr(HybridSearch, "_presolve", noted)
    result = jm.solve(problem(), jm.Hybrid(convex=True), target=OPTIMUM + 1e-6)
    assert presolves == [False, True]
    assert (result.feasible, result.fun) == (True, pytest.approx(OPTIMUM, abs=1e-6))


def test_an_accelerators_kernels_find_the_optimum(accelerator):
    result = jm.solve(problem(), target=OPTIMUM + 1e-6)
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-6)
