"""One line on standard error that shows how the run is going."""

import sys
import threading
import time
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxminlp._driver.report import is_watched
from jaxminlp._driver.state import RunState
from jaxminlp._kernels.compile import Clock

_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 5.0  # a file keeps every redraw


class ProgressLine:
    """The phase and the incumbent, with a bar for the nearer of the two limits that is finite."""

    def __init__(self, clock: Clock, seconds: float, evaluations: float) -> None:
        self._clock, self._limits = clock, (seconds, evaluations)
        self._interval = _REDRAW_SECONDS if is_watched() else _LOG_SECONDS
        self._bar: Any = None
        self._phase, self._drawn_at, self._is_closed = "", 0.0, False
        self._lock = threading.Lock()

    def show(self, phase: str, state: RunState | None = None, *, is_last: bool = False) -> None:
        """Redraw, if the phase has changed or enough time has passed."""
        with self._lock, suppress(OSError, ValueError):  # a closed stream must not end the run
            is_due = phase != self._phase or time.monotonic() - self._drawn_at >= self._interval
            if is_due and not self._is_closed:
                self._phase, self._drawn_at, self._is_closed = phase, time.monotonic(), is_last
                self._draw(phase, state)
                if is_last:
                    self._bar.close()

    def _draw(self, text: str, state: RunState | None) -> None:
        if self._bar is None:
            self._bar = tqdm(total=1.0, file=sys.stderr, bar_format="{desc}", dynamic_ncols=True)
        seconds, is_compiling, shares = self._clock.search_seconds, text == "compiling", []
        if is_compiling:
            text += f" ({self._clock.compile_seconds:.1f} s)"
        if state is not None:
            pairs = zip((seconds, state.evaluations), self._limits, strict=True)
            shares = [min(1, spent / limit) for spent, limit in pairs if 0 < limit < np.inf]
        if state is not None and not (is_compiling and len(state.history) == 1):
            text += f": {_standing(state)}, {int(state.evaluations):,} evaluations, {seconds:.1f} s"
        self._bar.n = max(shares, default=0.0)
        self._bar.bar_format = "{desc} {percentage:3.0f}%|{bar}|" if shares else "{desc}"
        self._bar.set_description_str(text)


def _standing(state: RunState) -> str:
    sign, bound, gap = state.flat.trace.sign, state.proved_bound, state.gap
    parts = [f"best {sign * state.best.fun:.8g}"]
    parts += [f"bound {sign * bound:.6g}"] * bool(np.isfinite(bound))
    parts.append(f"gap {gap:.2g}" if gap < np.inf else f"violation {state.best.violation:.2g}")
    return ", ".join(parts)
