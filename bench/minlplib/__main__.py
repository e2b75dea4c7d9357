"""Run solvers on a folder of .nl files, each instance in its own process, and judge every point.

Records are saved as they come, and a second run with the same settings resumes the first.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bench.minlplib import report
from bench.minlplib.instances import Instance, read_instances, select
from bench.minlplib.runner import available_cores, run_trials, saved_records
from bench.minlplib.solvers import PEERS
from bench.minlplib.trial import Settings

SOLVERS = ["jaxminlp", *PEERS]
_DEFAULT_OUT = Path(__file__).parents[1] / "results" / "minlplib.jsonl"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench.minlplib", description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, help="holds NAME.nl for each instance")
    add("--table", type=Path, help="columns name, sense, best, size (FOLDER/instances.csv)")
    add("--solvers", nargs="+", default=SOLVERS, help=f"of {', '.join(SOLVERS)} (all)")
    add("--size", help="only the instances of this size, such as small or medium")
    add("--only", nargs="+", default=[], metavar="NAME", help="only these instances")
    add("--sample", type=int, metavar="N", help="only N instances, the same in every run")
    add("--workers", type=int, default=1, help="processes at once, each pinned to a core (1)")
    add("--time-limit", type=float, default=10.0, metavar="S", help="seconds of search (10)")
    add("--stop-at-solved", action="store_true", help="stop a solver once it has solved a model")
    add("--seed", type=int, default=0)
    add("--method", default="hybrid", help="jaxminlp's method (hybrid)")
    add("--cache", action=argparse.BooleanOptionalAction, default=True, help="of compiled code")
    add("--redo", choices=("all", "misses"), help="run again what is already saved")
    add("--out", type=Path, default=_DEFAULT_OUT, help="a .jsonl file; .md and .png go beside it")
    return parser


def _names(given: list[str]) -> list[str]:
    return list(dict.fromkeys(name for entry in given for name in entry.split(",") if name))


def _checked_instances(options: argparse.Namespace) -> list[Instance]:
    if unknown := [name for name in _names(options.solvers) if name not in SOLVERS]:
        raise ValueError(f"{unknown[0]!r} is not a solver. Use {', '.join(SOLVERS)}.")
    if not 1 <= options.workers <= len(available_cores()):
        raise ValueError(f"--workers must be from 1 to {len(available_cores())}, one a core.")
    if not options.time_limit > 0 or (options.sample is not None and options.sample < 1):
        raise ValueError("--time-limit and --sample must be positive.")
    if options.out.suffix != ".jsonl":
        raise ValueError(f"--out is {options.out}, but must name a .jsonl file.")
    instances = read_instances(options.table or options.folder / "instances.csv", options.folder)
    return select(instances, options.size, _names(options.only), options.sample)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        instances = _checked_instances(options)
        options.out.parent.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    settings = Settings(*(getattr(options, name) for name in Settings._fields))
    trials = [(solver, instance) for instance in instances for solver in _names(options.solvers)]
    done = {
        key
        for key, record in saved_records(options.out, settings).items()
        if options.redo is None or (options.redo == "misses" and record["solved"])
    }
    pending = [(solver, i) for solver, i in trials if (solver, i.name) not in done]
    for count, record in enumerate(run_trials(pending, settings, options.workers, options.out), 1):
        print(f"{count:3}/{len(pending)} {report.line(record)}", flush=True)
    saved = saved_records(options.out, settings)
    records = [saved[solver, instance.name] for solver, instance in trials]
    summary = report.summary(records)
    print(f"\n{summary}")
    options.out.with_suffix(".md").write_text(f"{summary}\n", encoding="utf-8")
    report.plot(records, settings.time_limit, options.out.with_suffix(".png"))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command to resume.")
