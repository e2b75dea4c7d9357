"""What a user waits for, in units of a process that imports JAX and jits ``x + 1``.

It times ``jaxminlp solve FILE --target F`` as a whole process, with an empty cache and a warm
one. Given the records of ``bench.minlplib``, it also gives their median cold compile time.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_UNIT = ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]
_DEFAULT_OUT = Path(__file__).parent / "results" / "compile_time.jsonl"


def timed(arguments: list[str], cache_home: str) -> dict[str, float]:
    """The wall and CPU seconds of one Python process."""
    kept = {k: v for k, v in os.environ.items() if not (k.startswith("JAX_") and "CACHE" in k)}
    began, before = time.perf_counter(), os.times()
    done = subprocess.run(
        [sys.executable, *arguments],
        env={**kept, "XDG_CACHE_HOME": cache_home},
        capture_output=True,
        text=True,
    )
    wall, after = time.perf_counter() - began, os.times()
    if done.returncode != 0:
        sys.exit(f"{' '.join(arguments)} ended with status {done.returncode}.\n{done.stderr}")
    cpu = after.children_user + after.children_system
    return {"wall": wall, "cpu": cpu - before.children_user - before.children_system}


def one_round(file: str, target: float) -> dict[str, dict[str, float]]:
    """The unit is taken again in each round, so that a drift in the machine's speed cancels."""
    solve = ["-m", "jaxminlp", "solve", file, f"--target={target}"]
    with tempfile.TemporaryDirectory() as cache_home:
        runs = {"unit": _UNIT, "empty cache": solve, "warm cache": solve}
        return {name: timed(arguments, cache_home) for name, arguments in runs.items()}


def cold_compile_seconds(path: Path, size: str) -> list[float]:
    """The latest figure for each instance that was run without a cache."""
    seconds = {}
    for line in path.read_text(encoding="utf-8").splitlines():
        record = json.loads(line) if line.endswith("}") else {}
        cold = record.get("solver") == "jaxminlp" and not record["settings"]["cache"]
        if cold and record["size"] == size and record["compile_seconds"]:
            seconds[record["instance"]] = record["compile_seconds"]
    return list(seconds.values())


def table(rounds: list[dict[str, dict[str, float]]]) -> str:
    lines = ["| Process | Seconds | Units | Units of CPU time |", "|---|---|---|---|"]
    for name in rounds[0]:
        seconds = statistics.median(r[name]["wall"] for r in rounds)
        wall, cpu = (
            statistics.median(r[name][clock] / r["unit"][clock] for r in rounds)
            for clock in ("wall", "cpu")
        )
        lines.append(f"| {name} | {seconds:.2f} | {wall:.1f} | {cpu:.1f} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.compile_time", description=__doc__)
    add = parser.add_argument
    add("file", help="a model, such as MINLPLib's synthes2.nl")
    add("--target", type=float, required=True, help="where to stop; 73.04 for synthes2")
    add("--rounds", type=int, default=5, help="medians are taken over this many (5)")
    add("--records", type=Path, help="a .jsonl file that bench.minlplib wrote without --cache")
    add("--size", default="small", help="the set to take from the records (small)")
    add("--out", type=Path, default=_DEFAULT_OUT, help="each round is added to this file")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error(f"--rounds is {options.rounds}. Give 1 or more.")
    cold = cold_compile_seconds(options.records, options.size) if options.records else []
    if options.records and not cold:
        parser.error(f"{options.records} holds no uncached run on the {options.size} set.")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    rounds = []
    for _ in range(options.rounds):
        rounds.append(one_round(options.file, options.target))
        with options.out.open("a", encoding="utf-8") as file:
            print(json.dumps({"file": options.file, **rounds[-1]}), file=file)
    print(table(rounds))
    if cold:
        unit, median = statistics.median(r["unit"]["wall"] for r in rounds), statistics.median(cold)
        print(f"\nMedian cold compile of {len(cold)}: {median:.2f} s, {median / unit:.1f} units")


if __name__ == "__main__":
    main()
