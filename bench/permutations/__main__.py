"""Percent above the best known value: the defaults, beside pymoo and SciPy in the same time.

Usage: python -m bench.permutations [FAMILY ...] [--instances K] [--seeds K]

A peer gets the seconds that our run took, compilation included. pymoo's GA has its documented
operators for permutations and a vectorised model. SciPy's `quadratic_assignment` is restarted at
random, and the better of its two methods counts, each with the whole time.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.sampling.rnd import PermutationRandomSampling
from pymoo.optimize import minimize
from pymoo.termination.max_time import TimeBasedTermination
from scipy.optimize import quadratic_assignment

import jaxminlp as jm
from bench.permutations.instances import Assignment, Jobs, Tour, problem_of
from bench.tables import Table

FAMILIES: dict[str, Callable[[int], Any]] = {
    "jobs": partial(Jobs.drawn, 16),
    "tour": partial(Tour.drawn, 50),
    **{kind: partial(Assignment.drawn, kind, 30) for kind in ("grid", "uniform", "clustered")},
}


def by_pymoo(instance: Any, seed: int, seconds: float) -> float:
    class Model(Problem):
        def _evaluate(self, x: np.ndarray, out: dict, **_: Any) -> None:
            out["F"] = instance.cost(x.astype(int), np)

    count = len(instance[0])
    model = Model(n_var=count, n_obj=1, xl=0, xu=count - 1, vtype=int)
    algorithm = GA(
        sampling=PermutationRandomSampling(),
        crossover=OrderCrossover(),
        mutation=InversionMutation(),
        eliminate_duplicates=True,
    )
    return float(minimize(model, algorithm, TimeBasedTermination(seconds), seed=seed).F[0])


def by_scipy(instance: Assignment, seed: int, seconds: float) -> float:
    best, random = np.inf, np.random.default_rng(seed)
    for method, options in {"faq": {"P0": "randomized"}, "2opt": {}}.items():
        end = time.perf_counter() + seconds
        while time.perf_counter() < end:
            best = min(best, quadratic_assignment(*instance, method, options | {"rng": random}).fun)
    return float(best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--instances", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    name = "-".join(["permutations", *options.families])
    table = Table(name, "Instance", "Best known", "Seed", "Seconds", "jaxminlp", "pymoo", "SciPy")
    for family in options.families:
        for number in range(100, 100 + options.instances):  # none of which was used in tuning
            instance = FAMILIES[family](number)
            is_assignment, runs = isinstance(instance, Assignment), []
            for seed in range(options.seeds):
                ours = jm.solve(problem_of(instance), seed=seed)
                seconds = ours.search_seconds + ours.compile_seconds
                peers = (by_pymoo, by_scipy) if is_assignment else (by_pymoo,)
                runs.append((seconds, [ours.fun, *(p(instance, seed, seconds) for p in peers)]))
            best = instance.best_known() if is_assignment else instance.optimum()
            best = min(best, *(min(values) for _, values in runs))
            for seed, (seconds, values) in enumerate(runs):
                gaps = [f"{100 * (value / best - 1):.2f}" for value in values]
                cells = f"{best:.10g}", seed, f"{seconds:.1f}", *[*gaps, ""][:3]
                table.row(f"{family} {number}", *cells)


if __name__ == "__main__":
    main()
