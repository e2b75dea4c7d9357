"""Set-up, memory and promptness of the command line as one sparse model grows.

Each size of unit commitment is solved as a .nl file and as jnp code. Times are from the start of
the process, with the cache of compiled code off. A second run gets SIGTERM in its set-up, and a
third in its search.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from bench.commitment import Commitment
from bench.tables import Table
from bench.unit import UNIT, environment, timed

PHASES, PAUSE = (b"compiling", b"searching"), 0.5  # seconds from a phase's start to the signal
SHAPES = {100: (4, 8), 300: (8, 12), 1000: (14, 24), 3000: (42, 24), 10_000: (139, 24)}


class Run(NamedTuple):
    start: float  # seconds until the first chunk of the search has ended
    seconds: float
    gibibytes: float
    result: dict[str, Any]


def command(file: Path, options: list[str]) -> subprocess.Popen:
    line = [sys.executable, "-m", "jaxminlp", "solve", file, "--json", "--progress=1", *options]
    with file.with_suffix(".json").open("w") as answer:
        return subprocess.Popen(line, env=environment(None), stdout=answer, stderr=subprocess.PIPE)


def wait_for(process: subprocess.Popen, phase: bytes) -> None:
    """Until the progress line shows it, or the process ends."""
    shown = b""
    while phase not in shown and (more := process.stderr.read1()):
        shown += more


def answer_to(file: Path) -> dict[str, Any]:
    text = file.with_suffix(".json").read_text()
    return json.loads(text) if text else sys.exit(f"jaxminlp solve {file} gave no answer.")


def to_the_limit(file: Path, options: list[str]) -> Run:
    began = time.perf_counter()
    with command(file, options) as process:
        wait_for(process, b"searching")
        start = time.perf_counter() - began
        process.stderr.read()
        usage = os.wait4(process.pid, 0)[2]
    return Run(start, time.perf_counter() - began, usage.ru_maxrss / 2**20, answer_to(file))


def delay_after_signal(file: Path, options: list[str], phase: bytes) -> float:
    with command(file, options) as process:
        wait_for(process, phase)
        time.sleep(PAUSE)
        sent = time.perf_counter()
        process.terminate()
        process.communicate()
    return time.perf_counter() - sent


def written(folder: Path, variables: int, form: str) -> Path:
    shape = SHAPES.get(variables, (round(variables / 72), 24))
    if form == "nl":
        return Commitment(*shape).write(folder / "model.nl")
    code = f"from bench.commitment import Commitment\nproblem = Commitment{shape}.problem()\n"
    (folder / "model.py").write_text(code)
    return folder / "model.py"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.scaling", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=list(SHAPES), help="variables")
    parser.add_argument("--forms", nargs="+", choices=["nl", "jnp"], default=["nl", "jnp"])
    parser.add_argument("--time-limit", type=float, default=10, help="seconds of search (10)")
    parser.add_argument("--method", default="hybrid")
    given = parser.parse_args()
    options = [f"--time-limit={given.time_limit}", f"--method={given.method}"]
    times = "Start, units", "All set-up, units", "GiB", "Overrun, s", "After SIGTERM, s"
    table = Table("scaling", "Variables", "Form", *times, "Value", "Gap")
    for variables in given.sizes:
        for form in given.forms:
            with tempfile.TemporaryDirectory() as folder:
                file, unit = written(Path(folder), variables, form), timed(UNIT, None)
                start, seconds, gibibytes, result = to_the_limit(file, options)
                delays = [delay_after_signal(file, options, phase) for phase in PHASES]
            spent = min(result["search_seconds"], given.time_limit) + result["compile_seconds"]
            table.row(
                f"{variables:,}",
                form,
                f"{start / unit:.1f}",
                f"{result['compile_seconds'] / unit:.1f}",
                f"{gibibytes:.2f}",
                f"{seconds - spent:.2f}",
                ", ".join(f"{delay:.2f}" for delay in delays),
                f"{result['fun']:.7g}" if result["feasible"] else "none",
                "none" if result["gap"] is None else f"{result['gap']:.1e}",
            )


if __name__ == "__main__":
    main()
