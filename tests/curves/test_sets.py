"""Special ordered sets and piecewise-linear terms in .nl files."""

import itertools
import struct

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.opt.plugins.sol import ResultsReader_sol
from scipy.optimize import linprog

import jaxminlp as jm
from jaxminlp._cli import files
from jaxminlp._cli.program import run
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation.model import LiftedModel
from jaxminlp._tree.spatial.tree import SpatialTree

pytestmark = pytest.mark.usefixtures("float64")


def written(path, suffixes=(), objective="n0", is_binary=False):
    """Four free variables and a free row. A suffix is its kind, its name and its values."""
    header = f"{'gb'[is_binary]}3 1 1 0\n4 1 1\n0 1\n0 0\n0 4 0\n0 0 1\n0 0\n0 0\n0 0\n0 0 0 0 0\n"
    records = []
    for kind, name, values in suffixes:
        records += [("S", kind, len(values), name), *(("", *pair) for pair in values.items())]
    tokens = [
        (t[0], (float if t[0] == "n" else int)(t[1:])) if t[0].isalpha() else ("", int(t))
        for t in objective.split()
    ]
    records += [("O", 0, 0), *tokens, ("r",), ("3",), ("b",), *[("3",)] * 4]

    def packed(field):
        if isinstance(field, str):
            return packed(len(field)) + field.encode()
        return struct.pack("<i" if isinstance(field, int) else "<d", field)

    def line(fields):
        return (
            b"".join(map(packed, fields))
            if is_binary
            else f"{' '.join(map(str, fields))}\r\n".encode()
        )

    path.write_bytes(
        header.encode() + b"".join(tag.encode() + line(rest) for tag, *rest in records)
    )
    return path


def by_tree(problem):
    """The best point that the tree alone hands out, and its bound."""
    flat = flatten(problem)
    with np.errstate(all="ignore"):
        model, best = LiftedModel(structure_of(flat), flat, flat.natural_bounds), 1e4
        tree = SpatialTree(model, model.rows_for_proof(), best)
        while not tree.is_finished:
            for found in map(problem.evaluate, tree.step(best - 1e-7).points):
                best = min(best, found.fun if found.violation < 1e-6 else best)
    return best, tree.bound


ALL, ORDER = range(4), {0: 2.5, 2: -1.0, 3: 0.5}  # x[2], x[1], x[3], x[0]


@pytest.mark.quick
@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize(
    ("suffixes", "excess"),
    [
        ([(0, "sosno", dict.fromkeys(ALL, 3)), (4, "ref", ORDER)], [7]),
        ([(4, "ref", ORDER), (4, "sosno", dict.fromkeys(ALL, -1.0))], [5]),
        ([(0, "sosno", dict.fromkeys(ALL, -1))], [3]),
        ([(0, "sosno", {0: 2, 1: 1, 2: 2, 3: 1})], [2, 1]),
        ([(0, "sosno", {0: -1, 1: -1, 2: 0, 3: 5})], None),
        ([(0, "sos", dict.fromkeys(ALL, 1)), (4, "sosref", ORDER)], [5]),
        ([(0, "sos", dict.fromkeys(ALL, 17)), (4, "sosref", ORDER)], [5]),
        ([(0, "sos", {0: 16, 1: 16, 2: 16, 3: 18}), (4, "sosref", ORDER)], [3]),
        ([(0, "sos", dict.fromkeys(ALL, 17)), (1, "sos", {0: 18})], None),
    ],
)
def test_evaluate_shows_each_set_beside_the_rows(tmp_path, suffixes, excess, is_binary):
    problem = jm.read_nl(written(tmp_path / "sets.nl", suffixes, is_binary=is_binary))
    found = problem.evaluate([1, -2, 4, 8])
    assert found.inequalities.shape == (1,) and np.array_equal(found.equalities, excess)
    assert found.violation == max(excess or [0])
    assert excess is None or problem.evaluate([1e30, -2, 4, 8]).violation >= 2


