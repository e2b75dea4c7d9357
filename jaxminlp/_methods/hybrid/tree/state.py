"""What the tree stage works on, and what it remembers between steps."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.hybrid.tree.elite import Elite
from jaxminlp._methods.hybrid.tree.nodes import Nodes
from jaxminlp._model.arrays import Array
from jaxminlp._nlp import interior
from jaxminlp._presolve.oracle import KktOracle, Propagator
from jaxminlp._presolve.space import Space
from jaxminlp._tree.pool import Pool
from jaxminlp._tree.pseudocosts import Pseudocosts


class Phase(IntEnum):
    IDLE = 0
    BRANCHING = 1
    PROPAGATING = 2
    READY = 3
    SOLVING = 4


class TreeModel(NamedTuple):
    space: Space
    declared_lower: Array  # before presolve
    declared_upper: Array
    oracle: KktOracle
    propagator: Propagator
    nearness: Array | None
    iteration_work: Array
    round_work: Array  # of finding nodes
    tree_share: Array  # of the lanes, that the main tree may take
    convex: Array

    def for_lanes(self, space: Space, data: Array | None) -> "TreeModel":
        """With the bounds and the (k, lanes) params of a scenario in each lane."""

        def reading(routine: Any) -> Any:
            if routine is None or data is None:
                return routine
            return lambda inputs: routine(jnp.concatenate([inputs, data]))

        space = self.space.joined(space)
        return self._replace(
            space=space,
            declared_lower=space.lower,
            declared_upper=space.upper,
            oracle=KktOracle(*map(reading, self.oracle)),
            propagator=Propagator(*map(reading, self.propagator)),
        )


class Workers(NamedTuple):
    """What each lane is doing."""

    nodes: Nodes
    phase: Array
    in_tree: Array
    cutoff: Array  # outside the main tree
    centre: Array  # the objective of the solution that it searches around
    budget: Array  # the solves left for its neighbourhood
    haste: Array  # how many splits it makes on propagation alone between two solves
    unsolved: Array  # splits since its last solve; infinite before the first
    retries: Array
    rounds: Array  # of propagation on this node
    top: Array  # of its stack, which is a ring
    depth: Array

    @staticmethod
    def idle(n: int, lanes: int, dtype: np.dtype) -> "Workers":
        x, zero, count = (
            np.zeros((n, lanes), dtype),
            np.zeros(lanes, dtype),
            np.zeros(lanes, np.int32),
        )
        return Workers(Nodes(x, x, x, *[zero] * 4), count, count > 0, *[zero] * 5, *[count] * 4)

    def cutoffs(self, space: Space, shared: Shared) -> Array:
        return jnp.where(self.in_tree, tree_cutoff(space, shared), _just_below(space, self.cutoff))

    @property
    def holds_tree_node(self) -> Array:
        return self.in_tree & (self.phase != Phase.IDLE)


class TreeState(NamedTuple):
    workers: Workers
    solves: interior.Solves
    pool: Pool
    stacks: Array  # (lanes * STACK, k) packed nodes
    costs: Pseudocosts
    elite: Elite
    relaxed: Array  # (n,) a solution of the root's relaxation
    refined: Array  # the objective of the last incumbent that was solved from
    has_root: Array  # the main tree is under way
    dropped_bound: Array  # the least bound of its nodes that were left without being pruned


def tree_cutoff(space: Space, shared: Shared) -> Array:
    """The objective that a node of the main tree must be able to beat."""
    best = jnp.where(shared.best.score.feasible, shared.best.score.fun, jnp.inf)
    return _just_below(space, jnp.maximum(best, shared.cutoff))


def _just_below(space: Space, fun: Array) -> Array:
    return jnp.where(jnp.isfinite(fun), fun - tuning.CUTOFF_GAP.of(fun) * space.size_of(fun), fun)
