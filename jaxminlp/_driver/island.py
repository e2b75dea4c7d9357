"""One island: a search that goes through its rounds in a thread, between two queues."""

import math
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._driver.interrupts import submit
from jaxminlp._methods.search import Allowance, Divided, Handover, Part, Progress, Search

# A round ends after so many evaluations, or earlier by its work if the method estimates that.
_LEAST_EVALUATIONS, _EVALUATION_SHARE = 4096, 1 / 8  # long rounds keep populations apart
# An exchange costs a fixed time, and a late one a share of a round: the square root balances them.
_LEAST_WORK, _EXCHANGE_WORK = 1e3, 2e2


class Mail(NamedTuple):
    """What an island learns of the others before a round."""

    migrants: Sequence[np.ndarray] = ()
    handover: Handover | None = None
    cutoff: float = np.inf

    @classmethod
    def of(cls, fields: Sequence[Any]) -> "Mail":
        migrants, handover, cutoff = fields
        return cls(migrants, handover and Handover(*handover), cutoff)


class RoundEnd(NamedTuple):
    mails: int  # that were read before the round
    part: Part | None

    @classmethod
    def of(cls, fields: Sequence[Any]) -> "RoundEnd":
        return cls(fields[0], fields[1] and Part(*fields[1]))


class _Position(NamedTuple):
    evaluations: float = 0.0
    work: float = 0.0
    exhausted: bool = False
    last_evaluation: float = 0.0  # these four describe the round
    last_work: float = 0.0
    mails: int = 0
    cutoff: float = np.inf

    @property
    def is_between_rounds(self) -> bool:
        return self.evaluations >= self.last_evaluation or self.work >= self.last_work


class Island:
    """``changed`` guards the queues and the flags, and is notified after every chunk.

    An island that ``waits`` reads exactly one mail before each round, so that its path does not
    depend on the clock. Any other reads what has come.
    """

    def __init__(self, search: Search, changed: threading.Condition, *, waits: bool) -> None:
        self.search, self._changed, self._waits = search, changed, waits
        self.inbox: deque[Mail] = deque()
        self.outbox: list[tuple[Progress, RoundEnd | None]] = []
        self.allowance: Allowance | None = None  # without one it stops after the present chunk
        self.is_running = self._is_stopped = False
        self.error: BaseException | None = None
        self._at = _Position()

    def allow(self, allowance: Allowance) -> None:
        """Let it run until it lacks mail or has used the allowance, on the default device."""
        with self._changed:
            self.allowance, self._is_stopped = allowance, False
            if not self.is_running and self._can_go_on():
                self.is_running = True
                pool = ThreadPoolExecutor(1, "jaxminlp-island")
                submit(pool, self._run)
                pool.shutdown(wait=False)

    def stop(self) -> None:
        """And its search: at once, or else when the present chunk has ended."""
        with self._changed:
            self.allowance, self._is_stopped = None, True
            if not self.is_running:
                self.search.stop()

    def _can_go_on(self) -> bool:
        at = self._at
        if self.allowance is None or self.error is not None or at.exhausted:
            return False
        lacks_mail = self._waits and at.is_between_rounds and not self.inbox
        return at.evaluations < self.allowance.evaluations and not lacks_mail

    def _run(self) -> None:
        while True:
            with self._changed:
                allowance, self.is_running = self.allowance, self._can_go_on()
                self._changed.notify()
                if self._is_stopped:
                    self.search.stop()
                if allowance is None or not self.is_running:
                    return
            try:
                chunk = self._advance(allowance)
            except BaseException as error:
                self.error = error
            else:
                with self._changed:
                    self.outbox.append(chunk)

    def _advance(self, allowance: Allowance) -> tuple[Progress, RoundEnd | None]:
        search = self.search
        at = self._begin_round() if self._at.is_between_rounds else self._at
        evaluations = min(allowance.evaluations, at.last_evaluation)
        chunk = search.advance(
            allowance._replace(evaluations=evaluations, work=at.last_work, cutoff=at.cutoff)
        )
        self._at = at._replace(
            evaluations=chunk.evaluations, work=chunk.work, exhausted=chunk.exhausted
        )
        if not self._at.is_between_rounds:
            return chunk, None
        return chunk, RoundEnd(at.mails, search.give() if isinstance(search, Divided) else None)

    def _begin_round(self) -> _Position:
        at, search = self._at, self.search
        mails = [self.inbox.popleft() for _ in range(1 if self._waits else len(self.inbox))]
        for mail in mails:
            if len(mail.migrants):
                search.adopt(np.array(mail.migrants))
            if mail.handover is not None and isinstance(search, Divided):
                search.take(mail.handover)
        return at._replace(
            last_evaluation=math.ceil((1 + _EVALUATION_SHARE) * at.evaluations)
            + _LEAST_EVALUATIONS,
            last_work=at.work + _LEAST_WORK + math.sqrt(_EXCHANGE_WORK * at.work),
            mails=len(mails),
            cutoff=mails[-1].cutoff if mails else at.cutoff,
        )

    def place(self) -> tuple[Any, ...]:
        """Where it stands, besides its search, once it has stopped and its outbox is read."""
        return self._at, list(self.inbox)

    def return_to(self, place: Sequence[Any]) -> None:
        self._at, self.inbox = _Position(*place[0]), deque(map(Mail.of, place[1]))
