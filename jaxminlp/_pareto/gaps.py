"""Where the front may hold points that the archive lacks, as references for subproblems.

A subproblem moves along the diagonal through its reference, so only the reference's shadow matters.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxminlp._pareto import spread, tuning
from jaxminlp._pareto.archive import Archive, Finish, covers


class Targets(NamedTuple):
    reference: np.ndarray  # (count, k) in the objectives' own units
    start: np.ndarray  # (count,) indices in the archive


class Tried(NamedTuple):
    """References, and the objectives of the point that each gave."""

    reference: np.ndarray
    fun: np.ndarray

    def joined(self, other: "Tried") -> "Tried":
        return Tried(*map(np.concatenate, zip(self, other, strict=True)))

    def standing(self, archive: Archive) -> "Tried":
        """Without those whose points have since been outdone, which deserve another try."""
        known, own = archive.scaled(archive.points.fun), archive.scaled(self.fun)
        holds = ~covers(known, own - tuning.STILL).any(0)
        return Tried(self.reference[holds], self.fun[holds])


def ends(archive: Archive) -> np.ndarray:
    """References that leave out every set of objectives, and so lead to the front's corners."""
    origin, unit = archive.units()
    sets = np.array(list(itertools.product([0, 1], repeat=len(unit)))[:-1])
    return origin + unit * tuning.IGNORED * sets


def widest(archive: Archive, tried: Tried, finish: Finish) -> Targets:
    """A batch of the references that are farthest from all polished points and earlier tries.

    Local solves fill the gaps of a dense archive, and trees those that would show in the answer.
    """
    (origin, unit), fun = archive.units(), archive.scaled(archive.points.fun)
    polished = np.flatnonzero(archive.points.finish)
    stray = np.flatnonzero(archive.points.finish == Finish.NONE)
    count = archive.dense if finish is Finish.POLISHED else archive.wanted
    taken = spread.shadow(np.vstack([fun[polished], archive.scaled(tried.reference)]))
    most = int(np.clip(len(polished), tuning.LEAST_BATCH, tuning.MOST_BATCH))
    reference, start, least = fun[stray], stray, 1 / (tuning.ROOM * archive.dense)
    if len(polished) > count:
        least = max(least, spread.thinned(spread.shadow(fun[polished]), count)[1])
    if len(polished):
        around, owner, is_beyond = _around(fun[polished])
        # Every point of a curve is on the rim, and a few tries beyond it are enough.
        beyond = np.flatnonzero(is_beyond)
        apart = max(least, tuning.OUTWARD / 2)
        beyond = beyond[spread.farthest_first(spread.shadow(around[beyond]), taken, most, apart)[0]]
        is_far = np.linalg.norm(spread.shadow(around - fun[polished[owner]]), axis=1) > least
        kept = np.append(np.flatnonzero(is_far & ~is_beyond), beyond)
        reference, start = (
            np.vstack([reference, around[kept]]),
            np.append(start, polished[owner[kept]]),
        )
    chosen = spread.farthest_first(spread.shadow(reference), taken, most, least)[0]
    return Targets(origin + unit * reference[chosen], start[chosen])


def _around(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """References on the way from each point to its nearest in each orthant, and whose they are.

    The worst corner of the two is one as well, since its subproblem finds any point between them.
    Where an orthant is empty the reference lies beyond the rim, which the last result tells.
    """
    k, own = points.shape[1], np.arange(len(points))
    nearness = 1 / (spread.squared_distances(points, points) + 1e-12).astype(np.float32)
    bits = ((c > c[:, None]) * np.uint8(1 << i) for i, c in enumerate(points.T.copy()))
    orthant = functools.reduce(np.bitwise_or, bits)
    parts = []
    for code in range(1, 2**k - 1):
        nearest = ((orthant == code) * nearness).argmax(1)
        is_rim, other = orthant[own, nearest] != code, points[nearest]
        outward = points + tuning.OUTWARD * (code >> np.arange(k) & 1)
        between = np.where(is_rim[:, None], outward, points + tuning.SPLIT * (other - points))
        corner = np.maximum(points, other), own, is_rim
        parts += [(between, own, is_rim), tuple(part[~is_rim] for part in corner)]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
