"""Run one solver on one instance in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from bench.minlplib.instances import FEASIBILITY, Instance
from bench.minlplib.trial import Answer, Settings
from bench.unit import environment

_ROOT = Path(__file__).parents[2]
_GRACE_SECONDS = 20.0  # to start up, on top of twice the time limit
_COMPILE_SECONDS = 180.0
_POLL_SECONDS = 0.005


def run_apart(
    solver: str, instance: Instance, settings: Settings, cache: str, cancelled: threading.Event
) -> tuple[Answer, dict[str, float]]:
    """The answer, and what the whole process cost. A crash or a hang is an answer too."""
    patience = 2 * settings.time_limit + _GRACE_SECONDS + _COMPILE_SECONDS * (solver == "jaxminlp")
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as errors:
        answer_file = Path(folder, "answer.json")
        task = json.dumps([solver, instance, settings, str(answer_file)])
        is_ours, began = solver == "jaxminlp", time.perf_counter()
        with open(answer_file if is_ours else os.devnull, "w") as output:
            process = subprocess.Popen(
                [sys.executable, "-m"]
                + (
                    _our_command(instance, settings)
                    if is_ours
                    else ["bench.minlplib.solvers", task]
                ),
                cwd=_ROOT,
                env=environment(cache if settings.cache else None),
                stdout=output,
                stderr=errors,
            )
        killed = False
        # Only wait4 gives the peak memory of one child among several.
        while (ended := os.wait4(process.pid, os.WNOHANG))[0] == 0:
            if cancelled.wait(_POLL_SECONDS) or time.perf_counter() - began > patience:
                os.kill(process.pid, 9)
                killed, ended = True, os.wait4(process.pid, 0)
                break
        _, status, usage = ended
        process.returncode = os.waitstatus_to_exitcode(status)
        costs = {
            "process_seconds": time.perf_counter() - began,
            "cpu_seconds": usage.ru_utime + usage.ru_stime,
            "peak_mib": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
        }
        if killed:
            return Answer("killed", note=f"no answer in {patience:g} s"), costs
        if answer_file.exists() and (text := answer_file.read_text(encoding="utf-8")):
            return (_our_answer(json.loads(text)) if is_ours else Answer(**json.loads(text))), costs
        errors.seek(0)
        ending = errors.read().decode(errors="replace").strip()[-1500:]
        return Answer("error", note=ending or f"exit status {process.returncode}"), costs


def _our_command(instance: Instance, settings: Settings) -> list[str]:
    flags = {"method": settings.method, "seed": settings.seed, "time-limit": settings.time_limit}
    if settings.stop_at_solved:
        flags["target"] = instance.target
    return ["jaxminlp", "solve", instance.path, "--json", *(f"--{k}={v}" for k, v in flags.items())]


def _our_answer(result: dict) -> Answer:
    history = zip(*(result["history"][k] for k in ("seconds", "fun", "violation")), strict=True)
    return Answer(
        result["status"],
        result["x"],
        result["search_seconds"],
        result["compile_seconds"],
        [(at, fun) for at, fun, miss in history if None not in (fun, miss) and miss <= FEASIBILITY],
        result["bound"],
        result["evaluations"],
        result["stop"],
    )
