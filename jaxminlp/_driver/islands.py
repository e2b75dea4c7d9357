"""One search for each device, advanced side by side in rounds.

A round ends at an agreed count of evaluations, and only there do islands affect each other. So
the path is the same however fast each one runs. Findings are exchanged after every chunk.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.devices import DeviceMesh
from jaxminlp._driver.interrupts import submit
from jaxminlp._kernels.compile import Clock
from jaxminlp._methods.search import Allowance, Progress, Search, Setting, seed_words
from jaxminlp._model.ranking import Score, order

_FIRST_ROUND = 4096  # evaluations of each island
_GROWTH = 1.25  # long rounds even out the islands' speeds, and keep their populations apart
_MIGRANTS = 4  # more would soon make all islands alike
# An island counts as stalled from then until it has been reported that all are.
_STATUS = np.dtype([("evaluations", "f8"), ("bound", "f8"), ("stalled", "?"), ("exhausted", "?")])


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
    """Implements `Search` over one search on each device. Every process holds these arrays."""

    def __init__(
        self, make: Callable[[Setting], Search], setting: Setting, mesh: DeviceMesh
    ) -> None:
        self._mesh, self._check, self._count = mesh, setting.check, len(mesh.devices)
        self._searches: dict[int, Search] = {}
        self._clocks = {i: _IslandClock(setting.clock) for i in mesh.local}
        for i in mesh.local:
            with jax.default_device(mesh.devices[i]):
                seed = int(seed_words(setting.seed, i)[1]) if i else setting.seed
                self._searches[i] = make(setting._replace(seed=seed, clock=self._clocks[i]))
        self._status = np.array([(0, -np.inf, False, False)] * self._count, _STATUS)
        self._best = np.full((self._count, setting.flat.size), np.nan)  # until one improves
        point = ("x", "f8", (setting.flat.size,))
        self._found = np.dtype([("island", "i4"), ("is_optimum", "?"), ("count", "f8"), point])
        self._optima = np.zeros(0, self._found)  # held until the islands are in step
        self._round_end, self.in_step = float(_FIRST_ROUND), True

    def advance(self, allowance: Allowance) -> Progress:
        share, status = allowance.evaluations / self._count, self._status
        # With a budget the result must be repeatable, so not even the target ends a round early.
        target = allowance.target if share == np.inf else -np.inf
        own = allowance._replace(evaluations=min(self._round_end, share), target=target)
        improvements = []
        for i, message in enumerate(self._exchange(lambda i: self._advance_one(i, own))):
            status[i] = np.frombuffer(message, _STATUS, 1)[0]
            found = np.frombuffer(message[_STATUS.itemsize :], self._found)
            self._optima = np.append(self._optima, found[found["is_optimum"]])
            for new in found[~found["is_optimum"]]:
                self._best[i] = new["x"]
                # Interleaved, so that no two islands give the same count.
                improvements.append((new["x"], max(new["count"] - 1, 0) * self._count + i + 1))
        counts = status["evaluations"]
        self.in_step = bool(np.all(status["exhausted"] | (counts >= own.evaluations)))
        if not self.in_step:
            return Progress(float(counts.sum()), improvements)
        stalled = bool(status["stalled"].all())
        status["stalled"] &= not stalled
        optima, self._optima = self._held_optima(), self._optima[:0]
        if counts.min() >= self._round_end:
            self._migrate()
            self._round_end = float(np.ceil(_GROWTH * counts.max())) + _FIRST_ROUND
        exhausted, bound = bool(status["exhausted"].any()), float(status["bound"].max())
        return Progress(float(counts.sum()), improvements, optima, stalled, exhausted, bound)

    def _advance_one(self, i: int, allowance: Allowance) -> bytes:
        """Advance an island until the round or the chunk's time is over: its status and finds."""
        status, found = self._status[i].copy(), []
        deadline = self._clocks[i].search_seconds + allowance.seconds
        while status["evaluations"] < allowance.evaluations and not status["exhausted"]:
            progress = self._searches[i].advance(allowance)
            status["evaluations"], status["exhausted"] = progress.evaluations, progress.exhausted
            status["bound"] = max(status["bound"], progress.bound)
            status["stalled"] |= progress.stalled
            found += [(i, False, count, x) for x, count in progress.improvements]
            found += [(i, True, 0.0, x) for x in progress.optima]
            allowance = allowance._replace(seconds=deadline - self._clocks[i].search_seconds)
            if allowance.seconds <= 0:
                break
        return status.tobytes() + np.array(found, self._found).tobytes()

    def _held_optima(self) -> list[np.ndarray]:
        return list(self._optima["x"][np.argsort(self._optima["island"], kind="stable")])

    def _migrate(self) -> None:
        """Send each island the best point of all the others, and those of its next neighbours."""
        best = self._best
        known = np.flatnonzero(~np.isnan(best).any(axis=1))
        if known.size == 0:
            return
        ranked = known[order(Score(*np.array([self._check(x).score for x in best[known]]).T))]

        def adopt(i: int) -> None:
            others = ranked[ranked != i]
            is_near = (others - i) % self._count < _MIGRANTS
            is_near[:1] = True
            if others.size:
                self._searches[i].adopt(best[others[is_near]])

        self._exchange(adopt)

    def adopt(self, points: np.ndarray) -> None:
        self._exchange(lambda i: self._searches[i].adopt(points))

    def unreported_optima(self) -> Sequence[np.ndarray]:
        def optima(i: int) -> bytes:
            return np.array(self._searches[i].unreported_optima(), float).tobytes()

        running = np.frombuffer(b"".join(self._exchange(optima)))
        return [*self._held_optima(), *running.reshape(-1, self._best.shape[1])]

    def snapshot(self) -> dict[str, np.ndarray]:
        def zipped(i: int) -> bytes:
            np.savez(file := io.BytesIO(), allow_pickle=False, **self._searches[i].snapshot())
            return file.getvalue()

        files = enumerate(self._exchange(zipped))
        islands = {f"island{i}": np.frombuffer(file, np.uint8) for i, file in files}
        arrays = {"status": self._status.copy(), "best": self._best.copy(), "optima": self._optima}
        return {"round_end": np.array(self._round_end), **arrays, **islands}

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
        self._status, self._best = arrays["status"].copy(), arrays["best"].copy()
        self._round_end, self._optima = float(arrays["round_end"]), arrays["optima"]

    def _exchange(self, work: Callable[[int], bytes | None]) -> list[bytes]:
        """Work on the local islands at once, and gather what every island returns.

        A process whose work fails still joins the exchange, so that the others do not wait.
        """
        jobs: list[Any] = []
        with ThreadPoolExecutor(len(self._searches), "jaxminlp-island") as pool:
            for i in self._searches:
                with jax.default_device(self._mesh.devices[i]):
                    jobs.append(submit(pool, work, i))
        messages = self._mesh.gather(list(map(_message_of, jobs)))
        for job in jobs:
            job.result()
        for device, message in zip(self._mesh.devices, messages, strict=True):
            if message.startswith(b"-"):
                raise RuntimeError(
                    f"The search failed on process {device.process_index} with "
                    f"{message[1:].decode()}. See that process for the traceback."
                )
        return [message[1:] for message in messages]


def _message_of(job: Future[Any]) -> bytes:
    error = job.exception()
    return b"-" + repr(error).encode() if error else b"+" + (job.result() or b"")
