"""The program of the processes that tests/test_devices.py starts. It prints one JSON object.

python -m tests.driver.on_devices SCENARIO FOLDER [PORT PROCESS]
"""

import json
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import jaxminlp as jm
from jaxminlp._driver import solve as loop
from jaxminlp._methods.chunks import ChunkedSearch
from tests.driver.toys import WELLS, Script, Walk, cut_short, fingerprint, found

BUDGET = {"max_evaluations": 80_000, "solutions": 3, "seed": 2}


def solve(method=None, **options):
    return jm.solve(WELLS, method or Walk(), **{"devices": jax.devices()} | options)


def error_of(call):
    try:
        call()
    except Exception as error:
        return [type(error).__name__, str(error), getattr(error, "result", None) is not None]
    return None


def in_parts(path):
    cut_short(solve, 17_000, checkpoint=path, **BUDGET)
    return fingerprint(solve(checkpoint=path, **BUDGET))


def one_process(folder):
    adopted, adopt = {}, ChunkedSearch.adopt

    def spy(search, points):
        adopted[search._setting.island] = [search._setting.seed, len(points)]
        adopt(search, points)

    ChunkedSearch.adopt = spy
    whole = solve(**BUDGET)
    stalled = solve(devices=jax.make_mesh((2, 2), ("a", "b")))
    found_by = {
        "whole": fingerprint(whole),
        "fun": whole.fun,
        "evaluations": whole.evaluations,
        "adopted": adopted.copy(),
        "stalled": stalled.stop,
        "target": solve(target=0.3, time_limit=100, devices=2).stop,
        "proof": solve(Script(found(5, 2, -1, exhausted=True, bound=0.26)), time_limit=100).status,
        "one": [fingerprint(solve(devices=d)) for d in (None, jax.devices()[3])],
        "in_parts": in_parts(folder / "run"),
        "on_target": [fingerprint(solve(target=0.3, **BUDGET))],
    }
    loop.CHUNK_SECONDS = 1e-2
    found_by["on_target"].append(fingerprint(solve(target=0.3, **BUDGET)))
    return found_by


def two_processes(folder):
    def signal_one(_):
        if me == 1:
            signal.raise_signal(signal.SIGTERM)

    def fail_on_one(_):
        return found(5 / (1 - me), 2, 1)

    def kill_one(result):
        if me == 1 and result.evaluations > 1000:
            os.kill(os.getpid(), signal.SIGKILL)

    me = jax.process_index()
    timed = solve(time_limit=0.2 if me else 100)
    found_by = {
        "whole": fingerprint(solve(**BUDGET)),
        "in_parts": in_parts(folder / "run"),
        "timed": [timed.stop, fingerprint(timed)],
        "signalled": solve(time_limit=100, callback=signal_one).stop,
        "seeds": error_of(lambda: solve(seed=me)),
        "failed": error_of(lambda: solve(Script(fail_on_one))),
    }
    print(json.dumps(found_by), flush=True)
    return error_of(lambda: solve(time_limit=np.inf, callback=kill_one))


if __name__ == "__main__":
    scenario, folder, *place = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2 if place else 4)
    if place:
        address = f"127.0.0.1:{place[0]}"
        options = {"heartbeat_timeout_seconds": 30, "shutdown_timeout_seconds": 2}
        jax.distributed.initialize(
            address, 2, int(place[1]), coordinator_bind_address=address, **options
        )
    print(json.dumps(globals()[scenario](Path(folder))), flush=True)
