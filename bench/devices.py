"""What a second core gives: to populations, and to one hard solve (Linux).

python -m bench.devices [TASK ...] [--seconds 0.7] [--repeats 3]

Each set-up has a process of its own, which compiles in a first run that is not counted. They take
turns, so that a slow spell of the machine hits all alike. Each figure is a speed over that of one
search on one pinned core, by the wall clock. The last column is the most that the machine allows:
the summed speeds of two pinned processes that run the same search at once and share nothing.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bench.tables import Table, geometric_mean


def _rugged() -> Any:
    from bench.throughput.models import MODELS

    return MODELS["constrained"].problem()


def _portfolio(assets: int = 32, held: int = 6) -> Any:
    """The least variance with few assets, whose relaxation is weak."""
    import jaxminlp as jm

    random = np.random.default_rng(0)
    loadings, own = random.normal(0.3, 0.3, (assets, 2)), random.uniform(0.3, 1, assets)
    return jm.Problem(
        lambda v: ((v["w"] @ loadings) ** 2).sum() + (own * v["w"] ** 2).sum(),
        {"on": jm.Binary(shape=assets), "w": jm.Real(0, 1, shape=assets)},
        inequalities=lambda v: (v["w"] - v["on"], v["on"].sum() - held),
        equalities=lambda v: v["w"].sum() - 1,
    )


def _lattice(size: int = 25) -> Any:
    """The nearest point of a random lattice."""
    import jaxminlp as jm

    random = np.random.default_rng(0)
    basis, centre = random.normal(size=(size, size)), random.uniform(-2, 2, size)
    return jm.Problem(lambda n: ((basis @ (n - centre)) ** 2).sum(), jm.Integer(-5, 5, shape=size))


def _autocorrelation(size: int = 19) -> Any:
    """The signs whose shifts agree least with them (Bernasconi, 1987)."""
    import jaxminlp as jm

    def energy(bits: Any) -> Any:
        signs = 2 * bits - 1
        return sum((signs[:-k] * signs[k:]).sum() ** 2 for k in range(1, size))

    return jm.Problem(energy, jm.Binary(shape=size))


class Task(NamedTuple):
    measure: str
    make: Callable[[], Any]
    method: str = "hybrid"
    convex: bool = False


RATE, PROOF = "evaluations/s", "s to the proof"
TASKS = {
    "lineup": Task(RATE, _rugged, "lineup"),
    "subspace": Task(RATE, _rugged, "subspace"),
    "hybrid": Task(RATE, _rugged),
    "portfolio": Task(PROOF, _portfolio, convex=True),
    "lattice": Task(PROOF, _lattice, convex=True),
    "autocorrelation": Task(PROOF, _autocorrelation),
}


@functools.cache
def _problem(name: str) -> Any:
    return TASKS[name].make()


def _speed(name: str, seed: int, seconds: float | None, devices: int) -> float:
    """Evaluations or proofs a second. Without ``seconds`` a proof must be found."""
    import jaxminlp as jm

    task, began = TASKS[name], time.perf_counter()
    method = jm.Hybrid(convex=True) if task.convex else task.method
    limit = {"time_limit": seconds or np.inf, "progress": False}
    result = jm.solve(_problem(name), method, seed=seed, devices=devices, **limit)
    return (result.evaluations if seconds else 1) / (time.perf_counter() - began)


class _Child:
    """A process whose cores and devices are fixed before JAX starts."""

    def __init__(self, cores: list[int], devices: int) -> None:
        self._devices = devices
        self.process = subprocess.Popen(
            [sys.executable, "-m", "bench.devices", "--child"],
            env={**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)},
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def start(self, *run: Any) -> None:
        print(json.dumps([*run, self._devices]), file=self.process.stdin, flush=True)

    def speed(self) -> float:
        return float(self.process.stdout.readline())


def _summed_speed(children: list[_Child], *run: Any) -> float:
    for child in children:
        child.start(*run)
    return sum(child.speed() for child in children)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", help=f"some of {', '.join(TASKS)}")
    parser.add_argument("--seconds", type=float, default=0.7, help="of a run that gives a rate")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        for line in sys.stdin:
            print(_speed(*json.loads(line)), flush=True)
        return
    if unknown := set(options.tasks) - set(TASKS):
        parser.error(f"There is no task {unknown.pop()!r}. Use some of {', '.join(TASKS)}.")
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        parser.error("This needs two cores, but may use only one.")
    first, second, unpinned, islands = children = [
        _Child(*setup) for setup in [(cores[:1], 1), (cores[1:], 1), (cores, 1), (cores, 2)]
    ]
    setups = {"Unpinned": [unpinned], "Two islands": [islands], "Two processes": [first, second]}
    table = Table("devices", "Task", "One pinned core", *setups)
    for name in options.tasks or TASKS:
        is_rate = TASKS[name].measure == RATE
        for group in ([first, islands], [second, unpinned]):
            # A whole proof, since some stages are first compiled late in it.
            _summed_speed(group, name, 0, 0.3 if is_rate else None)
        runs = [(name, 1 + k, options.seconds if is_rate else None) for k in range(options.repeats)]
        speeds = [[_summed_speed(s, *run) for s in ([first], *setups.values())] for run in runs]
        base, *others = map(geometric_mean, zip(*speeds, strict=True))
        figure = f"{base:,.0f}" if is_rate else f"{1 / base:.1f}"
        ratios = (f"{other / base:.2f}" for other in others)
        table.row(f"`{name}`", f"{figure} {TASKS[name].measure}", *ratios)
    for child in children:
        child.process.communicate()


if __name__ == "__main__":
    main()
