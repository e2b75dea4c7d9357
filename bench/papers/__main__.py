"""Regenerate the papers' tables: ``python -m bench.papers [PAPER ...] [--seeds N]``."""

import argparse
import importlib
from pathlib import Path

PAPERS = ("shahriari", "nema", "fernandes", "li_kang")
RESULTS = Path(__file__).parents[1] / "results" / "papers"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.papers", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"of {PAPERS}; all by default")
    parser.add_argument("--seeds", type=int, default=20, help="runs on each problem (20)")
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder to save in")
    arguments = parser.parse_args()
    if unknown := [paper for paper in arguments.papers if paper not in PAPERS]:
        parser.error(f"{unknown[0]!r} is not a paper. Use one of {', '.join(PAPERS)}.")
    if arguments.seeds < 1:
        parser.error(f"--seeds is {arguments.seeds}. Give 1 or more.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for paper in arguments.papers or PAPERS:
        tables = importlib.import_module(f"bench.papers.{paper}").report(arguments.seeds)
        report = "\n".join(f"## {title}\n\n{table}\n" for title, table in tables.items())
        (arguments.output / f"{paper}.md").write_text(report, encoding="utf-8")
        print(report, flush=True)


if __name__ == "__main__":
    main()
