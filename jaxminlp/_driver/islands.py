"""One search for each device, advanced side by side in rounds.

A round ends at an agreed count of evaluations, and only there do islands affect each other. So
the path is the same however fast each one runs. Findings are exchanged after every chunk.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxminlp._driver.devices import DeviceMesh
from jaxminlp._driver.interrupts import submit
from jaxminlp._methods.search import Allowance, Progress, Search, Setting, seed_words
from jaxminlp._model.ranking import Score, order

_FIRST_ROUND = 4096  # evaluations of each island
_GROWTH = 1.25  # long rounds even out the islands' speeds, and keep their populations apart
_MIGRANTS = 4  # more would soon make all islands alike


class Islands(Search):
    """One search on each device. Every process holds the same table."""

    def __init__(
        self, make: Callable[[Setting], Search], setting: Setting, mesh: DeviceMesh
    ) -> None:
        self._mesh, self._setting, self._count = mesh, setting, len(mesh.devices)
        self._searches: dict[int, Search] = {}
        for i in mesh.local:
            with jax.default_device(mesh.devices[i]):
                seed = int(seed_words(setting.seed, i)[1]) if i else setting.seed
                self._searches[i] = make(setting._replace(seed=seed))
        point = ("x", "f8", (setting.flat.size,))
        # An island counts as stalled until it has been reported that all are.
        flags = [("stalled", "?"), ("exhausted", "?")]
        self._table = np.zeros(self._count, [("evaluations", "f8"), ("bound", "f8"), *flags, point])
        self._table["bound"], self._table["x"] = -np.inf, np.nan
        self._optima = np.zeros(0, [("island", "i4"), point])  # held until the islands are in step
        self._round_end = float(_FIRST_ROUND)

    def advance(self, allowance: Allowance) -> Progress:
        share, table, improvements = allowance.evaluations / self._count, self._table, []
        # With a budget the result must be repeatable, so not even the target ends a round early.
        target = allowance.target if share == np.inf else -np.inf
        own = allowance._replace(evaluations=min(self._round_end, share), target=target)
        for i, chunks in enumerate(self._on_each(lambda i: self._advance_one(i, own))):
            row = table[i]
            for chunk in map(Progress._make, chunks):
                row["evaluations"], row["exhausted"] = chunk.evaluations, chunk.exhausted
                row["bound"] = max(row["bound"], chunk.bound)
                row["stalled"] |= chunk.stalled
                optima = np.array([(i, x) for x in chunk.optima], self._optima.dtype)
                self._optima = np.append(self._optima, optima)
                for x, count in chunk.improvements:
                    row["x"] = x
                    # Interleaved, so that no two islands give the same count.
                    improvements.append((x, max(count - 1, 0) * self._count + i + 1))
        counts, exhausted = table["evaluations"], table["exhausted"]
        progress = Progress(float(counts.sum()), improvements)
        if not np.all(exhausted | (counts >= own.evaluations)):
            return progress._replace(in_step=False)
        progress = progress._replace(
            optima=self._held_optima(),
            stalled=bool(table["stalled"].all()),
            exhausted=bool(exhausted.any()),
            bound=float(table["bound"].max()),
        )
        table["stalled"] &= not progress.stalled
        self._optima = self._optima[:0]
        if counts.min() >= self._round_end:
            self._migrate()
            self._round_end = float(np.ceil(_GROWTH * counts.max())) + _FIRST_ROUND
        return progress

    def _advance_one(self, i: int, allowance: Allowance) -> list[Progress]:
        """An island's chunks, until the round or the time for one exchange is over."""
        clock, row, chunks = self._setting.clock, self._table[i], []
        deadline = clock.search_seconds + allowance.seconds
        last = Progress(row["evaluations"], exhausted=row["exhausted"])
        while last.evaluations < allowance.evaluations and not last.exhausted:
            chunks.append(last := self._searches[i].advance(allowance))
            allowance = allowance._replace(seconds=deadline - clock.search_seconds)
            if allowance.seconds <= 0:
                break
        return chunks

    def _held_optima(self) -> list[np.ndarray]:
        return list(self._optima["x"][np.argsort(self._optima["island"], kind="stable")])

    def _migrate(self) -> None:
        """Send each island the best point of all the others, and those of its next neighbours."""
        best = self._table["x"]
        known = np.flatnonzero(~np.isnan(best).any(axis=1))
        scores = np.reshape([self._setting.check(x).score for x in best[known]], (-1, 2))
        ranked = known[order(Score(*scores.T))]

        def adopt(i: int) -> None:
            others = ranked[ranked != i]
            is_near = (others - i) % self._count < _MIGRANTS
            is_near[:1] = True
            if others.size:
                self._searches[i].adopt(best[others[is_near]])

        self._on_each(adopt)

    def unreported_optima(self) -> Sequence[np.ndarray]:
        running = self._on_each(lambda i: self._searches[i].unreported_optima())
        return [*self._held_optima(), *(x for optima in running for x in optima)]

    def snapshot(self) -> dict[str, np.ndarray]:
        islands = enumerate(self._on_each(lambda i: self._searches[i].snapshot()))
        arrays = {f"{i}/{name}": array for i, own in islands for name, array in own.items()}
        shared = {"table": self._table, "optima": self._optima, "round_end": self._round_end}
        return arrays | jax.tree.map(np.array, shared)

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        def fits(i: int) -> bool:
            own = {k.removeprefix(f"{i}/"): a for k, a in arrays.items() if k.startswith(f"{i}/")}
            try:
                self._searches[i].restore(own)
            except (KeyError, ValueError):
                return False
            return True

        if not all(self._on_each(fits)):
            raise ValueError("The saved islands do not fit this search.")
        self._table, self._optima = arrays["table"].copy(), arrays["optima"]
        self._round_end = float(arrays["round_end"])

    def _on_each(self, work: Callable[[int], Any]) -> list[Any]:
        """Work on the local islands at once, and gather what every island returns.

        A process whose work fails still joins the exchange, so that the others do not wait.
        """
        jobs = []
        with ThreadPoolExecutor(len(self._searches), "jaxminlp-island") as pool:
            for i in self._searches:
                with jax.default_device(self._mesh.devices[i]):
                    jobs.append(submit(pool, work, i))
        own = [(None, repr(e)) if (e := job.exception()) else (job.result(), "") for job in jobs]
        values, errors = zip(*self._mesh.gather(own), strict=True)
        for job in jobs:
            job.result()
        for device, error in zip(self._mesh.devices, errors, strict=True):
            if error:
                raise RuntimeError(
                    f"The search failed on process {device.process_index} with {error}. See that "
                    "process for the traceback."
                )
        return list(values)
