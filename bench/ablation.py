"""What each part of the heuristics is worth: they run alone, and then with one part left out.

A run is limited by its estimated work, so the figures do not depend on the machine.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxminlp as jm
from bench.minlplib.instances import Instance, read_instances, select
from bench.tables import Table
from jaxminlp._heuristics import tuning
from jaxminlp._heuristics.model import HostModel
from jaxminlp._heuristics.search import NeighbourhoodSearch, Rule, Solver
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation.analysis import Analysis


def _without(*arms: Rule | Solver) -> dict[str, object]:
    name = "RULE_PRIORS" if isinstance(arms[0], Rule) else "SOLVER_PRIORS"
    return {name: [prior * (k not in arms) for k, prior in enumerate(getattr(tuning, name))]}


VARIANTS: dict[str, dict[str, object]] = {
    "nothing": {"REWARD_BONUS": tuning.REWARD_BONUS},
    "every MILP": _without(Solver.ENVELOPES, Solver.COVER, Solver.NEARBY, Solver.PUMP),
    **{arm.name.lower(): _without(arm) for arm in (*Solver, *Rule) if arm is not Rule.ALL},
    "probing": {"PROBED_ENTRIES": 0},
    "perspectives": {"PERSPECTIVES": False},
    "shares by gain": {"REWARD_BONUS": 0},
}


def gaps(
    instance: Instance, analysis: Analysis, work: float, seed: int
) -> Iterator[tuple[float, float]]:
    """Stretches of work, each with the gap to the best known value then; 1 without a point."""
    model, best = HostModel(analysis, 0.01, Clock()), instance.sign * instance.best
    search, fun, since = NeighbourhoodSearch(model, seed, np.zeros((0, model.n))), math.inf, 0.0
    while since < work and not instance.is_reached_by(instance.sign * fun):
        for _ in search.episode(model.middle):
            now = min(model.effort.work, work)
            yield now - since, min(max(fun - best, 0) / max(abs(best), 0.01), 1)
            if (since := now) == work:
                break
            fun = min([fun, *(point.fun for point in search.found if not point.violation)])
    yield work - since, 0.0
    model.milps.stop()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.ablation", description=__doc__)
    parser.add_argument("folder", type=Path, help="as for bench.minlplib")
    parser.add_argument("--only", nargs="+", required=True, metavar="NAME", help="the instances")
    parser.add_argument("--without", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--work", type=float, default=3.0, help="in estimated seconds (3)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    instances = read_instances(options.folder / "instances.csv", options.folder)
    instances, analyses = select(instances, None, options.only, None), []
    for instance in instances:
        flat = flatten(jm.read_nl(instance.path))
        analyses.append(Analysis(structure_of(flat), flat, flat.natural_bounds))
    table = Table("ablation", "Left out", "Solved", "Mean gap (%)", *(i.name for i in instances))
    for name in options.without:
        with mock.patch.multiple(tuning, **VARIANTS[name]):
            runs = [
                np.array(list(gaps(*pair, 1e6 * options.work, options.seed))).T
                for pair in zip(instances, analyses, strict=True)
            ]
        means = [100 * np.average(gap, weights=work) for work, gap in runs]
        table.row(
            name,
            sum(work[-1] > 0 for work, _ in runs),
            *(f"{x:.1f}" for x in (np.mean(means), *means)),
        )


if __name__ == "__main__":
    with jax.enable_x64(True), np.errstate(all="ignore"):
        main()
