"""`SpatialTree`: a batch of nodes at each step, until none is left below the cutoff."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxminlp._relaxation.linear import LinearRows
from jaxminlp._relaxation.model import LiftedModel
from jaxminlp._relaxation.rounding import Array, down, up
from jaxminlp._tree.spatial import branching, tuning
from jaxminlp._tree.spatial.bounding import Bounded, Bounder
from jaxminlp._tree.spatial.branching import Pseudocosts, Splits
from jaxminlp._tree.spatial.nodes import NodePool, Nodes
from jaxminlp._tree.spatial.pieces import rounded_to_pieces
from jaxminlp._tree.spatial.root import Root


class Candidates(NamedTuple):
    """(k, variables) points in natural coordinates, best first."""

    points: Array  # these must be checked: a node that holds only one is closed by that
    starts: Array  # whole where they must be, and worth a local solve


class SpatialTree:
    """The tree of the points below a cutoff, which may fall from step to step."""

    def __init__(self, model: LiftedModel, rows: LinearRows, cutoff: float) -> None:
        self._model, self.bounder, self._cutoff = model, Bounder(), cutoff
        self.root = Root(model, rows, self.bounder, self._inner(cutoff))
        self._root_steps: Iterator[None] = self.root.steps()
        self._pool: NodePool | None = None
        self._costs = Pseudocosts.empty(model.size)
        self._dropped = np.inf  # the least bound of the nodes that could not be split
        self._lanes, self._root_steps_taken, self._root_work = 2, 0, 0.0

    def _inner(self, cutoff: float) -> float:
        """For the relaxation's objective."""
        if cutoff == np.inf:
            return cutoff
        offset = self._model.offset
        return float(up(np.array(self._model.grid.lowered(cutoff) - offset)))

    @property
    def is_finished(self) -> bool:
        return self._pool is not None and not len(self._pool)

    @property
    def has_branched(self) -> bool:
        return self._pool is not None and bool(self._pool.depths.any())

    @property
    def open_share(self) -> float:
        """Of the tree, if each branch halves its node (Kilby et al., 2006)."""
        return 1.0 if self._pool is None else float(np.exp2(-self._pool.depths).sum())

    @property
    def bound(self) -> float:
        """On the objective of every point that has not been handed out for checking."""
        least = self.root.bound if self._pool is None else self._pool.bounds.min(initial=np.inf)
        least = min(least, self._dropped)
        if least >= self._inner(self._cutoff):
            return self._model.grid.raised(self._cutoff)
        return self._model.grid.raised(
            min(float(down(np.array(least + self._model.offset))), self._cutoff)
        )

    def step(self, cutoff: float) -> Candidates:
        self._cutoff = min(self._cutoff, cutoff)
        none = np.zeros((0, self._model.variables))
        if self._pool is None:
            last = self.root.last
            self._step_at_root()
            if self.root.last is None or self.root.last is last:
                return Candidates(none, none)
            return self._with_rounded(Candidates(none, none), self.root.last)
        inner, began = self._inner(self._cutoff), self.bounder.work
        self._pool.prune(inner)
        if not len(self._pool):
            return Candidates(none, none)
        nodes = self._pool.pop(self._lanes, deep=self._lanes // (2 if inner == np.inf else 8))
        found = self._bounded(nodes, inner)
        each = (self.bounder.work - began) / nodes.size
        self._lanes = int(np.clip(tuning.STEP_WORK / each, 1, tuning.LANES))
        if not len(alive := np.flatnonzero(nodes.bound < inner)):
            return Candidates(none, none)
        best_first = alive[np.argsort(nodes.bound[alive], kind="stable")]
        found = found.lanes(best_first)
        return self._with_rounded(self._expand(found, inner), found)

    def _with_rounded(self, candidates: Candidates, found: Bounded) -> Candidates:
        root, cutoff = self.root, self._inner(self._cutoff)
        rounded = rounded_to_pieces(root.relaxation, self.bounder, found, root.node, cutoff)
        return Candidates(*(np.vstack([rounded, part]) for part in candidates))

    def _step_at_root(self) -> None:
        if next(self._root_steps, True):
            self._pool = NodePool(self.root.node)
            self._pool.prune(self.root.cutoff)
        self._root_steps_taken, self._root_work = self._root_steps_taken + 1, self.bounder.work

    def pays_to_restart(self, cutoff: float) -> bool:
        """Whether a new cutoff takes much off the root's gap, and little would be lost."""
        gain = self.root.cutoff - self._inner(cutoff)
        is_young = self.bounder.work < tuning.RESTART_WORK * self._root_work
        return is_young and gain > tuning.RESTART_GAIN * (self.root.cutoff - self.root.bound) > 0

    def snapshot(self) -> dict[str, Array]:
        """The root is not in it: its steps are taken again, to the same effect."""
        counts = self._cutoff, self._dropped, self._lanes, self.bounder.work, self.bounder.solves
        arrays = {
            "counts": np.array([self._root_steps_taken, *counts]),
            "costs": np.array(self._costs),
        }
        return arrays | ({} if self._pool is None else self._pool.nodes._asdict())

    def restore(self, arrays: dict[str, Array]) -> None:
        steps, self._cutoff, self._dropped, lanes, work, solves = arrays["counts"].tolist()
        for _ in range(int(steps)):
            self._step_at_root()
        if (self._pool is None) == ("bound" in arrays):
            raise ValueError("The saved root does not fit this search.")
        if self._pool is not None:
            nodes = Nodes(*(arrays[name] for name in Nodes._fields))
            if [a.shape[:-1] for a in nodes] != [a.shape[:-1] for a in self.root.node]:
                raise ValueError("The saved nodes do not fit this search.")
            self._pool = NodePool(nodes)
        self._costs, self._lanes = Pseudocosts(*arrays["costs"]), int(lanes)
        self.bounder.work, self.bounder.solves = work, int(solves)

    def _bounded(self, nodes: Nodes, cutoff: float) -> Bounded:
        before = nodes.bound.copy()
        found = self.bounder.bound(self.root.relaxation, nodes, cutoff)
        self._costs.observe(nodes, np.minimum(nodes.bound, cutoff) - before)
        nodes.branch[:] = -1
        return found

    def _expand(self, found: Bounded, cutoff: float) -> Candidates:
        """Put each node back with new tangents, or split it, or hand out its one point."""
        assert self._pool is not None
        nodes, relaxation, variables = found.nodes, self.root.relaxation, self._model.variables
        gaps = nodes.gaps(cutoff)
        errors = branching.refined(relaxation, found, self.root.node, gaps)
        splits = branching.splits_of(relaxation, found, errors.blame)
        scores = branching.scores_of(self._costs.expected(splits), splits, gaps)
        is_point, has_z = (nodes.lower == nodes.upper)[:variables].all(0), ~np.isnan(found.z[0])
        promise = np.minimum(tuning.REFINING * np.sqrt(scores.max(0)), 1) * gaps
        refines = (errors.separable > promise) | (has_z & ~found.is_solved)
        refines &= (nodes.refinements < tuning.MOST_REFINEMENTS) & ~is_point
        again = nodes.lanes(refines)
        children = self._children(nodes, splits, scores, ~refines & ~is_point, cutoff)
        new = Nodes.joined([again._replace(refinements=again.refinements + 1), children])
        self._pool.push(new.lanes(new.bound < cutoff))

        x = np.where(is_point, nodes.lower, found.z)[:variables].T
        is_start = has_z & ~splits.is_fractional[:variables].any(0) & ~is_point
        is_close = is_start & (errors.worst < tuning.NEARLY_EXACT)
        return Candidates(x[is_point | is_close], x[is_start])

    def _children(
        self, nodes: Nodes, splits: Splits, scores: Array, wanted: Array, cutoff: float
    ) -> Nodes:
        scores, known = self._probed(nodes, splits, scores * wanted, cutoff)
        if (is_blind := wanted & ~scores.any(0)).any():
            guessed = branching.guessed_scores(self.root.relaxation, nodes, self.root.node, splits)
            scores = np.where(is_blind, guessed, scores)
            nodes.guesses[:] += is_blind & ~self._model.is_chosen[scores.argmax(0)]
            left = nodes.bound[is_blind & ~scores.any(0)]
            self._dropped = min(self._dropped, left.min(initial=np.inf))
        lanes = np.flatnonzero(scores.any(0))
        columns = scores.argmax(0)[lanes]
        children, bounds = splits.children(nodes, columns, lanes), known[:, columns, lanes].ravel()
        branch = np.where((bounds > -np.inf) | (children.amount == 0), -1, children.branch)
        return children._replace(bound=np.maximum(children.bound, bounds), branch=branch)

    def _probed(
        self, nodes: Nodes, splits: Splits, scores: Array, cutoff: float
    ) -> tuple[Array, Array]:
        """Strong branching on the best of the columns that are seldom seen.

        Returns:
            New scores, and the (2, n, k) bounds of the children that were solved.
        """
        known = np.full(splits.amounts.shape, -np.inf)
        best = np.argsort(-scores, axis=0, kind="stable")[: tuning.PROBES]
        columns, lanes = best.T.ravel(), np.repeat(np.arange(nodes.size), len(best))
        is_wanted = (scores > 0) & ~self._costs.are_reliable(splits) & ((scores > 0).sum(0) > 1)
        columns, lanes = (part[is_wanted[columns, lanes]] for part in (columns, lanes))
        firsts = np.sort(np.unique(columns, return_index=True)[1])[: max(self._lanes // 2, 2)]
        if not len(firsts):
            return scores, known
        columns, lanes = columns[firsts], lanes[firsts]
        children = self._bounded(splits.children(nodes, columns, lanes), cutoff).nodes
        known[:, columns, lanes] = bounds = children.bound.reshape(2, -1)
        gains = self._costs.expected(splits)
        gains[:, columns, lanes] = np.fmax(np.minimum(bounds, cutoff) - nodes.bound[lanes], 0)
        return branching.scores_of(gains, splits, nodes.gaps(cutoff)) * (scores > 0), known
