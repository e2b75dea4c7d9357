"""The loop of `solve`: advance the search by a chunk, enter its findings, decide, repeat."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from jaxminlp._driver.checkpoint import Checkpoint
from jaxminlp._driver.interrupts import Interrupts
from jaxminlp._driver.ledger import Ledger
from jaxminlp._driver.limits import Limits
from jaxminlp._driver.mishaps import warn
from jaxminlp._driver.outcome import result_of
from jaxminlp._driver.progress import Display
from jaxminlp._driver.result import Result, Stop
from jaxminlp._driver.team import Team
from jaxminlp._methods.search import Search


@dataclass(kw_only=True)
class Drive:
    """One call of `solve`, from a ledger that has its origin to the result."""

    ledger: Ledger
    new_search: Callable[[], Search]
    limits: Limits
    team: Team
    interrupts: Interrupts
    display: Display
    callback: Callable[[Result], Any] | None
    checkpoint: Checkpoint | None
    _search: Search | None = field(default=None, init=False)
    _is_ending: bool = field(default=False, init=False)
    _callback_stops: bool = field(default=False, init=False)

    def run(self) -> Result:
        """Whatever ends the run, the best point is saved and reaches the caller."""
        if self.checkpoint is not None:
            self.checkpoint.save(self.ledger, first=True)
        try:
            stop = self._loop()
            self._is_ending = True
            self._take_stock()
        except KeyboardInterrupt:
            # The search was cut off in mid-step, so its last snapshot has to serve.
            stop = Stop.INTERRUPTED
        except Exception as error:
            error.result = self._finish(Stop.INTERRUPTED)  # type: ignore[attr-defined]
            error.add_note("The best point so far is in the `result` attribute of this error.")
            raise
        return self._finish(stop)

    def while_compiling(self) -> None:
        self.display.show("compiling", self.ledger)
        if len(self.team.devices) > 1 or self._is_ending:  # an island can do nothing alone
            return
        if self.interrupts.requested:
            raise KeyboardInterrupt
        if self.checkpoint is not None and self.checkpoint.is_due:
            self.checkpoint.save(self.ledger)

    def _loop(self) -> Stop:
        while (stop := self._agreed_stop()) is None:
            if self._search is None:
                self._search = self._resumed_search()
            progress = self._search.advance(self.limits.allowance(self.ledger))
            self.ledger.enter(progress)
            self.ledger.in_step = getattr(self._search, "in_step", True)
            self.display.show("searching", self.ledger)
            self._call_back()
        return stop

    def _agreed_stop(self) -> Stop | None:
        """The first reason that any process has; if there is none, save when any is due to."""
        logbook = self.ledger.judge.logbook
        halted = logbook is not None and logbook.halted
        is_asked = self.interrupts.requested or self._callback_stops or halted
        reasons = {Stop.INTERRUPTED: is_asked, **self.limits.reasons(self.ledger)}
        is_due = self.checkpoint is not None and self.checkpoint.is_due
        *holding, is_due = self.team.any([*reasons.values(), is_due])
        stop = next((stop for stop, holds in zip(reasons, holding, strict=True) if holds), None)
        if stop is None and is_due and self.checkpoint is not None:
            self._take_stock()
            self.checkpoint.save(self.ledger)
        return stop

    def _resumed_search(self) -> Search:
        search = self.new_search()
        if self.checkpoint is None or not self.checkpoint.inner:
            return search
        with suppress(KeyError, ValueError):
            search.restore(self.checkpoint.inner)
            return search
        self.checkpoint.forget_search(self.ledger, self.ledger.origin.starts[:0])
        return self.new_search()

    def _take_stock(self) -> None:
        """Get from the search what would be lost with it."""
        if self._search is None:
            return
        if self.checkpoint is not None:
            self.checkpoint.note(self.ledger, self._search.snapshot())
        self.ledger.hold(self._search.unreported_optima())

    def _call_back(self) -> None:
        if self.callback is None:
            return
        result = result_of(self.ledger, None)
        try:
            self._callback_stops = bool(self.callback(result))
        except KeyboardInterrupt:
            self._callback_stops = True
        except Exception as error:
            warn(f"The callback raised {error!r}. The run goes on without it.")
            self.callback = None

    def _finish(self, stop: Stop) -> Result:
        if self.checkpoint is not None:
            self.checkpoint.save(self.ledger)
        self.ledger.close()
        self.display.close(stop, self.ledger)
        logbook = self.ledger.judge.logbook
        if logbook is not None and logbook.breakdown:
            warn(f"The run has stopped, because the executor is broken: {logbook.breakdown}.")
        return result_of(self.ledger, stop)
