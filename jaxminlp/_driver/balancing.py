"""Deal the open nodes of a divided tree to the islands, and say what their parts prove together.

An island's `Part` may be out of date. But every node is in the last part of some island, or in
a handover which that part does not yet reflect. So the least bound of these holds at any time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxminlp._methods.search import Handover, Part

_DAMPING = 0.4  # of a surplus is asked for, since it is seen again before the nodes have left


class InTransit(NamedTuple):
    """A handover that its island had not read when it last gave its part."""

    nodes: int
    bound: float

    @classmethod
    def of(cls, handover: Handover) -> "InTransit":
        if handover.is_new_tree:
            return cls(1, -np.inf)
        return cls(len(handover.nodes), min((node[0] for node in handover.nodes), default=np.inf))


class Verdict(NamedTuple):
    handovers: list[Handover]  # one for each island
    bound: float
    is_proved: bool


def balance(parts: Sequence[Sequence[Part]], unread: Sequence[Sequence[InTransit]]) -> Verdict:
    """From each island's parts since the last call, and the handovers that it has yet to read."""
    last, count = [own[-1] for own in parts], len(parts)
    loads = np.array([part.open_nodes for part in last], float)
    loads += [sum(handover.nodes for handover in own) for own in unread]
    given = [(node, i) for i, own in enumerate(parts) for part in own for node in part.nodes]
    dealt: list[list[np.ndarray]] = [[] for _ in parts]
    for node, giver in sorted(given, key=lambda entry: entry[0][0]):
        taker = int(np.argmin(np.where(np.arange(count) == giver, np.inf, loads)))
        dealt[taker].append(node)
        loads[taker] += 1

    cutoff, is_searched = min(part.cutoff for part in last), not loads.any()
    travelling = [*(node[0] for node, _ in given), *(h.bound for own in unread for h in own)]
    by_tree = min([*(part.tree_bound for part in last), *travelling])
    by_enumeration = min(part.enumeration_bound for part in last)
    is_proved = by_enumeration >= cutoff or (is_searched and by_tree >= cutoff)
    shares = np.maximum(_DAMPING * (1 - loads.mean() / np.maximum(loads, 1)), 0)
    handovers = [Handover(*own, is_searched) for own in zip(dealt, shares.tolist(), strict=True)]
    return Verdict(handovers, float(max(by_tree, by_enumeration)), bool(is_proved))
