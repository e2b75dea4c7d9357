"""Table 2 of Fernandes, Costa and Fernandes (2010), beside `jaxminlp.BranchAndAnneal`."""

import dataclasses

import jaxminlp as jm
import problems
from bench.papers.table import comparison, measure
from problems.fernandes import landscapes

# One chain and no jumps, as in the paper. It gives no schedule; this one makes counts compare.
AS_PUBLISHED = jm.BranchAndAnneal(chains=1, jumps=0, epoch=2, final_temperature=1e-5)
RUNS_PER_SEED = 5  # so that the usual 20 seeds give the paper's 100 runs


def in_whole_numbers(entry: problems.Entry) -> problems.Entry:
    """With every variable an integer, unless the optimum that the paper reports is not whole."""
    name, _, size = entry.name.rpartition("_")
    function, bounds, _, minimiser, _ = landscapes(int(size))[name]
    if any(minimiser % 1):
        return entry
    problem = jm.Problem(function, jm.Integer(*bounds, shape=int(size)))
    return dataclasses.replace(entry, problem=problem, point=minimiser)


def report(seeds: int) -> dict[str, str]:
    entries, runs = problems.select(["fernandes"]), RUNS_PER_SEED * seeds
    return {
        f"One chain without jumps, all integer, {runs} runs": comparison(
            measure(in_whole_numbers(entry), AS_PUBLISHED, runs) for entry in entries
        ),
        f"One chain without jumps, half integer, {runs} runs": comparison(
            measure(entry, AS_PUBLISHED, runs) for entry in entries
        ),
        f"Defaults, half integer, {seeds} seeds": comparison(
            measure(entry, jm.BranchAndAnneal(), seeds) for entry in entries
        ),
    }
