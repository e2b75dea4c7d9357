"""``taskset -c 0 python -m bench.fronts``: hypervolumes in equal time from process start.

`jm.pareto` runs with its defaults and an empty cache. Each form of NSGA-II then gets as long.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time

import numpy as np
from pymoo.indicators.hv import HV

from bench.fronts.models import MODELS
from bench.fronts.trial import SOLVERS
from bench.tables import Table
from bench.unit import UNIT, environment, timed

_TOLERANCE, _REFERENCE = 1e-6, 1.1


def trial(solver: str, name: str, seed: int, seconds: float) -> tuple[np.ndarray, float]:
    """The objectives of its feasible points, evaluated here, and the seconds of its process."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.time()
        arguments = ["-m", "bench.fronts.trial", solver, name, str(seed), str(began + seconds)]
        output = subprocess.check_output([sys.executable, *arguments], env=environment(cache))
        spent = time.time() - began
    x = np.array(json.loads(output.splitlines()[-1]))
    fun, rows = map(np.column_stack, MODELS[name].values(np, *x.T))
    return fun[(rows <= _TOLERANCE).all(1)], spent


def hypervolumes(fronts: list[np.ndarray]) -> np.ndarray:
    """In units in which the non-dominated points of them all span 0 to 1."""
    every = np.vstack(fronts)
    is_beaten = [np.any((every <= f).all(1) & (every < f).any(1)) for f in every]
    best = every[~np.array(is_beaten)]
    volume = HV(ref_point=np.full(every.shape[1], _REFERENCE))
    return np.array([volume((front - best.min(0)) / np.ptp(best, axis=0)) for front in fronts])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    options, (ours, *peers) = parser.parse_args(), SOLVERS
    columns = [f"{text} {peer}" for peer in peers for text in ("Ratio to", "Wins against")]
    table, unit = (
        Table("fronts", "Model", "Points", "Units", "Hypervolume", *columns),
        timed(UNIT, None),
    )
    for name in options.models:
        volumes, counts, seconds = [], [], []
        for seed in range(options.seeds):
            front, spent = trial(ours, name, seed, 0)
            volumes.append(hypervolumes([front, *(trial(p, name, seed, spent)[0] for p in peers)]))
            counts.append(len(front))
            seconds.append(spent)
        own, *others = np.array(volumes).T
        cells = [(f"{np.median(own / o):.4f}", np.sum(own > o * (1 + 1e-9))) for o in others]
        medians = (
            f"{np.median(counts):g}",
            f"{np.median(seconds) / unit:.1f}",
            f"{np.median(own):.4f}",
        )
        table.row(f"`{name}`", *medians, *(cell for pair in cells for cell in pair))
    table.note(f"Medians of {options.seeds} seeds. The unit is {unit:.2f} s.")


if __name__ == "__main__":
    main()
