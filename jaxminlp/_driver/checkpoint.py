"""A run in one file: its ledger, which every later release reads, and the search's inner state."""

import time
from typing import Any

import numpy as np

from jaxminlp._driver import archive
from jaxminlp._driver.identity import difference, digest, identity_of, still_holds
from jaxminlp._driver.judge import Verdict
from jaxminlp._driver.ledger import Entry, Ledger, Origin
from jaxminlp._driver.mishaps import warn
from jaxminlp._model.ranking import Score

SAVE_SECONDS = 5.0
_KIND = "checkpoint"
_BAD_PATH = (FileNotFoundError, NotADirectoryError, PermissionError)
_FLAGS = ("evaluations", "bound", "exhausted", "stalled", "in_step")


class Checkpoint:
    """The file at ``path``, read at once if it exists. Only the ``writer`` process changes it."""

    def __init__(self, path: Any, *, writer: bool) -> None:
        self.path, self._writer = archive.path_of(path, "checkpoint"), writer
        self._saved: Any = None
        self.inner: dict[str, np.ndarray] = {}  # the last snapshot of the search
        self._gallery: list[Verdict] = []
        self._header: dict[str, Any] = {}
        self._saved_at, self._warned = time.monotonic(), False
        if self.path.exists():
            self._saved, self.inner = archive.read(self.path, _KIND)
            if not isinstance(self._saved, dict):
                raise archive.damaged(self.path, _KIND)

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= SAVE_SECONDS

    @property
    def box_returns(self) -> list[tuple[str, Any]]:
        """What the black boxes were found to return, so that no call is spent to learn it again."""
        return (self._saved or {}).get("box_returns", [])

    def open(self, ledger: Ledger, starts: np.ndarray, recipe: str) -> None:
        """Fill an empty ledger from the file, or else from the starts.

        Args:
            ledger: the account to fill.
            starts: the (k, n) points of ``x0``.
            recipe: whatever else decides the path of the search.
        """
        identity = identity_of(ledger.judge)
        self._header = {"problem": identity, "starts": digest(starts), "recipe": recipe}
        if self._saved is None:
            ledger.set_out(starts)
            return
        try:
            differing = difference(identity, self._saved["problem"]) or self._fill(ledger)
            changed = [k for k in ("starts", "recipe") if self._saved[k] != self._header[k]]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise archive.damaged(self.path, _KIND) from error
        if differing is not None:
            raise ValueError(
                f"The checkpoint {self.path} belongs to another problem: the {differing} differ. "
                "It was left untouched. Give another path, or remove the file to start afresh."
            )
        if changed:
            is_given = "starts" in changed and not np.isnan(starts).all()
            self.forget_search(ledger, starts if is_given else starts[:0])

    def _fill(self, ledger: Ledger) -> str | None:
        """Restore the ledger; if that shows the problem to be another, name what differs."""
        _restore(ledger, self._saved["ledger"])
        self.note(ledger, self.inner)
        is_edited = self._saved["problem"]["boxes"] != self._header["problem"]["boxes"]
        return "functions" if is_edited and not still_holds(ledger.judge, ledger.best) else None

    def note(self, ledger: Ledger, inner: dict[str, np.ndarray]) -> None:
        """Keep a snapshot of the search, with the gallery whose cutoff steered it at the time.

        The rest of the ledger may be saved later: a resumed search just finds those points again.
        """
        self.inner, self._gallery = inner, ledger.gallery.members

    def forget_search(self, ledger: Ledger, starts: np.ndarray) -> None:
        """Give up the inner state, and set out anew from the good points and these starts."""
        warn(
            f"The checkpoint {self.path} was written with other options or by another release, so "
            "a new search goes on from its best points."
        )
        ledger.set_out(starts)
        self.note(ledger, {})

    def save(self, ledger: Ledger, *, first: bool = False) -> None:
        """Write the file. Only a path that is wrong from the ``first`` is an error."""
        self._saved_at = time.monotonic()
        if not self._writer:
            return
        logbook = ledger.judge.logbook
        returns = [] if logbook is None else logbook.box_returns()
        content = {
            **self._header,
            "ledger": _content(ledger, self._gallery),
            "box_returns": returns,
        }
        try:
            if first:
                archive.remove_drafts(self.path)
            archive.write(self.path, _KIND, content, self.inner)
        except OSError as error:
            fault = f"Cannot write the checkpoint {self.path}: {error.strerror}."
            if first and self._saved is None and isinstance(error, _BAD_PATH):
                raise ValueError(f"{fault} Give a path in a folder that you can write.") from error
            if not self._warned:
                warn(f"{fault} The run goes on and tries again; an earlier file is kept.")
            self._warned = True


def _content(ledger: Ledger, gallery: list[Verdict]) -> dict[str, Any]:
    origin, logbook = ledger.origin, ledger.judge.logbook
    return {
        "best": _point(ledger.best),
        "gallery": [_point(member) for member in gallery],
        "unreported": [_point(optimum) for optimum in ledger.gallery.including(ledger.unreported)],
        "history": np.array([[*entry[:4], *entry.score] for entry in ledger.entries], float),
        "origin": [origin.starts, _point(origin.best), origin.evaluations, origin.leg],
        "seconds": [ledger.clock.search_seconds, ledger.clock.compile_seconds],
        "failures": [0, ""] if logbook is None else [logbook.failures, logbook.first_failure],
        **{name: getattr(ledger, name) for name in _FLAGS},
    }


def _point(verdict: Verdict) -> dict[str, Any]:
    return {"x": verdict.x, "fun": verdict.fun, "rows": verdict.rows, "shared": verdict.shared}


def _restore(ledger: Ledger, saved: dict[str, Any]) -> None:
    judge, gallery = ledger.judge, ledger.gallery

    def verdict(point: dict[str, Any]) -> Verdict:
        return judge(point["x"]) if judge.logbook is None else judge.verdict(**point)

    ledger.best = verdict(saved["best"])
    gallery.members = gallery.including(map(verdict, saved["gallery"]))
    ledger.unreported = [verdict(point) for point in saved["unreported"]]
    ledger.entries = [Entry(*row[:4], Score(*row[4:])) for row in saved["history"]]  # type: ignore[call-arg]
    # The probes cannot see every edit of a model, and the incumbent must be what it is today.
    last = ledger.entries[-1]
    ledger.entries[-1] = last._replace(score=ledger.best.score)
    starts, best, evaluations, leg = saved["origin"]
    ledger.origin = Origin(starts, verdict(best), evaluations, leg)
    ledger.clock.add(*saved["seconds"])
    for name in _FLAGS:
        setattr(ledger, name, saved[name])
    if judge.logbook is not None:
        judge.logbook.failures, judge.logbook.first_failure = saved["failures"]
