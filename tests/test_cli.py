"""The command line: in a real process where streams and settings matter, else in this one."""

import itertools
import json
import subprocess
import sys
from unittest.mock import Mock

import pytest

import jaxminlp as jm
from jaxminlp._cli import files
from jaxminlp._cli.program import run

MODEL = """
import atexit, os
import jax.numpy as jnp
import jaxminlp as jm
from neighbour import CENTRE

print("from Python")
os.write(1, b"from the descriptor\\n")
atexit.register(print, "at exit")
tenth = jnp.array(0.1)

def cost(v):
    print("while tracing")
    return (v["k"] - CENTRE) ** 2 + tenth

problem = jm.Problem(cost, {"k": jm.Integer(0, 5)})
hopeless = jm.Problem(cost, {"k": jm.Integer(0, 5)}, inequalities=lambda v: {"cap": 9 - v["k"]})

if __name__ == "__main__":
    raise SystemExit("must not run")
"""
# Minimise (k - 2) ** 2 over the integers 0 to 9, with k <= 7.
NL = (
    "g3 1 1 0|1 1 1|0 1|0 0|0 1 0|0 0|0 0 0 0 1|1 0|0 0|0 0 0|"
    "O0 0|o5|o0|v0|n-2|n2|r|1 7|b|0 0 9|J0 1|0 1|"
).replace("|", "\n")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A folder to work in. Whatever the program changes in this process is put back."""
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "neighbour.py").write_text("CENTRE = 3")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "start_jax", lambda devices: None)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "argv", sys.argv.copy())
    monkeypatch.setattr("atexit.register", lambda function, *args, **kwargs: function)
    return tmp_path


def process(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=300)


@pytest.mark.quick
def test_the_version_needs_no_jax():
    done = process("-X", "importtime", "-m", "jaxminlp", "-v")
    assert (done.returncode, done.stdout) == (0, f"jaxminlp {jm.__version__}\n")
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"jax", "numpy"}


def test_json_stands_alone(folder):
    done = process("-m", "jaxminlp", "solve", "model.py", "--json", "--target", "0.2")
    found = json.loads(done.stdout, parse_constant=pytest.fail)
    assert (done.returncode, found["x"], found["fun"]) == (0, {"k": 3}, 0.1)
    for noise in ("from Python", "from the descriptor", "while tracing", "at exit"):
        assert noise in done.stderr


STUCK = """
import signal, threading
import jaxminlp as jm
from jaxminlp._kernels import compile

def endless(lowered):
    signal.raise_signal(signal.SIGTERM)
    threading.Event().wait()

