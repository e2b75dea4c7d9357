"""Many scenarios of one model in a single ``vmap`` of `jaxminlp.run`, beside a loop over SCIP.

We use the default budget and float64. SCIP solves each scenario to a proof, as it must when the
optimum is not known, and the building of its models is not timed.
"""

import argparse
import time
from typing import NamedTuple

import jax
import numpy as np

import jaxminlp as jm
from bench.families import FAMILIES
from bench.peers import scip
from bench.tables import Table
from problems import Entry


class Batch(NamedTuple):
    fun: np.ndarray  # NaN where nothing feasible was found
    compile_seconds: float
    seconds: float
    mebibytes: float  # of the buffers that XLA plans for the call


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.scenarios", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--growth", type=int, default=10, help="the larger batch, as a multiple")
    parser.add_argument("--scip-sample", type=int, help="give SCIP so many, and scale its time")
    options = parser.parse_args()
    sample = min(options.scip_sample or options.batch, options.batch)

    costs = ("Compile (s)", "jaxminlp (s)", "Memory (MiB)", "SCIP loop (s)", "Speed-up")
    table = Table("scenarios", "Model", "Scenarios", *costs, "At SCIP's optimum")
    for name in options.families:
        problem, draw = FAMILIES[name]
        params = draw(np.random.default_rng(0), options.batch * options.growth)
        optima, seconds_each = _loop_over_scip(problem, params[:sample])
        for count in sorted({options.batch, len(params)}):
            batch = _run_batch(problem, params[:count])
            right = sum(map(Entry.reached, optima, batch.fun))
            table.row(
                f"`{name}`",
                f"{count:,}",
                f"{batch.compile_seconds:.1f}",
                f"{batch.seconds:.2f}",
                f"{batch.mebibytes:,.0f}",
                f"{seconds_each * count:.1f}{' (scaled)' * (count > sample)}",
                f"{seconds_each * count / batch.seconds:.1f}",
                f"{right}/{sample} ({right / sample:.1%})",
            )
    table.note("Memory is that of the buffers that XLA plans for the call.")


def _loop_over_scip(problem: jm.Problem, params: np.ndarray) -> tuple[list[Entry], float]:
    """The optimum of each scenario, and SCIP's mean time for one."""
    outcomes = [scip.solve(problem.with_params(p)) for p in params]
    optima = [Entry("scenario", problem, outcome.fun, None, "examples") for outcome in outcomes]
    return optima, float(np.mean([outcome.seconds for outcome in outcomes]))


def _run_batch(problem: jm.Problem, params: np.ndarray) -> Batch:
    def best(p: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = jm.run(problem.with_params(p), key)
        return solution.fun, solution.feasible

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), len(params))
        began = time.perf_counter()
        executable = jax.jit(jax.vmap(best)).lower(params, keys).compile()
        compiled = time.perf_counter()
        fun, feasible = jax.device_get(executable(params, keys))
        seconds = time.perf_counter() - compiled
    plan = executable.memory_analysis()
    size = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    return Batch(np.where(feasible, fun, np.nan), compiled - began, seconds, size / 2**20)


if __name__ == "__main__":
    main()
