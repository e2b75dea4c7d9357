"""What a user waits for, from process start, with the cache of compiled code off, empty and warm.

It times the command line on a file, and the README's example as a script.
"""

import argparse
import re
import statistics
import tempfile
from pathlib import Path

from bench.tables import Table
from bench.unit import UNIT, timed

_README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
_EXAMPLE = re.findall(r"```python\n(.*?)```", _README, re.DOTALL)[0]


def one_round(file: str, target: float) -> dict[str, float]:
    """The unit is taken again in each round, so that a drift in the machine's speed cancels."""
    solve, example = ["-m", "jaxminlp", "solve", file, f"--target={target}"], ["-c", _EXAMPLE]
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        runs = {
            "The unit": (UNIT, None),
            "The file, with the cache off": (solve, None),
            "The file, with an empty cache": (solve, first),
            "The file again": (solve, first),
            "The README's vessel, with an empty cache": (example, second),
            "The vessel again": (example, second),
            "The vessel with an edited constant": (["-c", _edited(_EXAMPLE)], second),
        }
        return {name: timed(*run) for name, run in runs.items()}


def _edited(script: str) -> str:
    assert "0.6224" in script
    return script.replace("0.6224", "0.65")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.start_up", description=__doc__)
    parser.add_argument("file", help="a model, such as MINLPLib's synthes2.nl")
    parser.add_argument("--target", type=float, required=True, help="73.04 for synthes2")
    parser.add_argument("--rounds", type=int, default=5, help="medians are taken over so many (5)")
    options = parser.parse_args()
    rounds = [one_round(options.file, options.target) for _ in range(max(options.rounds, 1))]
    table = Table("start_up", "Process", "Seconds", "Units")
    for name in rounds[0]:
        units = statistics.median(times[name] / times["The unit"] for times in rounds)
        table.row(name, f"{statistics.median(times[name] for times in rounds):.2f}", f"{units:.1f}")


if __name__ == "__main__":
    main()
