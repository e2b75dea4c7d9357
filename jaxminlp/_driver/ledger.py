"""The run's own account: the verified incumbent, its history, and the good points."""

import bisect
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxminlp._driver.gallery import Gallery
from jaxminlp._driver.judge import Judge, Verdict
from jaxminlp._methods.search import Progress, Setting, seed_words
from jaxminlp._model.ranking import Score, better, order
from jaxminlp._model.starts import START_ROWS, completed

UNBOUNDED = -1e20


class Entry(NamedTuple):
    """One improvement of the best point."""

    seconds: float
    evaluations: float
    fun: float  # as minimised
    violation: float
    score: Score


class Origin(NamedTuple):
    """Where the present search set out from."""

    starts: np.ndarray  # (START_ROWS, n), best first
    best: Verdict
    evaluations: float  # spent before it
    leg: int  # how many searches came before it


class Ledger:
    """Everything about a run that does not depend on the method."""

    best: Verdict
    origin: Origin

    def __init__(self, judge: Judge, gallery: Gallery, *, is_exact: bool) -> None:
        self._is_exact = is_exact  # the search computes in float64
        self.flat, self.clock, self.judge, self.gallery = judge.flat, judge.clock, judge, gallery
        self.entries: list[Entry] = []
        self.unreported: list[Verdict] = []  # the best optima that the search still holds
        self.evaluations, self.bound = 0.0, -np.inf
        self.exhausted = self.stalled = False
        self.in_step = True  # false between the counts at which a search gathers its findings

    def set_out(self, starts: np.ndarray) -> None:
        """Judge (k, n) starts, NaN where a variable is not given, as the origin of a new search.

        If the run has a past, its incumbent and good points are starts too.
        """
        self.gallery.members, self.unreported = self.gallery.including(self.unreported), []
        known = self.gallery.including([], self.best) or [self.best] if self.entries else []
        if (logbook := self.judge.logbook) is not None:
            starts = np.vstack([starts, *logbook.take_rehearsed(completed(self.flat, starts))])
        verdicts = [self.judge(completed(self.flat, start)) for start in starts]
        self.evaluations += len(starts)
        for verdict in verdicts:
            self._consider(verdict, self.evaluations)
        scores = Score(*np.array([verdict.score for verdict in [*known, *verdicts]]).T)
        ranked = np.array([*(verdict.x for verdict in known), *starts])[order(scores)]
        padded = np.vstack([ranked, np.full((START_ROWS, self.flat.size), np.nan)])[:START_ROWS]
        leg = self.origin.leg + 1 if known else 0
        self.origin = Origin(padded, self.best, self.evaluations, leg)
        self.stalled, self.exhausted, self.in_step = False, False, True

    def setting(self, seed: int) -> Setting:
        starts, best, _, leg = self.origin
        # A later search with the same seed would walk the path of the first again.
        seed = seed if leg == 0 else int(seed_words(seed, leg)[0])
        wants_optima = self.gallery.size > 1
        return Setting(self.flat, seed, starts, best.x, best.score, self.clock, wants_optima)

    def enter(self, progress: Progress) -> None:
        """Take in a chunk's findings, trusting none of its values."""
        # After a resumption the search may have to catch up with what the ledger knows.
        self.evaluations = max(self.evaluations, self.origin.evaluations + progress.evaluations)
        for x, evaluations in progress.improvements:
            self._consider(self.judge(x), self.origin.evaluations + evaluations)
        optima = self._judged(progress.optima)
        for verdict in optima:
            self._consider(verdict, self.evaluations)
        self.gallery.members = self.gallery.including(optima)
        self.stalled = progress.stalled
        self.exhausted = self.exhausted or progress.exhausted
        self.bound = max(self.bound, progress.bound)

    def hold(self, optima: Iterable[np.ndarray]) -> None:
        """Note unreported optima. They stay out of the gallery, whose cutoff steers the search."""
        self.unreported = self.gallery.including(self._judged(optima))

    def close(self) -> None:
        """End the run: an unreported optimum may now become the incumbent."""
        for verdict in self.unreported[:1]:
            self._consider(verdict, self.evaluations)

    @property
    def is_proved(self) -> bool:
        """Nothing is known of a point at which a black box raised."""
        logbook = self.judge.logbook
        return self.exhausted and self._is_exact and (logbook is None or not logbook.failures)

    def reaches(self, target: float) -> bool:
        return bool(self.best.score.feasible and self.best.fun <= target)

    def _judged(self, points: Iterable[np.ndarray]) -> list[Verdict]:
        return [self.judge(x) for x in points if not np.isnan(x).any()]

    def _consider(self, new: Verdict, evaluations: float) -> None:
        """Enter a point by its count, so that the order in which islands report has no effect."""
        place = bisect.bisect(self.entries, evaluations, key=lambda entry: entry.evaluations)
        if place and not better(new.score, self.entries[place - 1].score):
            return
        entry = Entry(self.clock.search_seconds, evaluations, new.fun, new.violation, new.score)
        later = [other for other in self.entries[place:] if better(other.score, new.score)]
        if place and self.entries[place - 1].evaluations == evaluations:
            place -= 1
        if not later:
            self.best = new
        self.entries[place:] = [entry, *later]
