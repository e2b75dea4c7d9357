"""Check an accelerator's answers, and measure it beside one core, in under 8 minutes.

Several rows compile at once, and are then timed in turn. The exit status is 1 if an answer is
wrong or a row is missing.
"""

import argparse
import sys
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

import numpy as np

from bench.accelerator import trials
from bench.accelerator.processes import Process
from bench.families import FAMILIES
from bench.tables import Table
from bench.throughput.models import MODELS

_CPU_SCENARIOS, _CPU_MEMBERS, _AGREEMENT = 256, [4096, 65_536], 0.98
_HEADERS = {
    "answers": "Method, Found, Optimum, Right",
    "populations": "Method, Model, Million evaluations a second, On one core, Ratio, Memory (GiB)",
    "scenarios": "Model, Scenarios, A second, On one core, Ratio, At the CPU's value, Set-up (s), "
    "Memory (GiB), Launches in a step, Waits",
}

# A row yields the jobs that prepare it, and then its cells and whether it is right.
Row = Iterator[Any]


def _answer(method: str, *, ready: float, end: float, core: int) -> Row:
    with Process() as accelerator:
        yield [job := accelerator.until(ready, trials.solved, method)]
        fun, optimum, is_right = job.result()
    yield (method, f"{fun:.7g}", f"{optimum:.7g}", "yes" if is_right else "NO"), is_right


def _population(method: str, model: str, size: int, *, ready: float, end: float, core: int) -> Row:
    with Process() as accelerator, Process(core) as cpu:

        def both(deadline: float) -> list[Any]:
            sides = (accelerator, [size]), (cpu, _CPU_MEMBERS)
            return [side.until(deadline, trials.population, method, model, n) for side, n in sides]

        yield both(ready)
        (ours, memory), (theirs, _) = (job.result() for job in both(end))
    rates = f"{ours / 1e6:,.0f}", f"{theirs / 1e6:.1f}", f"{ours / theirs:.0f}"
    yield (method, model, *rates, f"{memory:.1f}"), True


def _scenarios(name: str, least: int, *, ready: float, end: float, core: int) -> Row:
    with Process() as accelerator, Process(core) as cpu:
        sides = (accelerator, least), (cpu, _CPU_SCENARIOS)
        yield (jobs := [side.until(ready, trials.set_up_scenarios, name, n) for side, n in sides])
        set_up, step = jobs[0].result(), {"launches": "-", "waits": "-"}
        jobs = [side.until(end, trials.scenarios, name, n) for side, n in sides]
        ours, theirs = (job.result() for job in jobs)
        with suppress(LookupError):  # XLA's text is no stable format
            step = accelerator.until(end, trials.step_of_scenarios, name).result()
    common = ours.fun[: len(theirs.fun)], theirs.fun[: len(ours.fun)]
    share = np.mean(np.isclose(*common, rtol=1e-4, atol=0, equal_nan=True))
    rates = (f"{number:,.0f}" for number in (len(ours.fun), ours.rate, theirs.rate))
    ratios = f"{ours.rate / theirs.rate:.1f}", f"{share:.1%} of {len(common[0]):,}"
    costs = f"{set_up:.0f}", f"{ours.gibibytes:.1f}", step["launches"], step["waits"]
    yield (f"`{name}`", *rates, *ratios, *costs), share >= _AGREEMENT and ours.rate > 0


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.accelerator", description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="*", choices=trials.SOLVES, default=list(trials.SOLVES))
    add("--families", nargs="*", choices=FAMILIES, default=["dispatch", "process"])
    add("--models", nargs="*", choices=MODELS, default=["constrained", "transcendental"])
    add("--scenarios", type=int, default=2**15, help="the least that are timed")
    add("--members", type=int, default=2**20)
    add("--jobs", type=int, default=4, help="rows that compile at once, and share the memory")
    add("--set-up", type=float, default=180, help="seconds that they may take to compile")
    add("--seconds", type=float, default=470, help="for the whole command")
    return parser.parse_args()


def main() -> None:
    options = _options()
    end, all_right, tables = time.time() + options.seconds, True, {}
    with Process() as process:
        print(process.until(end, trials.device).result(), flush=True)
    populations = [(m, k, options.members) for k in options.models for m in trials.POPULATIONS]
    plan = [
        *(("answers", _answer, (method,)) for method in options.methods),
        *(("populations", _population, args) for args in populations),
        *(("scenarios", _scenarios, (name, options.scenarios)) for name in options.families),
    ]
    for first in range(0, len(plan), options.jobs):
        group, ready = plan[first : first + options.jobs], min(time.time() + options.set_up, end)
        rows = [
            make(*args, ready=ready, end=end, core=-1 - i)
            for i, (_, make, args) in enumerate(group)
        ]
        wait([job for row in rows for job in next(row)])
        for (kind, _, args), row in zip(group, rows, strict=True):
            if kind not in tables:
                tables[kind] = Table(f"accelerator-{kind}", *_HEADERS[kind].split(", "))
            try:
                cells, is_right = next(row)
            except Exception:
                traceback.print_exc()
                cells, is_right = (*args[:2], "failed, or ran out of time"), False
            tables[kind].row(*cells)
            all_right &= bool(is_right)
    sys.exit(not all_right)


if __name__ == "__main__":
    main()