problem = jm.Problem(lambda x: (x - 1) ** 2, jm.Real(0, 6))
jm.solve(problem, time_limit=0)
compile._cached = lambda key, *_: endless(key)
"""


def test_a_signal_gives_the_answer_and_no_compilation_delays_the_exit(folder):
    (folder / "stuck.py").write_text(STUCK)
    done = process("-m", "jaxminlp", "solve", "stuck.py", "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["stop"], found["fun"]) == (0, "interrupted", 4)
    assert found["multipliers"]["bounds"] is None and "multipliers are left out" in done.stderr


def test_reading_counts_as_set_up(folder, capsys, monkeypatch):
    times = itertools.count(0, 1000)
    for module in ("solve", "search"):
        monkeypatch.setattr(f"jaxminlp._cli.{module}.time", Mock(perf_counter=times.__next__))
    run(["solve", "model.py", "--json", "--time-limit", "0"])
    assert json.loads(capsys.readouterr().out)["compile_seconds"] > 1000


def test_nothing_feasible_is_status_1(folder, capsys):
    assert run(["solve", "model.py:hopeless", "--max-evaluations", "1"]) == 1
    assert "cap" in capsys.readouterr().out


def test_a_nl_file_is_reported_by_name_and_plotted(folder, capsys):
    (folder / "my model.NL").write_text(NL)
    (folder / "my model.col").write_text("stages\n")
    assert run(["solve", "my model.NL", "--target", "0", "--plot", "run.svg"]) == 0
    assert ["stages", "2"] in [line.split() for line in capsys.readouterr().out.splitlines()]
    assert "<svg" in (folder / "run.svg").read_text()


def test_every_flag_reaches_solve(folder, monkeypatch):
    def interrupt(problem, **options):
        given.update(options)
        raise KeyboardInterrupt

    given = {}
    monkeypatch.setattr("jaxminlp._driver.solve.solve", interrupt)
    flags = "--method lineup --seed 9007199254740993 --time-limit 2.5 --max-evaluations 1e4 "
    flags += "--target -1e3 --tolerance 1e-8 --solutions 3 --checkpoint run.npz --progress 0"
    assert run(["solve", "model.py", *flags.split(), "--devices", "2"]) == 130
    assert given == {
        "method": "lineup",
        "seed": 9007199254740993,
        "time_limit": 2.5,
        "max_evaluations": 10_000,
        "target": -1000,
        "tolerance": 1e-8,
        "solutions": 3,
        "checkpoint": "run.npz",
        "progress": False,
        "devices": 2,
    }


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "source", "cause"),
    [
        ("absent.nl", "", "absent.nl: No such file"),
        ("absent.py:name", "", "absent.py: No such file"),
        (".", "", ".: Is a directory"),
        ("neighbour.py", "", "neighbour.py does not define 'problem'"),
        ("model.py:other", "", "Use model.py:problem or model.py:hopeless"),
        ("model.py:cost", "", "as a function, not a jm.Problem"),
        ("model.py --method simplex", "", "'simplex', which is not a method"),
        ("model.py --plot run.doc", "", "no image format"),
        ("model.py --plot absent/run.png", "", "cannot be written"),
        ("bad.nl", "", "bad.nl, line 1: the file is empty"),
        ("bad.nl", NL[:-9], "bad.nl, line 20"),
        ("bad.py", "x = 1\ny = (", "bad.py, line 2: SyntaxError"),
        ("bad.py", "x = 1\nraise KeyError('\\x1b[2J')", "bad.py, line 2: KeyError"),
        ("bad.py", "raise OSError('\\x1b[2J')", r"OSError: \x1b[2J"),
        ("bad.py", "import sys\nsys.exit(0)", "bad.py, line 2: SystemExit"),
        (
            "bad.py",
            "import math, jaxminlp as jm\nproblem = jm.Problem(lambda x: math.sin(x), jm.Real())",
            "bad.py, line 2",
        ),
    ],
)
def test_bad_input_is_status_2_and_a_message(folder, capfd, arguments, source, cause):
    for name in ("bad.py", "bad.nl"):
        (folder / name).write_text(source)
    assert run(["solve", *arguments.split(), "--json"]) == 2
    out, err = capfd.readouterr()
    assert out == "" and cause in err and "Traceback" not in err


@pytest.mark.parametrize(
    "flag", ["--seed=-1", "--time-limit=soon", "--target=nan", "--solutions=0"]
)
def test_a_bad_value_names_its_flag(capsys, flag):
    with pytest.raises(SystemExit, match="2"):
        run(["solve", "model.py", flag])
    assert f"argument {flag.partition('=')[0]}: " in capsys.readouterr().err


def test_a_flag_names_the_rows_that_clash(folder, capfd):
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 9)), pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.cost = pyo.Objective(expr=pyo.log(m.x - 20))
    m.area, m.top = pyo.Constraint(expr=m.x * m.n >= 20), pyo.Constraint(expr=m.x <= 8)
    m.fence = pyo.Constraint(expr=m.x + m.n <= 8.9)
    m.write(path := str(folder / "field.nl"), io_options={"symbolic_solver_labels": True})
    assert run(["solve", path, "--find-conflict", "--json"]) == 1
    found = json.loads(capfd.readouterr().out)
    assert found["constraints"] == ["area", "fence"] and found["proved"]
    assert run(["solve", path, "--find-conflict", "--gap", "0.1"]) == 2
    assert "--gap has no meaning" in capfd.readouterr().err
