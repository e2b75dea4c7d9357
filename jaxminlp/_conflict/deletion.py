"""The deletion filter (Chinneck and Dravnieks, 1991), on blocks of rows and for many at once."""

from collections import deque
from collections.abc import Callable

import numpy as np


def delete(kept: np.ndarray, clash: Callable[[np.ndarray], np.ndarray], lanes: int) -> None:
    """Narrow a mask of rows that clash, in place, until none can be left out.

    ``clash`` tells that of (k, m) masks. The mask is valid at any time, so it may raise.
    """
    rows = np.flatnonzero(kept)
    blocks = deque(np.array_split(rows, min(max(lanes, 2), len(rows))) if len(rows) else ())
    while blocks:
        batch = [blocks.popleft() for _ in range(min(lanes, len(blocks)))]
        trials = np.tile(kept, (len(batch), 1))
        for trial, block in zip(trials, batch, strict=True):
            trial[block] = False
        is_spare = clash(trials)
        for block, can_go in zip(batch, is_spare, strict=True):
            if not can_go and len(block) > 1:
                blocks.extend(np.array_split(block, 2))
        # Blocks that are spare alone may not be so together.
        spare, together = np.flatnonzero(is_spare), np.logical_and.accumulate(trials[is_spare])
        if len(spare):
            kept &= together[0]
            last = np.flatnonzero(np.append(True, clash(together[1:])))[-1]
            kept &= together[last]
            blocks.extendleft(batch[i] for i in spare[:last:-1])
