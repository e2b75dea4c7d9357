"""Check an accelerator's answers against the CPU's, and measure both, in under 8 minutes.

The CPU's side is a process of its own on one core. The exit status is 1 if answers differ.
"""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from bench.accelerator import trials
from bench.families import FAMILIES
from bench.tables import Table

_LAST_START = 380  # seconds; a slow machine leaves out the rows that would begin later
_CPU_SCENARIOS, _CPU_MEMBERS, _AGREEMENT = 256, [4096, 65_536], 0.98


def _agree(ours: Any, theirs: Any) -> Any:
    return np.isclose(ours, theirs, rtol=1e-4, atol=0, equal_nan=True)


class _Comparison:
    def __init__(self, cpu: ProcessPoolExecutor) -> None:
        self._cpu, self._began, self.is_right = cpu, time.perf_counter(), True

    def _both(self, trial: Callable[..., Any], ours: tuple, theirs: tuple) -> tuple[Any, Any]:
        job = self._cpu.submit(trial, *theirs)
        return trial(*ours), job.result()

    def _in_time(self, rows: Iterable[Any], table: Table) -> Iterator[Any]:
        for row in rows:
            if time.perf_counter() - self._began > _LAST_START:
                table.note(f"No time was left for {row}.")
            else:
                yield row

    def answers(self, methods: list[str]) -> None:
        table = Table("accelerator-answers", "Method", "Accelerator", "CPU", "Agree")
        for method in self._in_time(methods, table):
            ours, theirs = self._both(trials.solved, (method,), (method,))
            table.row(
                method, f"{ours:.7g}", f"{theirs:.7g}", "yes" if _agree(ours, theirs) else "NO"
            )
            self.is_right &= bool(_agree(ours, theirs))

    def scenarios(self, names: list[str], least: int) -> None:
        rates = ("Scenarios", "A second", "On one core", "Ratio", "At the CPU's value")
        costs = ("Set-up (s)", "Memory (GiB)", "Launches in a step", "Waits")
        table = Table("accelerator-scenarios", "Model", *rates, *costs)
        for name in self._in_time(names, table):
            ours, theirs = self._both(trials.scenarios, (name, least), (name, _CPU_SCENARIOS))
            share = np.mean(_agree(ours.fun[: len(theirs.fun)], theirs.fun[: len(ours.fun)]))
            table.row(
                f"`{name}`",
                *(f"{number:,.0f}" for number in (ours.count, ours.rate, theirs.rate)),
                f"{ours.rate / theirs.rate:.1f}",
                f"{share:.1%}",
                f"{ours.set_up:.0f}",
                f"{ours.gibibytes:.2f}",
                f"{ours.step['launches']:,}",
                ours.step["waits"],
            )
            self.is_right &= bool(share >= _AGREEMENT)

    def populations(self, models: list[str], members: int) -> None:
        rates = ("Million evaluations a second", "On one core", "Ratio")
        table = Table("accelerator-populations", "Method", "Model", *rates, "Peak so far (GiB)")
        for row in self._in_time([(m, k) for k in models for m in ("LineUp", "Subspace")], table):
            ours, theirs = self._both(trials.population, (*row, [members]), (*row, _CPU_MEMBERS))
            cells = (f"{ours / 1e6:,.0f}", f"{theirs / 1e6:.1f}", f"{ours / theirs:.0f}")
            table.row(*row, *cells, f"{trials.peak_gibibytes():.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accelerator", description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=trials.SOLVES, default=list(trials.SOLVES))
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=["dispatch", "process"])
    parser.add_argument("--models", nargs="*", default=["constrained", "transcendental"])
    parser.add_argument("--scenarios", type=int, default=2**15, help="the least that are timed")
    parser.add_argument("--members", type=int, default=2**20)
    options = parser.parse_args()
    device = jax.devices()[0]
    print(f"{device.device_kind}, JAX {jax.__version__}, float64", flush=True)
    if device.platform == "cpu":
        print('JAX sees no accelerator, so both sides are CPUs. Try: pip install ".[cuda]"')
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), trials.be_one_core) as cpu:
        comparison = _Comparison(cpu)
        comparison.answers(options.methods)
        comparison.populations(options.models, options.members)
        comparison.scenarios(options.families, options.scenarios)
    sys.exit(not comparison.is_right)


if __name__ == "__main__":
    main()
