"""The program of the process that solves MILPs: pickled requests in, and pickled replies out.

It imports nothing of the package, so it starts at once. It ends when its input is closed.
"""

import os
import pickle
import signal
import sys
import threading
from typing import IO, Any

import highspy
import numpy as np

_Status = highspy.HighsModelStatus


def solve(model: tuple[Any, ...], options: dict[str, Any], most_checks: float) -> tuple[Any, ...]:
    """The improving points, whether it has finished, and its root checks, pivots and nodes."""
    highs: Any = highspy.Highs()  # its stubs lack some methods
    found, checks = [], 0

    def check(event: Any) -> None:
        nonlocal checks
        checks += event.data_out.mip_node_count == 0
        event.interrupt(checks > most_checks)

    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.passModel(*model)
    highs.cbMipInterrupt.subscribe(check)
    highs.cbMipImprovingSolution.subscribe(
        lambda e: found.append(np.array(e.data_out.mip_solution))
    )
    highs.run()
    status = highs.getModelStatus()
    if status == _Status.kOptimal and not found:  # as for a linear program
        found.append(np.array(highs.getSolution().col_value))
    info = highs.getInfo()  # after a failed solve, its counts are whatever the memory held
    counts = [info.simplex_iteration_count, info.mip_node_count] if info.valid else [0, 0]
    highs.clearCallbacks()  # which would keep it alive in a cycle
    return found, status in (_Status.kOptimal, _Status.kInfeasible), checks, *np.maximum(counts, 0)


def _answer(request: tuple[Any, ...], replies: IO[bytes]) -> None:
    try:
        pickle.dump(solve(*request), replies)
        replies.flush()
    except BaseException:
        os._exit(1)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to the whole group
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    replies.write(b"!")
    replies.flush()
    try:
        while True:
            threading.Thread(target=_answer, args=(pickle.load(sys.stdin.buffer), replies)).start()
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
