"""Share the trials among pinned workers, and save each record as it comes."""

import contextlib
import json
import os
import queue
import tempfile
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from bench.minlplib.instances import Instance
from bench.minlplib.judge import Record, judged
from bench.minlplib.processes import run_apart
from bench.minlplib.trial import Answer, Settings
from bench.unit import UNIT, timed

Trial = tuple[str, Instance]
_UNIT_EVERY = 16  # trials, so that a drift in the speed of the machine cancels


def available_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def saved_records(path: Path, settings: Settings) -> dict[tuple[str, str], Record]:
    """The latest record with these settings for each solver and instance."""
    records = {}
    for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else []:
        with contextlib.suppress(json.JSONDecodeError):  # cut short by an interruption
            record = json.loads(line)
            if record["settings"] == settings.of(record["solver"]):
                records[record["solver"], record["instance"]] = record
    return records


def run_trials(
    trials: Sequence[Trial], settings: Settings, workers: int, path: Path
) -> Iterator[Record]:
    """The cache of compiled code starts empty, and is kept from trial to trial."""
    cores: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in available_cores()[::-1][:workers]:
        cores.put(core)
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(workers, initializer=lambda: _pin(cores.get()))
    cache, unit = tempfile.TemporaryDirectory(), threading.local()

    def one_trial(number: int) -> tuple[Answer, dict[str, float]]:
        if number >= getattr(unit, "due", 0):
            unit.seconds, unit.due = timed(UNIT, None), number + _UNIT_EVERY
        answer, costs = run_apart(*trials[number], settings, cache.name, cancelled)
        return answer, {**costs, "unit_seconds": unit.seconds}

    try:
        futures = {pool.submit(one_trial, number): trial for number, trial in enumerate(trials)}
        for future in as_completed(futures):
            (solver, instance), (answer, costs) = futures[future], future.result()
            record = {
                "solver": solver,
                "instance": instance.name,
                "size": instance.size,
                "settings": settings.of(solver),
                **costs,
                **judged(instance, answer, settings.time_limit),
            }
            _append(path, record)
            yield record
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
        cache.cleanup()


def _pin(core: int) -> None:
    """Pin the calling thread, and so every process that it starts."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})


def _append(path: Path, record: Record) -> None:
    with path.open("a+b") as file:
        file.seek(max(0, file.tell() - 1))
        unfinished = file.read() not in (b"", b"\n")
        file.write(b"\n" * unfinished + json.dumps(record).encode() + b"\n")
