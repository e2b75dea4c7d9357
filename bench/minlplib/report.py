"""Records as progress lines, a summary table and a plot."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from bench.minlplib.judge import Record

_COLUMNS = (
    "Set", "Solver", "Run", "Solved", "Feasible", "Proved", "Finite bound", "False claims",
    "Failed", "Solved in time",
    "Median wait (s)", "Median wait (units)", "Median search (s)", "Peak MiB", "Worst overrun",
)  # fmt: skip
_NO_BOUND = 1e20  # as SCIP writes it
_EARLIEST = 0.1  # seconds, the left edge of the plot


def wait(record: Record) -> float:
    """The seconds of the whole process, less any search after it had solved the model."""
    if not record["solved"]:
        return math.inf
    return record["process_seconds"] - (record["search_seconds"] - record["solved_seconds"])


def line(record: Record) -> str:
    if record["solved"]:
        outcome = f"solved after {wait(record):.2f} s"
    elif record["feasible"]:
        outcome = f"{record['fun']:.7g}, best {record['best']:.7g}"
    elif _failed(record):
        outcome = record["note"].splitlines()[-1][:200]
    else:
        outcome = f"violation {record['violation']:.2g}"
    if record["false_claim"]:
        outcome += f", FALSE CLAIM: {record['false_claim']}"
    return (
        f"{record['instance']:<26} {record['solver']:<8} {record['status']:<17} "
        f"compile {record['compile_seconds']:4.1f} s, search {record['search_seconds']:4.1f} s, "
        f"{record['peak_mib']:4.0f} MiB: {outcome}"
    )


def summary(records: Sequence[Record]) -> str:
    """A Markdown table, then the instances that each solver missed or got wrong."""
    groups = [
        (size, solver, own)
        for size, of_size in _by("size", records).items()
        for solver, own in _by("solver", of_size).items()
    ]
    rows = [_COLUMNS, ["---"] * len(_COLUMNS), *(_row(*group) for group in groups)]
    lines = [f"| {' | '.join(map(str, row))} |" for row in rows]
    for size, solver, own in groups:
        lists = {
            "missed": [r["instance"] for r in own if not r["solved"]],
            "did not prove": [
                r["instance"] for r in own if r["solved"] and r["status"] != "optimal"
            ],
            "failed on": [r["instance"] for r in own if _failed(r)],
            "claimed falsely": [
                f"{r['instance']}:{r['false_claim']}" for r in own if r["false_claim"]
            ],
        }
        lines += [f"\n{solver}, {size}, {k}: {' '.join(v)}" for k, v in lists.items() if v]
    return "\n".join(lines)


def _row(size: str, solver: str, records: list[Record]) -> list[object]:
    times = [record["solved_seconds"] for record in records if record["solved"]]
    return [
        size,
        solver,
        len(records),
        len(times),
        sum(record["feasible"] for record in records),
        sum(record["status"] == "optimal" for record in records),
        sum(map(_has_bound, records)),
        sum(bool(record["false_claim"]) for record in records),
        sum(map(_failed, records)),
        sum(wait(record) <= record["settings"]["time_limit"] for record in records),
        _median([wait(record) for record in records]),
        _median([wait(record) / record["unit_seconds"] for record in records]),
        _median(times),
        f"{max(record['peak_mib'] for record in records):.0f}",
        f"{max(record['overrun'] for record in records):.0%}",
    ]


def plot(records: Sequence[Record], time_limit: float, path: Path) -> None:
    """Instances solved against time, a panel for each set."""
    sets = _by("size", records)
    figure = Figure(figsize=(6 * len(sets), 4), layout="constrained")
    for ax, (size, of_size) in zip(
        figure.subplots(1, len(sets), squeeze=False)[0], sets.items(), strict=True
    ):
        for number, (solver, own) in enumerate(_by("solver", of_size).items()):
            times = [wait(record) for record in own if record["solved"]]
            edges = sorted(max(t, _EARLIEST) for t in [0, *times, max([time_limit, *times])])
            counts = [*range(len(times) + 1), len(times)]
            ax.step(edges, counts, where="post", color=f"C{number}", label=solver)
        title = f"{size}: {len(_by('instance', of_size))} instances"
        ax.set(
            xscale="log",
            xlabel="seconds from process start",
            ylabel="instances solved",
            title=title,
        )
        ax.set_xlim(left=_EARLIEST)
        ax.yaxis.get_major_locator().set_params(integer=True)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=4, frameon=False)
    figure.savefig(path, dpi=120)


def _by(key: str, records: Sequence[Record]) -> dict[str, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[record[key]].append(record)
    return groups


def _has_bound(record: Record) -> bool:
    return (bound := record.get("bound")) is not None and abs(bound) < _NO_BOUND


def _failed(record: Record) -> bool:
    return record["status"] in ("error", "killed")


def _median(values: list[float]) -> str:
    return f"{statistics.median(values):.2f}" if values else "-"
