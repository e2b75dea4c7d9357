"""Superstructures written with `jm.when` and `jnp.where`, beside their big-M forms.

Each run is timed from its start to the first point within 1e-4 of the best that any run found, and
to its proof. That includes reading the model, but not the programs that a first run has compiled.
"""

import argparse
import functools
import time

import numpy as np

import jaxminlp as jm
from bench.superstructures import FORMS, eight_process, plant, reactors
from bench.tables import Table, geometric_mean

MODELS = {
    "eight_process": eight_process,
    "eight_process, open": functools.partial(eight_process, most=np.inf),
    "plant 2x3": functools.partial(plant, stages=2, units=3),
    "plant 3x4, open": functools.partial(plant, stages=3, units=4, most=np.inf),
    "plant 4x4": functools.partial(plant, stages=4, units=4),
    "reactors 6": functools.partial(reactors, count=6),
    "reactors 12": functools.partial(reactors, count=12),
}


def timed(problem: jm.Problem, seed: int, limit: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The feasible objectives as they came, their seconds, and the seconds of the proof."""
    began, seen = time.perf_counter(), []

    def note(result: jm.Result) -> None:
        seen.append((result.fun if result.feasible else np.inf, time.perf_counter() - began))

    result = jm.solve(problem, seed=seed, time_limit=limit, callback=note, progress=False)
    note(result)
    return *np.array(seen).T, seen[-1][1] if result.status == "optimal" else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.conditions", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS), help=f"of {list(MODELS)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--time-limit", type=float, default=10, help="seconds for each run")
    options = parser.parse_args()
    limit = options.time_limit
    heads = [f"{goal}, {form} (s)" for goal in ("Optimum", "Proof") for form in FORMS]
    table, rows = Table("conditions", "Model", "Objective", *heads), []
    for name in options.names:
        for form in FORMS:
            timed(MODELS[name](form), 0, 1)
        runs = [[timed(MODELS[name](f), s, limit) for f in FORMS] for s in range(options.seeds)]
        best = min(funs[-1] for own in runs for funs, _, _ in own)
        target = best + 1e-4 * abs(best)
        pairs = [
            [(seconds[funs <= target].min(initial=np.inf), proof) for funs, seconds, proof in own]
            for own in runs
        ]
        medians = np.median(pairs, axis=0).T.ravel()
        table.row(name, f"{best:.4f}", *(f"{t:.2f}" if t < np.inf else "none" for t in medians))
        rows.append(np.where(medians < np.inf, medians, limit).reshape(2, -1))
    ratios = np.reshape([times / times[:, :1] for times in rows], (len(rows), -1))
    table.row("Geometric mean over big-M", "", *(f"{geometric_mean(r):.2f}" for r in ratios.T))
    table.note(f"Medians of {options.seeds} seeds. In the means, none counts as {limit:g} s.")


if __name__ == "__main__":
    main()
