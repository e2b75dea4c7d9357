"""The archive and the counts of a run in one file. A resumed run begins a new cycle from them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxminlp._driver import archive as files
from jaxminlp._driver.checkpoint import SAVE_SECONDS, digests_of, probes_of, unwritable
from jaxminlp._driver.report import warn
from jaxminlp._kernels.compile import Clock
from jaxminlp._pareto.search import FrontSearch

_KIND = "pareto checkpoint"
_DIGITS, _NOISE = 1e-7, 1e-12  # to which two models agree: relatively, and beside their largest


class Checkpoint:
    """The file at ``path``. If it exists, it fills the search at once."""

    def __init__(
        self, path: Any, search: FrontSearch, clock: Clock, values: Callable[..., Any], recipe: str
    ) -> None:
        self._search, self._clock, self._recipe, flat = search, clock, recipe, search.evaluate.flat
        try:
            self._path = files.path_of(path, "checkpoint")
            files.require_writable(self._path)
        except OSError as error:
            raise unwritable(path, error) from error
        self._digests = digests_of(flat)
        probes = (values(flat.project(x))[:2] for x in probes_of(flat))
        self._probes = np.array([np.concatenate([*p, *flat.limits]) for p in probes])
        if self._path.exists():
            self._restore(*files.read(self._path, _KIND))
        files.remove_drafts(self._path)
        self._saved_at = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= SAVE_SECONDS

    def _restore(self, content: Any, arrays: dict[str, np.ndarray]) -> None:
        search, archive = self._search, self._search.archive
        try:
            if (differing := self._difference(content["digests"], arrays["probes"])) is None:
                archive.grain, archive.typical = arrays["grain"], arrays["typical"]
                # The probes cannot see every edit of a model, so the points are evaluated again.
                points = search.evaluate(arrays["x"])._replace(finish=arrays["finish"])
                search.closest, known = points.at(np.arange(1)), points.at(slice(1, None))
                archive.points = known.at(known.violation == 0)
                search.evaluate.count, search.cycles, archive.is_whole = content["counts"]
                if content["recipe"] == self._recipe and not known.violation.any():
                    search.is_stalled, search.is_exhausted = content["ended"]
                self._clock.add(*content["seconds"])
                return
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise files.damaged(self._path, _KIND) from error
        raise ValueError(
            f"The checkpoint {self._path} belongs to another problem: the {differing} differ. "
            "It was left untouched. Give another path, or remove the file to start afresh."
        )

    def _difference(self, digests: dict[str, str], probes: np.ndarray) -> str | None:
        for part, value in self._digests.items():
            if digests[part] != value:
                return part
        if probes.shape != self._probes.shape:
            return "functions"
        noise = _NOISE * np.nan_to_num(abs(probes), posinf=0).max(0)
        agree = np.allclose(self._probes, probes, _DIGITS, noise, equal_nan=True)
        return None if agree else "functions"

    def save(self) -> None:
        """A failure must not end the run."""
        self._saved_at, search, archive = time.monotonic(), self._search, self._search.archive
        content = {
            "digests": self._digests,
            "recipe": self._recipe,
            "counts": [search.evaluate.count, search.cycles, archive.is_whole],
            "ended": [search.is_stalled, search.is_exhausted],
            "seconds": [self._clock.search_seconds, self._clock.compile_seconds],
        }
        points = search.closest.joined(archive.points)
        arrays = {"x": points.x, "finish": points.finish, "probes": self._probes}
        arrays |= {"grain": archive.grain, "typical": archive.typical}
        try:
            files.write(self._path, _KIND, content, arrays)
        except OSError as error:
            warn(f"Cannot write the checkpoint {self._path}: {error.strerror}. The run goes on.")
