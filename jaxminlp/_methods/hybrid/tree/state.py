"""What the tree stage works on, and what it remembers between steps."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.hybrid.stage import Known
from jaxminlp._methods.hybrid.tree.elite import Elite
from jaxminlp._methods.hybrid.tree.nodes import Nodes
from jaxminlp._model.arrays import Array
from jaxminlp._nlp import interior
from jaxminlp._nlp.barrier import by_precision
from jaxminlp._presolve.oracle import Propagator, Relaxation
from jaxminlp._presolve.space import Space
from jaxminlp._tree.pool import Pool
from jaxminlp._tree.pseudocosts import Pseudocosts

STACK = 8  # open nodes that a lane remembers in a neighbourhood


class Phase(IntEnum):
    IDLE = 0
    SPLITTING = 1
    NARROWING = 2
    READY = 3
    SOLVING = 4


class TreeModel(NamedTuple):
    space: Space
    declared: tuple[Array, Array]  # the bounds before presolve
    relaxation: Relaxation
    propagator: Propagator
    closeness: Array | None
    costs: Array  # estimated microseconds for an iteration, and for a round of propagation
    in_tree: Array  # the share of the lanes that the main tree may take


class Crew(NamedTuple):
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

    def cutoffs(self, known: Known) -> Array:
        return jnp.where(self.in_tree, tree_cutoff(known), _just_below(self.cutoff))


class TreeState(NamedTuple):
    crew: Crew
    solver: interior.Lanes
    pool: Pool
    stacks: Array  # (lanes * STACK, 3 n + 4)
    costs: Pseudocosts
    elite: Elite
    relaxed: Array  # (n,) a solution of the root's relaxation
    refined: Array  # the objective of the last incumbent that was solved from
    is_planted: Array  # the main tree has its root
    floor: Array  # the least bound of the main tree's nodes that were dropped without a proof


def tree_cutoff(known: Known) -> Array:
    """The objective that a node of the main tree must be able to beat."""
    best = jnp.where(known.score.feasible, known.score.fun, jnp.inf)
    return _just_below(jnp.maximum(best, known.cutoff))


def _just_below(fun: Array) -> Array:
    margin = by_precision(fun, 1e-6, 1e-5) * jnp.maximum(abs(fun), 0.01)
    return jnp.where(jnp.isfinite(fun), fun - margin, fun)
