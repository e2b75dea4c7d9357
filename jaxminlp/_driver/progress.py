"""One line on standard error that shows how the run is going."""

import sys
import threading
import time
from contextlib import suppress
from typing import Any

from jaxminlp._driver.ledger import Ledger
from jaxminlp._driver.limits import Limits
from jaxminlp._driver.result import Stop
from jaxminlp._kernels.compile import Clock

_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 5.0  # a file keeps every redraw


class Display:
    """Draws the line if ``wanted``; if that is None, only in a terminal or a notebook."""

    def __init__(self, wanted: bool | None, clock: Clock, limits: Limits) -> None:
        watched = _in_terminal() or _in_notebook()
        self._wanted = watched if wanted is None else wanted
        self._interval = _REDRAW_SECONDS if watched else _LOG_SECONDS
        self._clock, self._limits = clock, limits
        self._bar: Any = None
        self._phase, self._drawn_at = "", 0.0
        self._lock = threading.Lock()

    def show(self, phase: str, ledger: Ledger | None) -> None:
        """Redraw, if the phase has changed or enough time has passed."""
        with self._lock:
            due = phase != self._phase or time.monotonic() - self._drawn_at >= self._interval
            if self._wanted and due:
                self._phase, self._drawn_at = phase, time.monotonic()
                with suppress(OSError, ValueError):  # a closed stream must not end the run
                    self._draw(ledger)

    def close(self, stop: Stop | None, ledger: Ledger | None) -> None:
        self.show("failed" if stop is None else stop.replace("_", " "), ledger)
        with self._lock, suppress(OSError, ValueError):
            self._wanted = False
            if self._bar is not None:
                self._bar.close()

    def _draw(self, ledger: Ledger | None) -> None:
        if self._bar is None:
            from tqdm import tqdm  # a quiet run need not wait for the import

            self._bar = tqdm(total=1.0, file=sys.stderr, bar_format="{desc}", dynamic_ncols=True)
        share = None if ledger is None else self._limits.share_spent(ledger)
        self._bar.n = share or 0.0
        self._bar.bar_format = "{desc}" if share is None else "{desc} {percentage:3.0f}%|{bar}|"
        self._bar.set_description_str(self._text(ledger))

    def _text(self, ledger: Ledger | None) -> str:
        phase = self._phase
        if phase == "compiling":
            phase += f" ({self._clock.compile_seconds:.1f} s)"
        if ledger is None or (self._phase == "compiling" and len(ledger.entries) == 1):
            return phase
        best = ledger.best
        return (
            f"{phase}: best {ledger.flat.trace.sign * best.fun:.8g}, "
            f"violation {best.violation:.2g}, {int(ledger.evaluations):,} evaluations, "
            f"{self._clock.search_seconds:.1f} s"
        )


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")
