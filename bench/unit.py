"""Time whole processes. The unit of a wait is one that imports JAX and jits ``x + 1``."""

import os
import subprocess
import sys
import time

UNIT = ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]


def environment(cache: str | None) -> dict[str, str]:
    """One thread for linear algebra, and no cache of compiled code but the one in this folder."""
    kept = {k: v for k, v in os.environ.items() if not (k.startswith("JAX_") and "CACHE" in k)}
    kept.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    where = {"XDG_CACHE_HOME": cache} if cache else {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return {**kept, **where, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def timed(arguments: list[str], cache: str | None) -> float:
    """The seconds of one Python process."""
    began, command = time.perf_counter(), [sys.executable, *arguments]
    done = subprocess.run(command, env=environment(cache), capture_output=True, text=True)
    if done.returncode != 0:
        sys.exit(f"{' '.join(arguments)} ended with status {done.returncode}.\n{done.stderr}")
    return time.perf_counter() - began
