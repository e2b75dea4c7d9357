"""Run one solver on one instance in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from bench.minlplib.instances import Instance
from bench.minlplib.trial import Answer, Settings

_ROOT = Path(__file__).parents[2]
_GRACE_SECONDS = 20.0  # to start up, on top of twice the time limit
_COMPILE_SECONDS = 180.0
_POLL_SECONDS = 0.02


def run_apart(
    solver: str, instance: Instance, settings: Settings, cancelled: threading.Event
) -> tuple[Answer, dict[str, float]]:
    """The answer, and what the whole process cost. A crash or a hang is an answer too."""
    patience = 2 * settings.time_limit + _GRACE_SECONDS + _COMPILE_SECONDS * (solver == "jaxminlp")
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as errors:
        answer_file = Path(folder, "answer.json")
        task = json.dumps([solver, instance, settings, str(answer_file)])
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "bench.minlplib.solvers", task],
            cwd=_ROOT,
            env=_environment(),
            stdout=subprocess.DEVNULL,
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
        if process.returncode == 0 and answer_file.exists():
            return Answer(**json.loads(answer_file.read_text(encoding="utf-8"))), costs
        errors.seek(0)
        ending = errors.read().decode(errors="replace").strip()[-1500:]
        return Answer("error", note=ending or f"exit status {process.returncode}"), costs


def _environment() -> dict[str, str]:
    """One thread for linear algebra, and no compilation cache but the one asked for."""
    kept = {k: v for k, v in os.environ.items() if not (k.startswith("JAX_") and "CACHE" in k)}
    return {**kept, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
