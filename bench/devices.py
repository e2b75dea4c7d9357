"""The speed-up of two islands on two cores over one search on one pinned core (Linux).

python -m bench.devices [PROBLEM_OR_GROUP ...] [--method hybrid] [--seconds 3] [--repeats 3]

The measure is evaluations per second of search. Each set-up has a process of its own, which
compiles in a first run that is not counted.
"""

import argparse
import json
import os
import subprocess
import sys

import numpy as np

from bench.tables import Table, geometric_mean

SETUPS = {"1 core": (1, 1), "2 cores, 1 device": (2, 1), "2 cores, 2 devices": (2, 2)}
DEFAULT_PROBLEMS = ["nema_batch", "rastrigin_10_shifted", "truss", "facility_layout"]


def _rates(options: argparse.Namespace, devices: int) -> dict[str, float]:
    """In the child, whose cores and devices are fixed before JAX starts."""
    import jaxminlp as jm
    import problems

    rates = {}
    for entry in problems.select(options.names or DEFAULT_PROBLEMS):
        limits = {"time_limit": options.seconds, "devices": devices, "progress": False}
        results = [
            jm.solve(entry.problem, options.method, seed=seed, **limits)
            for seed in range(1 + options.repeats)
        ]
        rates[entry.name] = float(
            np.median([r.evaluations / r.search_seconds for r in results[1:]])
        )
    return rates


def _in_child(cores: list[int], devices: int) -> dict[str, float]:
    child = subprocess.run(
        [sys.executable, "-m", "bench.devices", *sys.argv[1:], "--child", str(devices)],
        env={**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)},
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(child.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="problems or groups")
    parser.add_argument("--method", default="hybrid")
    parser.add_argument("--seconds", type=float, default=3.0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(_rates(options, options.child)))
        return
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("This needs two cores, but may use only one.")
    base, *others = (_in_child(cores[:count], devices) for count, devices in SETUPS.values())
    first, *rest = SETUPS
    table = Table(f"devices-{options.method}", "Problem", f"Evaluations/s on {first}", *rest)
    for name, rate in base.items():
        table.row(f"`{name}`", f"{rate:,.0f}", *(f"{other[name] / rate:.2f}" for other in others))
    means = (geometric_mean(other[name] / base[name] for name in base) for other in others)
    table.row("**Geometric mean**", "", *(f"{mean:.2f}" for mean in means))


if __name__ == "__main__":
    main()
