"""Pyomo writes the files, checks the values and derivatives, and calls the installed program."""

import os
import sysconfig

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.opt.plugins.sol import ResultsReader_sol

import jaxminlp as jm
from jaxminlp._ampl.parser import parse
from jaxminlp._ampl.solution import Code, Reply, write_sol
from jaxminlp._cli import files
from jaxminlp._cli.program import run


def zoo():
    """Every class of column, every operator that Pyomo writes, and a defined variable."""
    m = pyo.ConcreteModel()
    places = ["both", "rows", "objective", "linear"]
    m.x = pyo.Var(places, bounds=(0.1, 0.9))
    m.k = pyo.Var(places, domain=pyo.Integers, bounds=(1, 4))
    m.on = pyo.Var(domain=pyo.Binary)
    a, b, k = m.x["both"], m.x["rows"], m.k["rows"]
    m.mix = pyo.Expression(expr=a * m.k["both"] + 2 * a)
    names = ["sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "log10", "sqrt"]
    m.smooth = pyo.ConstraintList()
    for body in [
        *(getattr(pyo, name)(a * b) for name in names),
        a**k + 2**b + b**2.5 + (a - 3) ** 3 + abs(a - b),
        m.mix / (b + k) - m.mix**2,
        m.x["linear"] - 3 * m.k["linear"] + m.on,
    ]:
        m.smooth.add((-50, body, 50))
    m.others = pyo.ConstraintList()
    for body in [
        *(getattr(pyo, name)(a * b) for name in ["sinh", "cosh", "tanh", "asinh", "atanh"]),
        pyo.acosh(k + a),
        pyo.floor(5 * a) + pyo.ceil(k * b),
        pyo.Expr_if(a <= b, a * k, pyo.log(a - b + 1)),
    ]:
        m.others.add(body <= 9)
    m.gain = pyo.Objective(
        expr=m.mix * m.x["objective"] / m.k["objective"] + m.on + 7, sense=pyo.maximize
    )
    return m


def test_values_and_derivatives_agree_with_pyomo(tmp_path, float64):
    m = zoo()
    m.write(str(tmp_path / "zoo.nl"), io_options={"symbolic_solver_labels": True})
    problem = jm.read_nl(tmp_path / "zoo.nl")
    columns = [m.find_component(name) for name in problem.variables.names]
    rows = [m.find_component(name) for name in (tmp_path / "zoo.row").read_text().split()[:-1]]
    assert problem.sense == "max"
    assert problem.variables.integer.tolist() == [column.is_integer() for column in columns]

    def values(x):
        found = problem.evaluate(x)
        return jax.numpy.append(found.inequalities, found.fun)

    ours = jax.jit(lambda x: (values(x), jax.jacrev(values)(x)))
    bodies = [*(row.body for row in rows), m.gain.expr]
    smooth = [row.parent_component() is m.smooth for row in rows] + [True]
    rng = np.random.default_rng(0)
    for _ in range(5):
        x = rng.uniform(problem.variables.lower, problem.variables.upper)
        for column, value in zip(columns, x, strict=True):
            column.set_value(value, skip_validation=True)
        found, jacobian = map(np.asarray, ours(x))
        np.testing.assert_allclose(found, [pyo.value(body) for body in bodies], rtol=1e-12)
        for body, gradient, differentiable in zip(bodies, jacobian, smooth, strict=True):
            if differentiable:  # by Pyomo
                expected = differentiate(body, wrt_list=columns)
                np.testing.assert_allclose(gradient, expected, rtol=1e-10)


@pytest.fixture
def solver(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    return pyo.SolverFactory("asl:jaxminlp")


@pytest.fixture
def solve_here(monkeypatch, tmp_path):
    """What Pyomo's solver object does, but in this process, which has imported JAX already."""
    monkeypatch.setattr(files, "start_jax", lambda devices: None)

    def solve(m, *options):
        _, symbols = m.write(str(tmp_path / "model.nl"))
        assert run([str(tmp_path / "model"), "-AMPL", *options]) == 0
        results = ResultsReader_sol()(str(tmp_path / "model.sol"))
        results._smap_id = symbols
        m.solutions.load_from(results)
        return results

    return solve


def plant(sense):
    """The optimum is k = 2, x = y = 1, where the objective is +-(2 + 0.04)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.demand = pyo.Constraint(expr=m.x + m.y >= 2)
    m.room = pyo.Constraint(expr=m.x * m.k <= 30)
    m.cost = pyo.Objective(expr=int(sense) * (m.x**2 + m.y**2 + (m.k - 2.2) ** 2), sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_the_version_is_known(solver):
    assert solver.available()
    assert ".".join(map(str, solver.version())).startswith(jm.__version__)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_feasible_model_gets_its_point_and_duals(solver, sense):
    m, sign = plant(sense), int(sense)
    options = {"target": sign * 2.040001, "seed": 3, "method": "hybrid", "time_limit": 30}
    results = solver.solve(m, options=options)
    assert results.solver.termination_condition == "optimal"
    assert (results.solver.id == 100) == ("not proved optimal" in results.solver.message)
    assert [m.x(), m.y(), m.k()] == pytest.approx([1, 1, 2], abs=1e-3)
    # With demand d the objective is +-d**2 / 2, so it changes at the rate +-d.
    assert [m.dual[m.demand], m.dual[m.room]] == pytest.approx([2 * sign, 0], abs=1e-2)


def test_an_infeasible_model_is_proved_so(solve_here):
    m = pyo.ConcreteModel()
    m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.square = pyo.Constraint(expr=m.k**2 == 2)
    m.cost = pyo.Objective(expr=m.k)
    assert solve_here(m).solver.termination_condition == "infeasible"
    assert m.k.value is None


def test_a_time_limit_without_a_point_is_a_limit(solve_here):
    m = plant(pyo.minimize)
    m.needle = pyo.Constraint(expr=pyo.sin(m.x) * m.y == 0.123)
    results = solve_here(m, "time_limit=0")
    assert (results.solver.termination_condition, results.solver.id) == ("maxIterations", 472)
    assert m.x.value is None


def test_a_time_limit_with_a_point_returns_it_as_unproved(solve_here):
    m = plant(pyo.minimize)
    m.x.value, m.y.value, m.k.value = 2, 3, 4
    results = solve_here(m, "time_limit=0")
    assert (results.solver.status, results.solver.id) == ("warning", 100)
    assert "not proved optimal" in results.solver.message
    assert m.demand.slack() >= 0 and m.cost() <= 4 + 9 + 1.8**2 + 1e-9


@pytest.mark.parametrize(
    ("code", "condition", "points"), [(100, "optimal", 1), (300, "unbounded", 0)]
)
def test_pyomo_takes_no_point_from_an_unbounded_model(written, sample, code, condition, points):
    path = written(sample.replace("g3 1 1 0", "g3 1 3 0 1e-7"))
    write_sol(path.with_suffix(".sol"), parse(path), Reply(Code(code), "", (), [1.0] * 4))
    results = ResultsReader_sol()(str(path.with_suffix(".sol")))
    assert (results.solver.termination_condition, len(results.solution)) == (condition, points)