@pytest.mark.parametrize(
    ("suffixes", "objective", "message"),
    [
        ([(4, "sosno", {0: 1.5})], "n0", "line 12: suffix 'sosno' must be a whole number"),
        ([(4, "ref", {0: np.nan})], "n0", "line 12: suffix 'ref' must be a finite number"),
        (
            [(0, "sosno", dict.fromkeys(ALL, -1)), (4, "ref", {0: 1.0, 3: 2.0})],
            "n0",
            r"x\[1\] and x\[2\] both have the weight 0 .* Give each member its own",
        ),
        ([], "o64 3 n1 n5 n2 n4 n3 v0", "line 17: .* breakpoint 4 after 5. Give"),
        ([], "o64 2 n1 v1 n2 v0", "line 15: a piecewise-linear term needs a number"),
    ],
)
def test_a_bad_set_or_term_is_named(tmp_path, suffixes, objective, message):
    with pytest.raises(ValueError, match=message):
        jm.read_nl(written(tmp_path / "bad.nl", suffixes, objective))


@pytest.mark.parametrize("is_binary", [False, True])
def test_a_nonconvex_term_of_a_free_variable_is_proved(tmp_path, is_binary):
    term = "o64 5 n-1 n-20 n0.5 n10 n-2 n30 n7 n30 n4 v0"  # -10 at -20, 5 at 10, and -35 at 30
    problem = jm.read_nl(written(tmp_path / "term.nl", objective=term, is_binary=is_binary))
    values = [problem.evaluate([x, 0, 0, 0]).fun for x in (-1000, -20, 0, 10, 30, 1000)]
    assert values == [970, -10, 0, 5, -35, 3845]
    assert by_tree(problem) == pytest.approx((-35, -35), abs=1e-6)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), width=st.sampled_from([1, 2]), is_free=st.booleans())
def test_sets_of_signed_or_free_members_are_proved_as_by_enumeration(
    tmp_path, seed, width, is_free
):
    rng, m, n = np.random.default_rng(seed), pyo.ConcreteModel(), 8
    bounds = np.c_[-rng.integers(0, 3, n), rng.integers(0, 4, n)].astype(float)
    bounds[0] += 0.5 * (bounds[0] >= 0)
    bounds[:] = [-np.inf, np.inf] if is_free else bounds
    rows, cost = np.vstack([part := rng.normal(size=(4, n)), -part]), rng.normal(size=n)
    m.x = pyo.Var(range(n), bounds=lambda _, j: tuple(bounds[j].tolist()))
    x = np.array(list(m.x.values()))
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda _, i: rows[i] @ x <= 2)
    m.cost = pyo.Objective(expr=cost @ x)
    m.sets = pyo.SOSConstraint([0, 1], rule=lambda _, k: list(x[4 * k : 4 * k + 4]), sos=width)
    m.write(str(tmp_path / "sets.nl"))
    least = 1e4
    for firsts in itertools.product(range(5 - width), range(4, 9 - width)):
        zeros = np.delete(np.eye(n), np.add.outer(firsts, range(width)).ravel(), 0)
        found = linprog(cost, rows, np.full(len(rows), 2), zeros, 0 * zeros[:, 0], bounds)
        least = min(least, found.fun if found.success else least)
    best, bound = by_tree(jm.read_nl(tmp_path / "sets.nl"))
    assert best == pytest.approx(least, abs=1e-6) and least - 1e-6 < bound <= least + 1e-9


def test_pyomos_default_piecewise_gets_its_own_variables_and_duals(tmp_path, monkeypatch):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var()
    m.curve = pyo.Piecewise(
        m.y, m.x, pw_pts=[0, 1.5, 3, 5], f_rule=[1.1, -1.1, 2, 1.1], pw_constr_type="EQ"
    )
    m.least = pyo.Constraint(expr=m.x >= 2.25)
    m.cost = pyo.Objective(expr=m.y)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    _, symbols = m.write(str(tmp_path / "model.nl"))
    monkeypatch.setattr(files, "start_jax", lambda devices: None)
    assert run([str(tmp_path / "model"), "-AMPL"]) == 0
    results = ResultsReader_sol()(str(tmp_path / "model.sol"), suffixes=["dual"])
    results._smap_id = symbols
    m.solutions.load_from(results)
    assert results.solver.id == 0
    assert (m.x(), m.y(), m.dual[m.least]) == pytest.approx((2.25, 0.45, 3.1 / 1.5), abs=1e-4)
