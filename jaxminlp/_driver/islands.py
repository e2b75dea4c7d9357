"""One search for each device, advanced side by side in rounds.

A round ends at an agreed count of evaluations, and only there do islands affect each other. So
the path is the same however fast each one runs. Findings are exchanged after every chunk.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._driver.interrupts import submit
from jaxminlp._driver.judge import Judge
from jaxminlp._driver.team import Team
from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.search import Allowance, Progress, Search, Setting, seed_words
from jaxminlp._model.ranking import Score, order

_FIRST_ROUND = 4096  # evaluations of each island
_GROWTH = 1.25  # long rounds even out the islands' speeds, and keep their populations apart
_MIGRANTS = 4


class _Tally(NamedTuple):
    """What every process knows of the islands; each field is (islands, ...)."""

    evaluations: np.ndarray
    stalled: np.ndarray  # has stalled since it was last reported that all had
    exhausted: np.ndarray
    bound: np.ndarray
    best: np.ndarray  # NaN until the island has improved on the start


class _IslandClock(Clock):
    """Stands still for its own island's compilation only, so that it can tell the island's pace."""

    def __init__(self, shared: Clock) -> None:
        super().__init__()
        self._shared = shared

    @contextmanager
    def compiling(self) -> Iterator[None]:
        with super().compiling(), self._shared.compiling():
            yield

    def _compile(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
        return self._shared._compile(function, args)


class Islands:
    """Implements `Search` over one search on each device of a team."""

    def __init__(
        self, make: Callable[[Setting], Search], setting: Setting, team: Team, judge: Judge
    ) -> None:
        self._team, self._judge, self._size = team, judge, setting.flat.size
        self._count = count = len(team.devices)
        self._searches: dict[int, Search] = {}
        self._clocks = {i: _IslandClock(setting.clock) for i in team.local}
        for i in team.local:
            with jax.default_device(team.devices[i]):
                seed = int(seed_words(setting.seed, i)[1]) if i else setting.seed
                self._searches[i] = make(setting._replace(seed=seed, clock=self._clocks[i]))
        self._tally = _Tally(
            np.zeros(count),
            np.zeros(count, bool),
            np.zeros(count, bool),
            np.full(count, -np.inf),
            np.full((count, self._size), np.nan),
        )
        self._round_end = float(_FIRST_ROUND)
        self._optima = np.zeros((0, 1 + self._size))  # the island, then a point; held to the end
        self.in_step = True

    def advance(self, allowance: Allowance) -> Progress:
        share = allowance.evaluations / self._count
        # With a budget the result must be repeatable, so not even the target ends a round early.
        target = allowance.target if share == np.inf else -np.inf
        own = allowance._replace(evaluations=min(self._round_end, share), target=target)
        messages = self._exchange(lambda i: _packed(self._explore(i, own)))
        improvements = []
        for i, message in enumerate(messages):
            improvements += self._note(i, _unpacked(message, self._size))
        tally, total = self._tally, float(self._tally.evaluations.sum())
        self.in_step = bool(np.all(tally.exhausted | (tally.evaluations >= own.evaluations)))
        if not self.in_step:
            return Progress(total, improvements)
        stalled = bool(tally.stalled.all())
        tally.stalled[:] &= not stalled
        optima, self._optima = self._held_optima(), self._optima[:0]
        if tally.evaluations.min() >= self._round_end:
            self._migrate()
            self._round_end = float(np.ceil(_GROWTH * tally.evaluations.max())) + _FIRST_ROUND
        exhausted, bound = bool(tally.exhausted.any()), float(tally.bound.max())
        return Progress(total, improvements, optima, stalled, exhausted, bound)

    def _explore(self, i: int, allowance: Allowance) -> Progress:
        """Advance one island until the round or the chunk's time is over."""
        tally = self._tally
        sofar = Progress(tally.evaluations[i], [], [], False, tally.exhausted[i], tally.bound[i])
        deadline = self._clocks[i].search_seconds + allowance.seconds
        while sofar.evaluations < allowance.evaluations and not sofar.exhausted:
            sofar = _joined(sofar, self._searches[i].advance(allowance))
            allowance = allowance._replace(seconds=deadline - self._clocks[i].search_seconds)
            if allowance.seconds <= 0:
                break
        return sofar

    def _note(self, i: int, progress: Progress) -> list[tuple[np.ndarray, float]]:
        """Enter an island's report, and give its improvements counts that no other island has."""
        tally = self._tally
        tally.evaluations[i], tally.bound[i] = progress.evaluations, progress.bound
        tally.exhausted[i] = progress.exhausted
        tally.stalled[i] |= progress.stalled
        if progress.improvements:
            tally.best[i] = progress.improvements[-1][0]
        self._optima = np.vstack([self._optima, *(np.append(i, x) for x in progress.optima)])
        return [(x, max(own - 1, 0) * self._count + i + 1) for x, own in progress.improvements]

    def _held_optima(self) -> list[np.ndarray]:
        return list(self._optima[np.argsort(self._optima[:, 0], kind="stable"), 1:])

    def _migrate(self) -> None:
        """Send each island the best point of all the others, and those of its next neighbours."""
        best = self._tally.best
        known = np.flatnonzero(~np.isnan(best).any(axis=1))
        if known.size == 0:
            return
        ranked = known[order(Score(*np.array([self._judge(x).score for x in best[known]]).T))]

        def welcome(i: int) -> bytes:
            others = ranked[ranked != i]
            is_near = (others - i) % self._count < _MIGRANTS
            is_near[:1] = True
            if others.size:
                self._searches[i].adopt(best[others[is_near]])
            return b""

        self._exchange(welcome)

    def adopt(self, points: np.ndarray) -> None:
        self._exchange(lambda i: self._searches[i].adopt(points) or b"")  # type: ignore[func-returns-value]

    def unreported_optima(self) -> Sequence[np.ndarray]:
        def optima(i: int) -> bytes:
            return np.array(self._searches[i].unreported_optima(), float).tobytes()

        running = np.frombuffer(b"".join(self._exchange(optima))).reshape(-1, self._size)
        return [*self._held_optima(), *running]

    def snapshot(self) -> dict[str, np.ndarray]:
        def zipped(i: int) -> bytes:
            np.savez(file := io.BytesIO(), allow_pickle=False, **self._searches[i].snapshot())
            return file.getvalue()

        files = enumerate(self._exchange(zipped))
        islands = {f"island{i}": np.frombuffer(file, np.uint8) for i, file in files}
        tally = {name: array.copy() for name, array in self._tally._asdict().items()}
        return {"round_end": np.array(self._round_end), "optima": self._optima, **tally, **islands}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        def fits(i: int) -> bytes:
            try:
                with np.load(io.BytesIO(arrays[f"island{i}"].tobytes())) as file:
                    self._searches[i].restore(dict(file))
            except (KeyError, ValueError):
                return b""
            return b"yes"

        if not all(self._exchange(fits)):
            raise ValueError("The saved islands do not fit this search.")
        self._tally = _Tally(*(arrays[name].copy() for name in _Tally._fields))
        self._round_end, self._optima = float(arrays["round_end"]), arrays["optima"]

    def _exchange(self, work: Callable[[int], bytes]) -> list[bytes]:
        """Work on the local islands at once, and gather what every island returns.

        A process whose work fails still joins the exchange, so that the others do not wait.
        """
        jobs: list[Any] = []
        with ThreadPoolExecutor(len(self._searches), "jaxminlp-island") as pool:
            for i in self._searches:
                with jax.default_device(self._team.devices[i]):
                    jobs.append(submit(pool, work, i))
        messages = self._team.gather(
            [
                b"-" + repr(j.exception()).encode() if j.exception() else b"+" + j.result()
                for j in jobs
            ]
        )
        for job in jobs:
            job.result()
        for device, message in zip(self._team.devices, messages, strict=True):
            if message.startswith(b"-"):
                raise RuntimeError(
                    f"The search failed on process {device.process_index} with "
                    f"{message[1:].decode()}. See that process for the traceback."
                )
        return [message[1:] for message in messages]


def _joined(first: Progress, then: Progress) -> Progress:
    return then._replace(
        improvements=[*first.improvements, *then.improvements],
        optima=[*first.optima, *then.optima],
        stalled=first.stalled or then.stalled,
        bound=max(first.bound, then.bound),
    )


def _packed(progress: Progress) -> bytes:
    evaluations, improvements, optima, *verdicts = progress
    head = [evaluations, *verdicts, len(improvements)]
    rows = [np.append(x, count) for x, count in improvements]
    return np.concatenate([head, *rows, *optima], dtype=float).tobytes()


def _unpacked(message: bytes, size: int) -> Progress:
    head, body = np.split(np.frombuffer(message), [5])
    evaluations, stalled, exhausted, bound, count = head.tolist()
    rows, optima = np.split(body, [int(count) * (size + 1)])
    improvements = [(row[:-1], float(row[-1])) for row in rows.reshape(-1, size + 1)]
    points = list(optima.reshape(-1, size))
    return Progress(evaluations, improvements, points, bool(stalled), bool(exhausted), bound)
