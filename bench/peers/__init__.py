"""Other solvers, given the same `Problem` as ours."""

from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """What a peer found. Building its model is not timed."""

    x: Any  # in the structure of the variables; None if it found no feasible point
    fun: float  # in the problem's sense; NaN if it found no feasible point
    seconds: float
    proved: bool = False
