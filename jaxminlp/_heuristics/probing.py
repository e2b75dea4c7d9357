"""Probing (Savelsbergh, 1994): fix each binary both ways, in lanes, and see what propagates.

HiGHS probes the linear rows. This sees through the nonlinear ones too, where a big-M hides what
a binary implies for the operands of a term.
"""

import numpy as np
from scipy import sparse

from jaxminlp._heuristics import tuning
from jaxminlp._relaxation.linear import LinearRows
from jaxminlp._relaxation.model import Relaxation
from jaxminlp._relaxation.rounding import Array


def probe(relaxation: Relaxation, lower: Array, upper: Array, count: int) -> LinearRows:
    """Narrow an (n, 1) box in place by ``count`` binaries; give the bounds that they imply."""
    is_binary = (
        relaxation.model.is_chosen
        & relaxation.model.domains.is_integer
        & (upper - lower == 1)[:, 0]
    )
    is_watched = relaxation.is_operand.copy()
    for group in relaxation.terms:
        is_watched[group.values] = True
    is_watched &= ~relaxation.model.domains.is_integer
    found = LinearRows.of([], len(lower))
    binaries = np.flatnonzero(is_binary)[:count]
    for first in range(0, len(binaries), tuning.PROBED_AT_ONCE):
        own = binaries[first : first + tuning.PROBED_AT_ONCE]
        lanes, k = np.arange(len(own)), len(own)
        low, high = np.repeat(lower, 2 * k, 1), np.repeat(upper, 2 * k, 1)
        high[own, lanes], low[own, k + lanes] = lower[own, 0], upper[own, 0]
        is_empty = relaxation.tighten(low, high, np.inf, tuning.ROUNDS)[0]
        low, high = (
            np.where(is_empty, sign * np.inf, end).reshape(-1, 2, k)
            for sign, end in ((1, low), (-1, high))
        )
        least, most = low.min(1).max(1, keepdims=True), high.max(1).min(1, keepdims=True)
        if np.any(least > most):
            break
        lower[:], upper[:] = np.maximum(lower, least), np.minimum(upper, most)
        for sign, ends in ((1, high), (-1, -low)):
            rise = ends[:, 1] - ends[:, 0]
            is_strong = (abs(rise) > tuning.STRONG_IMPLICATION * (upper - lower)) & (
                abs(rise) < tuning.STEEPEST
            )
            j, lane = np.nonzero(is_strong & is_watched[:, None] & (abs(rise) > 1e-6))
            limit = (ends[j, 0, lane] - rise[j, lane] * lower[own[lane], 0])[:, None]
            entries = (
                np.c_[np.full(len(j), sign), -rise[j, lane]].ravel(),
                np.c_[j, own[lane]].ravel(),
                2 * np.arange(len(j) + 1),
            )
            found += LinearRows(
                sparse.csr_array(entries, (len(j), len(lower))), limit - np.inf, limit, 0 * limit
            )
    return found
