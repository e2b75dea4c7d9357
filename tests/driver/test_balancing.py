"""The dealing of open nodes, between islands that work and read their mail in any order."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxminlp._driver.balancing import InTransit, balance
from jaxminlp._methods.search import Part


class Searcher:
    """A node is (bound, first leaf, end), and the bound of several leaves is a little too low."""

    def __init__(self, leaves, is_first):
        self.leaves, self.inbox, self.parts, self.read = leaves, [], [], 0
        self.open = [self.node(0, len(leaves))] * is_first
        self.best, self.surplus, self.seen = np.inf, 0, []

    def node(self, first, end):
        return np.array([self.leaves[first:end].min() - np.log2(end - first), first, end])

    def take_round(self, mails, steps):
        for handover in self.inbox[:mails]:
            self.open, self.surplus = self.open + list(handover.nodes), handover.surplus
        self.read += len(self.inbox[:mails])
        del self.inbox[:mails]
        for _ in range(min(steps, len(self.open))):
            bound, first, end = self.open.pop(0)
            first, middle, end = int(first), int(first + end) // 2, int(end)
            if end - first == 1:
                self.best, self.seen = min(self.best, bound), [*self.seen, first]
            elif bound < self.best:
                self.open += [self.node(first, middle), self.node(middle, end)]
        count = int(np.ceil(self.surplus * len(self.open)))
        given, self.open = self.open[:count], self.open[count:]
        bound = min([self.best, *(node[0] for node in self.open)])
        self.parts.append(Part(self.best, -np.inf, bound, len(self.open), given))


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.integers(2, 5))
def test_no_node_is_lost_or_doubled_and_every_bound_holds(seed, count):
    random = np.random.default_rng(seed)
    leaves = random.uniform(0, 9, random.integers(1, 60))
    searchers = [Searcher(leaves, i == 0) for i in range(count)]
    unread, verdict = [[] for _ in searchers], None
    while verdict is None or not verdict.is_proved:
        searchers[random.integers(count)].take_round(*random.integers(0, 4, 2))
        if not all(searcher.parts for searcher in searchers):
            continue
        for searcher, own in zip(searchers, unread, strict=True):
            del own[: searcher.read]
        verdict = balance([searcher.parts for searcher in searchers], unread)
        assert verdict.bound <= leaves.min()
        for searcher, own, handover in zip(searchers, unread, verdict.handovers, strict=True):
            assert handover.is_new_tree == verdict.is_proved
            searcher.parts, searcher.read = [], 0
            searcher.inbox.append(handover)
            own.append(InTransit.of(handover))
    seen = [leaf for searcher in searchers for leaf in searcher.seen]
    assert verdict.bound == leaves.min() and leaves.argmin() in seen
    assert len(seen) == len(set(seen))
