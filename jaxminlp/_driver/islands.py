"""One search for each device, and the exchange between them, which runs beside their work.

Islands affect each other only by mail. What they find in one round is read before the second
round after it, so an island waits only when it is a whole round ahead of another. The path is
then the same however fast each one runs. In a run that need not repeat, none waits at all.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.balancing import InTransit, balance
from jaxminlp._driver.devices import DeviceMesh, decoded, encoded
from jaxminlp._driver.interrupts import POLL_SECONDS, submit
from jaxminlp._driver.island import Island, Mail, RoundEnd
from jaxminlp._methods.search import (
    Allowance,
    Handover,
    Progress,
    Search,
    Setting,
    seed_words,
)
from jaxminlp._model.ranking import Score, order

_LAG = 2  # rounds that begin before any news has come
_CHUNKS_PER_COLLECTIVE = 10  # which has to wait for the chunk that a device is working on
_MIGRANTS = 4  # more would soon make all islands alike


@dataclass
class _Known:
    """What every process knows of one island."""

    evaluations: float = 0.0
    limit: float = 0.0  # on those
    chunks: list[tuple[Progress, RoundEnd | None]] = field(default_factory=list)  # not exchanged
    best: np.ndarray | None = None  # these two as of the last exchange
    score: Sequence[float] = (np.inf, np.inf)
    stalled: bool = False  # since it was last reported that all are
    unsent: list[Mail] = field(default_factory=lambda: [Mail()] * _LAG)
    unread: list[InTransit] = field(default_factory=lambda: [InTransit(0, np.inf)] * _LAG)

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "_Known":
        known = cls(**fields)
        known.chunks = list(map(_chunk_of, known.chunks))
        known.unsent = list(map(Mail.of, known.unsent))
        known.unread = list(map(InTransit._make, known.unread))
        return known

    @property
    def round_ends(self) -> list[int]:
        return [i + 1 for i, (_, end) in enumerate(self.chunks) if end is not None]


def _chunk_of(fields: Sequence[Any]) -> tuple[Progress, RoundEnd | None]:
    return Progress(*fields[0]), fields[1] and RoundEnd.of(fields[1])


class Islands(Search):
    """A run that ``repeats`` may end only when it is `Progress.in_step`: no island can go on.

    That state does not depend on the clock. To reach it, mail is held back after a round that
    gives a reason to stop; a stall is one if the run ``ends_on_stall``.
    """

    def __init__(
        self,
        make: Callable[[Setting], Search],
        setting: Setting,
        mesh: DeviceMesh,
        *,
        repeats: bool,
        ends_on_stall: bool,
    ) -> None:
        self._mesh, self._setting, self._count = mesh, setting, len(mesh.devices)
        self._repeats, self._ends_on_stall = repeats, ends_on_stall
        self._changed = threading.Condition()
        self._islands: dict[int, Island] = {}
        for i in mesh.local:
            with jax.default_device(mesh.place(i)):
                seed = int(seed_words(setting.seed, i)[1]) if i else setting.seed
                search = make(setting._replace(seed=seed, island=i, islands=self._count))
            self._islands[i] = Island(search, self._changed, waits=repeats)
        self._known = [_Known() for _ in mesh.devices]
        self._budget, self._holds_mail, self._stalled = -1.0, False, False
        self._target = -np.inf  # the highest so far, since the driver lowers it by the clock
        self._news, self._in_step = Progress(0.0), False

    def advance(self, allowance: Allowance) -> Progress:
        self._in_step = not self._repeats
        self._set_going(allowance)
        with self._changed:
            self._changed.wait_for(self._has_news, allowance.seconds)
        are_idle = self._collect()
        if not self._holds_mail and all(known.round_ends for known in self._known):
            self._exchange()
        elif are_idle:
            self._in_step = True
            if not self._holds_mail:
                self._share_budget()
            self._holds_mail = False
        if stalled := self._stalled and self._in_step:
            self._stalled = False
        return self._report()._replace(stalled=stalled)

    def pause(self) -> Progress:
        """Stop the islands until the next `advance`, and report what they found meanwhile."""
        self._withdraw_allowances()
        with self._changed:
            while any(island.is_running for island in self._islands.values()):
                self._changed.wait(POLL_SECONDS)  # an endless wait could not be cut off
        self._collect()
        return self._report()

    def abandon(self) -> Progress:
        """Like `pause`, but it waits for no island and no other process."""
        self._withdraw_allowances()
        for i, island in self._islands.items():
            self._enter(i, self._emptied(island))
        return self._report()

    def stop(self) -> None:
        for island in self._islands.values():
            island.stop()

    def _withdraw_allowances(self) -> None:
        with self._changed:
            for island in self._islands.values():
                island.allowance = None

    def _set_going(self, allowance: Allowance) -> None:
        self._target = max(self._target, allowance.target)
        if allowance.evaluations != self._budget:
            self._budget = allowance.evaluations
            for known in self._known:
                known.limit = self._budget / self._count
        # With a budget the target ends no chunk, since the islands go on until they are in step.
        own = allowance if self._budget == np.inf else allowance._replace(target=-np.inf)
        if self._mesh.is_spread:
            own = own._replace(seconds=own.seconds / _CHUNKS_PER_COLLECTIVE)
        for i, known in enumerate(self._known):
            mails = []
            if not self._holds_mail:
                mails, known.unsent = known.unsent, []
            if (island := self._islands.get(i)) is not None:
                island.inbox.extend(mail._replace(cutoff=own.cutoff) for mail in mails)
                with jax.default_device(self._mesh.place(i)):
                    island.allow(own._replace(evaluations=known.limit))

    def _share_budget(self) -> None:
        """Share out what is left by islands whose rounds hold fewer evaluations than others'."""
        left = self._budget - sum(known.evaluations for known in self._known)
        for known in self._known:
            known.limit = known.evaluations + np.ceil(left / self._count)

    def _has_news(self) -> bool:
        islands = self._islands.values()
        if any(i.error for i in islands) or not any(i.is_running for i in islands):
            return True
        # A collective holds up a device until all processes have come, so they meet by the clock.
        boxes = {} if self._mesh.is_spread else {k: i.outbox for k, i in self._islands.items()}
        if any(chunk.improvements or chunk.exhausted for box in boxes.values() for chunk, _ in box):
            return True
        return not self._holds_mail and all(
            any(end for _, end in (*known.chunks, *boxes.get(i, ())))
            for i, known in enumerate(self._known)
        )

    def _emptied(self, island: Island) -> list[Any]:
        with self._changed:
            chunks, island.outbox = island.outbox, []
        return chunks

    def _collect(self) -> bool:
        """Read every island's outbox; say whether all had stopped."""
        with self._changed:
            own = [(self._emptied(i), i.is_running) for i in self._islands.values()]
            errors = [island.error for island in self._islands.values()]
        try:
            boxes = self._gather(own, errors)
        except BaseException:
            for i, (chunks, _) in zip(self._islands, own, strict=True):
                self._enter(i, chunks)
            raise
        for i, (chunks, _) in enumerate(boxes):
            self._enter(i, chunks)
        return not any(is_running for _, is_running in boxes)

    def _enter(self, i: int, chunks: Sequence[Any]) -> None:
        """Pass on at once what does not steer, and keep the rest until its round is exchanged."""
        known, news = self._known[i], self._news
        for chunk, end in map(_chunk_of, chunks):
            known.evaluations = chunk.evaluations
            # Optima are offered here too, so that their counts do not depend on the clock.
            points = [*chunk.improvements, *((x, chunk.evaluations) for x in chunk.optima)]
            # Counts are interleaved, so that no two islands give the same one.
            found = [(x, max(count - 1, 0) * self._count + i + 1) for x, count in points]
            news = news._replace(
                improvements=[*news.improvements, *(p for p in found if not np.isnan(p[0]).any())],
                exhausted=news.exhausted or chunk.exhausted,
                bound=max(news.bound, chunk.bound),
            )
            if end or points or chunk.stalled:
                known.chunks.append((chunk._replace(improvements=chunk.improvements[-1:]), end))
        self._news = news

    def _report(self) -> Progress:
        news, self._news = self._news, Progress(0.0)
        evaluations = float(sum(known.evaluations for known in self._known))
        return news._replace(evaluations=evaluations, in_step=self._in_step)

    def _exchange(self) -> None:
        """Write each island's mail from the first round of all; or, if none waits, from all."""
        optima, parts, has_improved = [], [], np.zeros(self._count, bool)
        for i, known in enumerate(self._known):
            length = known.round_ends[0 if self._repeats else -1]
            chunks, known.chunks = known.chunks[:length], known.chunks[length:]
            optima += [x for chunk, _ in chunks for x in chunk.optima]
            known.stalled |= any(chunk.stalled for chunk, _ in chunks)
            if points := [x for chunk, _ in chunks for x, _ in chunk.improvements]:
                known.best, has_improved[i] = points[-1], True
                known.score = list(map(float, self._setting.check(points[-1]).score))
            ends = [end for _, end in chunks if end is not None]
            del known.unread[: sum(end.mails for end in ends)]
            parts.append([end.part for end in ends if end.part is not None])
            parts[-1] *= ends[-1].part is not None

        # Once an island has left the division, the others keep their nodes and prove nothing.
        handovers, bound, is_proved = [Handover()] * self._count, -np.inf, False
        if all(parts):
            handovers, bound, is_proved = balance(parts, [known.unread for known in self._known])
        scores = Score(*np.array([known.score for known in self._known]).T)
        ranked = np.array([i for i in order(scores) if self._known[i].best is not None], int)
        for i, (known, handover) in enumerate(zip(self._known, handovers, strict=True)):
            # The best point of all the others, and those of its next neighbours.
            others = ranked[ranked != i]
            senders = others[((others - i) % self._count < _MIGRANTS) | (others == others[:1])]
            migrants: Any = [self._known[k].best for k in senders if has_improved[senders].any()]
            known.unsent.append(Mail(migrants, handover))
            known.unread.append(InTransit.of(handover))

        if stalled := all(known.stalled for known in self._known):
            for known in self._known:
                known.stalled = False
        self._stalled |= stalled and self._ends_on_stall
        on_target = np.any(scores.feasible & (scores.fun <= self._target))
        self._holds_mail = self._repeats and bool(is_proved or on_target or self._stalled)
        news = self._news
        self._news = news._replace(
            optima=optima, exhausted=news.exhausted or is_proved, bound=max(news.bound, bound)
        )

    def unreported_optima(self) -> Sequence[np.ndarray]:
        held = [x for known in self._known for chunk, _ in known.chunks for x in chunk.optima]
        running = self._on_each(lambda island: island.search.unreported_optima())
        return [*held, *(x for optima in running for x in optima)]

    def snapshot(self) -> dict[str, np.ndarray]:
        """After a `pause`."""
        saved = self._on_each(lambda island: (island.search.snapshot(), island.place()))
        arrays = {f"{i}/{k}": array for i, (own, _) in enumerate(saved) for k, array in own.items()}
        known, places = list(map(vars, self._known)), [place for _, place in saved]
        text = encoded([known, places, self._budget, self._holds_mail, self._stalled])
        return arrays | {"islands": np.frombuffer(text, np.uint8)}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        known, places, *flags = decoded(arrays["islands"].tobytes())
        numbers = {island: i for i, island in self._islands.items()}

        def fits(island: Island) -> bool:
            prefix = f"{numbers[island]}/"
            own = {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}
            try:
                island.search.restore(own)
            except (KeyError, ValueError):
                return False
            island.return_to(places[numbers[island]])
            return True

        if not all(self._on_each(fits)):
            raise ValueError("The saved islands do not fit this search.")
        self._known = list(map(_Known.of, known))
        self._budget, self._holds_mail, self._stalled = flags

    def _on_each(self, work: Callable[[Island], Any]) -> list[Any]:
        """Work on the local islands at once, and gather what every island returns."""
        jobs = []
        with ThreadPoolExecutor(len(self._islands), "jaxminlp-island") as pool:
            for i, island in self._islands.items():
                with jax.default_device(self._mesh.place(i)):
                    jobs.append(submit(pool, work, island))
        values = [None if job.exception() else job.result() for job in jobs]
        return self._gather(values, [job.exception() for job in jobs])

    def _gather(self, own: list[Any], errors: list[BaseException | None]) -> list[Any]:
        """A process whose work has failed still joins in, so that the others do not wait."""
        texts = [error and repr(error) for error in errors]
        values, failures = zip(*self._mesh.gather(list(zip(own, texts, strict=True))), strict=True)
        for error in filter(None, errors):
            raise error
        for device, failure in zip(self._mesh.devices, failures, strict=True):
            if failure:
                raise RuntimeError(
                    f"The search failed on process {device.process_index} with {failure}. See that "
                    "process for the traceback."
                )
        return list(values)
