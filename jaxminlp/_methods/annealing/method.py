"""`BranchAndAnneal`: BBSAHPS of Fernandes, Costa and Fernandes (2010), with a filter."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.annealing import node as nodes
from jaxminlp._methods.annealing.node import Node
from jaxminlp._methods.annealing.options import Options
from jaxminlp._methods.annealing.tree import Tree, first_tree, next_node
from jaxminlp._methods.base import Method
from jaxminlp._methods.record import Report
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import best_index

_TICKS = 16  # points that each chain evaluates in a step
_MOST_NUMBERS = 2**28  # in all the simplices together


@dataclass(frozen=True, kw_only=True)
class BranchAndAnneal(Options, Method):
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
        if self.chains * flat.size**2 > _MOST_NUMBERS:
            raise ValueError(
                f"chains is {self.chains}, and so many simplices in {flat.size} variables would "
                "not fit in memory. Use fewer chains, or jm.Hybrid() for a problem this large."
            )

    def _start(self, flat: Flat, key: Array, starts: Array) -> Tree:
        return first_tree(self, flat, starts, key)

    def _advance(self, flat: Flat, state: Tree, key: Array) -> tuple[Tree, Report]:
        def goes_on(carry: tuple[Node, Array, Array]) -> Array:
            return (carry[1] < _TICKS) & ~nodes.stage_is_over(self, carry[0])

        def one_tick(carry: tuple[Node, Array, Array]) -> tuple[Node, Array, Array]:
            node, ticks, evaluations = carry
            node, spent = nodes.tick(self, flat, node, jax.random.fold_in(key, ticks))
            return node, ticks + 1, evaluations + spent

        first = (state.node, jnp.int32(0), jnp.int32(0))
        node, _, evaluations = jax.lax.while_loop(goes_on, one_tick, first)
        winner = best_index(node.found)
        x, score = jax.tree.map(lambda leaf: leaf[winner], (node.found_x, node.found))
        tree = state._replace(node=node, finished=jnp.asarray(False))
        sequels = [
            lambda: tree,
            lambda: tree._replace(node=nodes.next_stage(self, flat, node)),
            lambda: next_node(self, flat, tree, jax.random.fold_in(key, _TICKS)),
        ]
        over = nodes.stage_is_over(self, node)
        tree = jax.lax.switch(over * jnp.where(node.stage == nodes.ROUND, 2, 1), sequels)
        return tree, Report(x, score, evaluations, tree.finished)

    def _optima(self, flat: Flat, state: Tree) -> Array:
        # The chains of an unfinished node are still on their way to an optimum.
        return state.optima

    def _default_budget(self, flat: Flat) -> float:
        branching = int(np.sum(flat.discrete & flat.layout.relaxable))
        node = self.chains * flat.size * (self.epoch * self._epochs + 500)
        return float(node * (1 + 2 * min(branching, 8)))
