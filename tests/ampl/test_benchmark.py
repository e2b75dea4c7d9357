"""The MINLPLib benchmark catches false claims, and resumes."""

import json

import pyomo.environ as pyo
import pytest

from bench.minlplib.__main__ import main
from bench.minlplib.instances import read_instances
from bench.minlplib.judge import judged
from bench.minlplib.trial import Answer


@pytest.fixture
def folder(tmp_path):
    """One model, whose columns are (x, k) and whose maximum is 6.5 at (1.5, 2)."""
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(bounds=(0, 1.5)), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.room = pyo.Constraint(expr=m.x**2 + m.k <= 4.5)
    m.gain = pyo.Objective(expr=3 * m.x + m.k, sense=pyo.maximize)
    m.write(str(tmp_path / "toy.nl"))
    (tmp_path / "instances.csv").write_text("name,sense,best\ntoy,max,6.5\n")
    return tmp_path


@pytest.mark.parametrize(
    ("answer", "solved", "false_claim"),
    [
        (Answer("optimal", [1.5, 2], bound=6.5), True, None),
        (Answer("feasible", [1.4, 2]), False, None),
        (Answer("optimal", [1.4, 2]), False, "optimal"),
        (Answer("feasible", [1.4, 2], bound=6.3), False, "bound"),
        (Answer("feasible", [1.5, 3]), False, "feasible"),
        (Answer("feasible", [1.5, 2.1]), False, "feasible"),
        (Answer("feasible", [1.501, 2]), False, "feasible"),
        (Answer("feasible", [float("nan"), 2]), False, "feasible"),
        (Answer("infeasible"), False, "infeasible"),
        (Answer("killed"), False, None),
    ],
)
def test_points_are_judged_apart_from_claims(folder, answer, solved, false_claim):
    [instance] = read_instances(folder / "instances.csv", folder)
    record = judged(instance, answer, 10)
    assert (record["solved"], record["false_claim"]) == (solved, false_claim)


def test_a_second_run_adds_only_what_is_missing(folder, capsys):
    out = folder / "out.jsonl"
    common = [str(folder), "--out", str(out), "--stop-at-solved", "--solvers", "scip"]
    main(common)
    out.write_text(out.read_text() + '{"solver": "cut sh')
    main([*common, "bonmin", "de"])
    first, _, *later = out.read_text().splitlines()
    records = [json.loads(line) for line in (first, *later)]
    assert [(r["solver"], r["solved"]) for r in records] == [
        ("scip", True),
        ("bonmin", True),
        ("de", True),
    ]
    assert "| all | de | 1 | 1 | 1 | 0 | 0 |" in capsys.readouterr().out
    assert out.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
