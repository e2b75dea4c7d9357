"""`BranchAndAnneal`: the tree of Fernandes, Costa and Fernandes (2010), over estimated values."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import depth_first, tiling
from jaxminlp._methods.annealing import node as nodes
from jaxminlp._methods.annealing import tuning
from jaxminlp._methods.base import Method
from jaxminlp._methods.depth_first import Node
from jaxminlp._methods.population import Best, distinct_best
from jaxminlp._methods.steps import Report
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._tree.branching import fractionality
from jaxminlp._tree.pool import Pool, empty_pool


class Tree(NamedTuple):
    search: nodes.NodeSearch
    pool: Pool
    optima: Best  # the best distinct points of the closed nodes, best first
    closed: Array  # nodes so far
    idle: Array  # nodes since the incumbent last improved
    finished: Array


@dataclass(frozen=True, kw_only=True)
class BranchAndAnneal(tuning.Options, Method):
    """Branch and bound whose relaxations are solved by annealing, without derivatives.

    At each node, chains of simulated annealing fall back on a pattern search, led and pruned by
    an approximate descent direction, and end with Nelder-Mead. A node's value is an estimate,
    so this method never proves a point optimal or a problem infeasible.

    Departures from the paper:

    - It gives no parameter values, so ours were chosen by measurement.
    - One chain often misjudges a node and prunes the optimum, so there are several. Every
      second one keeps the discrete variables whole, and the others are rounded and finished
      again, so each node offers incumbents.
    - Most trials are jumps in one or two variables, which cross rugged ground that a random
      direction does not, and move the variables that cannot be relaxed.
    - A chain starts at the best of a small sample, and an estimate that a later node refutes
      prunes nothing.
    - It has bounds only. Here a filter judges the moves, as it proposes, and Nelder-Mead
      works on an augmented Lagrangian.

    Args:
        chains: annealing chains at each node; the paper has one.
        acceptance: the chance that the first temperature accepts a typical uphill move.
        cooling: the factor on the temperature after each epoch.
        final_temperature: the share of the first temperature at which annealing ends.
        epoch: evaluations at each temperature, for each chain and free variable.
        jumps: the share of trials that move one or two variables; the paper has none.
        samples: the points m behind an approximate descent direction (eq. 3).
        pattern_iterations: of the pattern search, whenever n trials in a row are refused.
        contraction: the factor on a step length after a failure; a success undoes one.
        filter_size: pairs of objective and violation that each chain remembers.
        finish_tolerance: the relative size of simplex at which Nelder-Mead ends.
        gap: the relative gain that a node must promise, or be pruned.
        patience: nodes in a row without a better point, after which the tree is given up.
    """

    def _check(self, flat: Flat) -> None:
        flat.layout.permutations.refuse("BranchAndAnneal")
        tiling.require_small(flat, "BranchAndAnneal")
        state = self.chains * (flat.size**2 + tuning.SAMPLES * (1 + flat.row_count))
        remedy = "Use fewer chains, or jm.Hybrid() for a problem this large."
        tiling.require_memory(flat, state, 0, f"chains={self.chains}", remedy)

    def _default_budget(self, flat: Flat) -> float:
        branching = int(np.sum(flat.discrete & flat.layout.relaxable))
        node = self.chains * flat.size * (self.epoch * nodes.epochs(self) + tuning.FINISH_COST)
        return float(node * (1 + 2 * min(branching, tuning.BUDGET_DEPTH)))

    def _start(self, flat: Flat, key: Array, starts: Array) -> Tree:
        search = nodes.opened(self, flat, _root(flat), starts, key)
        pool, optima = empty_pool(search.node, tuning.SLOTS), Best.none(flat, tuning.OPTIMA)
        return Tree(search, pool, optima, jnp.int32(0), jnp.int32(0), jnp.asarray(False))

    def _advance(self, flat: Flat, state: Tree, key: Array) -> tuple[Tree, Report]:
        incumbent = _incumbent(state.optima)
        search, evaluations = nodes.advanced(self, flat, state.search, incumbent, key)
        tree = state._replace(search=search, finished=jnp.asarray(False))
        sequels = [
            lambda: tree,
            lambda: tree._replace(search=nodes.next_stage(self, flat, search, incumbent)),
            lambda: self._next_node(flat, tree, key),
        ]
        over = nodes.stage_is_over(self, search)
        tree = jax.lax.switch(over * jnp.where(search.stage == nodes.ROUND, 2, 1), sequels)
        best = search.found.overall()
        return tree, Report(best.x, best.score, evaluations, tree.finished)

    def _next_node(self, flat: Flat, tree: Tree, key: Array) -> Tree:
        """Close the solved node, branch if it still promises a gain, and open the next in line.

        When none is left the root is opened again, for those who step on past the end.
        """
        node = tree.search.node
        known = jax.tree.map(functools.partial(jnp.append, axis=0), tree.optima, tree.search.found)
        optima = distinct_best(flat, known, known.score.fun < jnp.inf, tuning.OPTIMA, 1.0)
        before, incumbent = _incumbent(tree.optima), _incumbent(optima)
        near, far, distance = depth_first.branch(flat, node)
        # Failing to find a feasible point proves nothing: such nodes wait for an incumbent.
        serial = jnp.where(node.value < jnp.inf, tree.closed, -1 - tree.closed)
        pool = _without_refuted(tree.pool, node.value + tuning.RELAXED * tree.search.scales.fun)
        pool = depth_first.push(pool, near, far, serial, jnp.full(2, distance > 0))
        gap = max(self.gap, tuning.GAP_ROUNDING * float(jnp.finfo(flat.dtype).eps))
        # A relative gap cannot close a node whose value is zero, but a whole answer can.
        whole = fractionality(pool.nodes.x, flat.discrete[None]).max(axis=1) < tuning.NEARLY_WHOLE
        slack = gap * jnp.maximum(abs(incumbent), whole * tree.search.scales.fun)
        pool, node, served = depth_first.pop(pool, pool.nodes.value >= incumbent - slack)
        node = select(served, node, _root(flat))
        search = nodes.opened(self, flat, node, node.x[None], key)
        idle = jnp.where(incumbent + gap * abs(incumbent) < before, 0, tree.idle + 1)
        return Tree(search, pool, optima, tree.closed + 1, idle, ~served | (idle >= self.patience))

    def _optima(self, flat: Flat, state: Tree) -> Array:
        # The chains of an unfinished node are still on their way to an optimum.
        return state.optima.x


def _without_refuted(pool: Pool, found: Array) -> Pool:
    """Depth first, the last node lies within every open node's parent, so may refute its value."""
    refuted = (found < pool.nodes.value) & (pool.nodes.value < jnp.inf)
    value = jnp.where(refuted, -jnp.inf, pool.nodes.value)
    return pool._replace(nodes=pool.nodes._replace(value=value))


def _root(flat: Flat) -> Node:
    unknown = Best.none(flat)
    return Node(unknown.x, flat.lower, flat.upper, unknown.score.fun)


def _incumbent(optima: Best) -> Array:
    return jnp.where(optima.score.feasible[0], optima.score.fun[0], jnp.inf)
