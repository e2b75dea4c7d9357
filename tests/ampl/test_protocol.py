"""The parts of the AMPL protocol that need no search."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxminlp as jm
from jaxminlp._ampl.keywords import read_keywords
from jaxminlp._ampl.parser import parse
from jaxminlp._ampl.solution import reply_to, write_sol
from jaxminlp._cli import ampl
from jaxminlp._cli.options import converted
from jaxminlp._cli.program import run

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("variable", "arguments"),
    [
        ('seed=2 checkpoint="C:\\my run#1"', []),
        ("seed 2 checkpoint = 'C:\\my run#1'", []),
        ("seed=1", ["seed=2", "checkpoint=C:\\my run#1"]),
        ("", ["seed", "2", 'checkpoint="C:\\my run#1"']),
        ("wantsol=1", ["seed 2.0", "checkpoint", "=", "C:\\my run#1"]),
    ],
)
def test_options_in_every_form(variable, arguments):
    options = converted(read_keywords(variable, arguments))
    assert repr(options) == repr({"seed": 2, "checkpoint": "C:\\my run#1"})


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("timelimit=3", "Did you mean time_limit?"),
        ("seed=1.5", "seed: '1.5' is not a whole number"),
        ("time_limit=-1", "0 or more"),
        ("seed", "'seed' has no value"),
    ],
)
def test_a_bad_option_leaves_no_earlier_answer(written, sample, capsys, option, cause):
    stale = written("an earlier answer", "model.sol")
    assert run([str(written(sample)), "-AMPL", option]) == 2
    assert cause in capsys.readouterr().err
    assert not stale.exists()


def result(status, stop):
    return SimpleNamespace(
        status=jm.Status(status),
        stop=jm.Stop(stop),
        feasible=status in ("optimal", "feasible", "unbounded"),
        message="Two\n\nlines, é.",
        fun=1.5,
        bound=-np.inf,
        gap=np.inf,
        x=np.array([0.1, 1 / 3, 2, 1]),
        multipliers=SimpleNamespace(inequalities=np.array([-2.0, 0.0])),
    )


@pytest.mark.parametrize(
    ("status", "stop", "code"),
    [
        ("optimal", "exhausted", 0),
        ("feasible", "time_limit", 100),
        ("infeasible", "exhausted", 200),
        ("unbounded", "exhausted", 300),
        ("no_feasible_point", "stalled", 470),
        ("no_feasible_point", "evaluation_limit", 473),
        ("no_feasible_point", "time_limit", 472),
        ("no_feasible_point", "interrupted", 471),
    ],
)
def test_the_sol_file(written, sample, tmp_path, status, stop, code):
    found = result(status, stop)
    write_sol(tmp_path / "model.sol", parse(written(sample)), reply_to(found))
    message, blank, options, *numbers, last = (tmp_path / "model.sol").read_text().splitlines()
    body = [2, 2, 4, 4, 2, 0, *found.x] if found.feasible else [2, 0, 4, 0]
    assert message.startswith(f"jaxminlp {jm.__version__}: Two lines")
    assert (blank, options, last) == ("", "Options", f"objno 0 {code}")
    assert list(map(float, numbers)) == [3, 1, 1, 0, *body]


@pytest.mark.parametrize(
    ("first_line", "block"),
    [
        ("g3 0 1 0", "Options 3 0 1 0 2 2 4 4"),
        ("g5 2 1 0 7 20240101", "Options 5 2 1 0 7 20240101 2 2 4 4"),
        ("g3 1 3 0 1e-7", "Options 5 1 3 0 2 2 4 4 1e-07"),
        ("g2 1", "Options 2 1 0 2 2 4 4"),
        ("g", ""),
    ],
)
def test_the_options_of_the_header_are_sent_back(written, sample, tmp_path, first_line, block):
    model = parse(written(sample.replace("g3 1 1 0", first_line)))
    write_sol(tmp_path / "model.sol", model, reply_to(result("optimal", "exhausted")))
    assert (tmp_path / "model.sol").read_text().splitlines()[2:-7] == block.split()


def test_crossed_bounds_are_an_infeasible_model(written, sample, tmp_path):
    written(sample.replace("0 -2 2", "0 2 -2"), "my.model.nl")
    assert run([str(tmp_path / "my.model"), "-AMPL"]) == 0
    assert (tmp_path / "my.model.sol").read_text().endswith("objno 0 200\n")


def test_a_failed_search_is_reported_in_the_file(written, sample, tmp_path, monkeypatch):
    def exhaust_memory(problem):
        raise MemoryError

    monkeypatch.setattr(ampl, "from_nl", lambda model, devices: None)
    monkeypatch.setattr("jaxminlp._driver.solve.solve", exhaust_memory)
    assert run([str(written(sample)), "-AMPL"]) == 0
    assert (tmp_path / "model.sol").read_text().endswith("objno 0 500\n")
