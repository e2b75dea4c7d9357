"""Many scenarios of one model, by ``vmap`` of `run` and by `solve_many`, beside a loop over SCIP.

We use the default budget and float64. SCIP solves each scenario to a proof, as it must when the
optimum is not known, and the building of its models is not timed. Pin the command to one core.
"""

import argparse
import resource
import time
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxminlp as jm
from bench.families import FAMILIES
from bench.peers import scip
from bench.tables import Table
from bench.unit import UNIT, timed
from problems import Entry


class Batch(NamedTuple):
    fun: np.ndarray  # NaN where nothing feasible was found
    compile_seconds: float
    seconds: float


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.scenarios", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--scip-sample", type=int, help="give SCIP so many, and scale its time")
    parser.add_argument("--large", type=int, help="also give solve_many so many, for its memory")
    parser.add_argument("--threads", action="store_true", help="also compare one core with all")
    options = parser.parse_args()
    sample = min(options.scip_sample or options.batch, options.batch)
    jax.config.update("jax_enable_compilation_cache", False)

    ways = {"`run`": _under_vmap, "`solve_many`": _from_the_host}
    cells = ("compile (units)", "(ms)", "speed-up", "right")
    header = [f"{way} {cell}" for way in ways for cell in cells]
    table, notes = Table("scenarios", "Model", "Variables", "SCIP (ms)", *header), []
    unit = float(np.median([timed(UNIT, None) for _ in range(3)]))
    for name in options.families:
        problem, draw = FAMILIES[name]
        params = draw(np.random.default_rng(0), options.batch)
        optima, each = _loop_over_scip(problem, params[:sample])
        row = [f"`{name}`", problem._model.layout.size, f"{1e3 * each:.0f}"]
        for way in ways.values():
            batch = way(problem, params)
            right, ours = sum(map(Entry.reached, optima, batch.fun)), batch.seconds / len(params)
            row += [
                f"{batch.compile_seconds / unit:.1f}",
                f"{1e3 * ours:.1f}",
                f"{each / ours:.0f}",
            ]
            row.append(f"{right}/{sample}")
        table.row(*row)
        if options.threads:
            gain = _timed(problem, params)[1] / _timed(problem, params, devices=None)[1]
            notes.append(f"`{name}`: all cores are {gain:.2f} times as fast as one thread.")
        if options.large:
            seconds = _timed(problem, draw(np.random.default_rng(1), options.large))[1]
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            rate = f"{1e3 * seconds / options.large:.1f} ms each"
            notes.append(f"`{name}`, {options.large:,} scenarios: {rate}, peak {peak:.2f} GiB.")
    table.note("\n".join([f"The unit is {unit:.2f} s.", *notes]))


def _loop_over_scip(problem: jm.Problem, params: np.ndarray) -> tuple[list[Entry], float]:
    """The optimum of each scenario, and SCIP's mean time for one."""
    outcomes = [scip.solve(problem.with_params(p)) for p in params]
    optima = [Entry("scenario", problem, outcome.fun, None, "examples") for outcome in outcomes]
    return optima, float(np.mean([outcome.seconds for outcome in outcomes]))


def _under_vmap(problem: jm.Problem, params: np.ndarray) -> Batch:
    def best(p: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = jm.run(problem.with_params(p), key)
        return solution.fun, solution.feasible

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), len(params))
        began = time.perf_counter()
        executable = jax.jit(jax.vmap(best)).lower(params, keys).compile()
        compiled = time.perf_counter()
        fun, feasible = jax.device_get(executable(params, keys))
    return Batch(np.where(feasible, fun, np.nan), compiled - began, time.perf_counter() - compiled)


def _from_the_host(problem: jm.Problem, params: np.ndarray) -> Batch:
    """A first call of two scenarios compiles. It finds the model already read into its graph."""
    (_, set_up), (found, seconds) = _timed(problem, params[:2]), _timed(problem, params)
    return Batch(np.where(found.feasible, found.fun, np.nan), set_up, seconds)


def _timed(problem: jm.Problem, params: np.ndarray, devices: Any = 1) -> tuple[Any, float]:
    began = time.perf_counter()
    found = jm.solve_many(problem, params, devices=devices, progress=False)
    return found, time.perf_counter() - began


if __name__ == "__main__":
    main()
