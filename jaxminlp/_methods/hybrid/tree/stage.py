"""The stage's step, in which every lane works on a node of its own.

Some lanes serve the main tree: they take the open node of best bound and dive from it. The others
search `neighbourhoods`, depth first on a short stack of their own. A step finds nodes for the
lanes without one, runs a few interior-point iterations of all, and settles the solves that ended.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.stage import Shared
from jaxminlp._methods.hybrid.tree import dives, solves
from jaxminlp._methods.hybrid.tree.elite import Elite
from jaxminlp._methods.hybrid.tree.nodes import Nodes
from jaxminlp._methods.hybrid.tree.state import Phase, TreeModel, TreeState, Workers, tree_cutoff
from jaxminlp._methods.steps import Report, repeated
from jaxminlp._model.arrays import Array
from jaxminlp._nlp import interior
from jaxminlp._nlp.interior import Outcome, Solves
from jaxminlp._presolve.space import Space
from jaxminlp._tree import pool as pools
from jaxminlp._tree.pseudocosts import Pseudocosts


@dataclass(frozen=True)
class Tree:
    lanes: int
    depth: int  # open nodes that the pool holds for each lane
    is_steady: bool = False  # its loops have fixed lengths, which a GPU need not ask its host about

    def start(self, n: int, m: int, dtype: np.dtype) -> TreeState:
        packed = np.zeros(Nodes.packed_size(n), dtype)
        members = max(int(tuning.ELITE_PER_LANE * self.lanes), min(self.lanes, tuning.LEAST_ELITE))
        return TreeState(
            workers=Workers.idle(n, self.lanes, dtype),
            solves=interior.idle(n, m, self.lanes, dtype),
            pool=pools.empty_pool(packed, self.depth * self.lanes, queues=self.lanes),
            stacks=np.zeros((self.lanes * tuning.STACK, len(packed)), dtype),
            costs=Pseudocosts.empty(n, dtype),
            elite=Elite.empty(n, members, dtype),
            relaxed=np.zeros(n, dtype),
            refined=np.asarray(np.nan, dtype),
            has_root=np.False_,
            dropped_bound=np.asarray(-np.inf, dtype),
        )

    @classmethod
    def restarted(cls, state: TreeState) -> TreeState:
        """Without its nodes, but with what it has learnt."""
        depth, lanes = state.pool.priority.shape
        new = cls(lanes, depth).start(
            len(state.relaxed), len(state.solves.row_scale), state.relaxed.dtype
        )
        return new._replace(costs=state.costs, elite=state.elite, relaxed=state.relaxed)

    def advance(
        self, model: TreeModel, state: TreeState, shared: Shared, key: Array
    ) -> tuple[TreeState, Report]:
        state, rounds = self._find_nodes(model, state, shared, draws.derive(key, 0))
        workers, started = solves.launch(model, state.workers, state.solves, shared)
        iterated, iterations = self._iterate(model, started)
        evaluations = jnp.maximum(jnp.sum(iterated.iterations - started.iterations), 1)
        scored = interior.with_exact_scores(model.space, model.oracle, iterated)
        workers, costs, ended = solves.settle(
            model.space, workers, scored, state.costs, shared, draws.derive(key, 1)
        )
        state = state._replace(workers=workers, solves=iterated, costs=costs)
        state = _pooled(model.space, state, ended)
        is_open = jnp.any(state.workers.holds_tree_node) | (jnp.min(state.pool.priority) < jnp.inf)
        work = (iterations + tuning.STEP_ITERATIONS) * model.iteration_work
        return state._replace(has_root=state.has_root & is_open), shared.report(
            ended.x,
            ended.scores,
            ended.is_optimum,
            evaluations=evaluations,
            finished=state.has_root & ~is_open,
            work=work + rounds * model.round_work,
            bound=jnp.where(model.convex & state.has_root, _least_bound(state), -jnp.inf),
        )

    def _find_nodes(
        self, model: TreeModel, state: TreeState, shared: Shared, key: Array
    ) -> tuple[TreeState, Array]:
        def one_round(carry: tuple[TreeState, Array]) -> tuple[TreeState, Array]:
            state, rounds = carry
            state = dives.branch(model.space, state, draws.derive(key, 2 * rounds))
            state = dives.assign(model, state, shared, draws.derive(key, 2 * rounds + 1))
            return state._replace(workers=dives.propagate(model, state.workers, shared)), rounds + 1

        def goes_on(carry: tuple[TreeState, Array]) -> Array:
            state, rounds = carry
            waiting = jnp.mean(state.workers.phase < Phase.READY)
            gain = waiting * tuning.ITERATIONS * model.iteration_work
            pays = gain > tuning.ROUND_PAYOFF * model.round_work
            return (rounds < tuning.MOST_ROUNDS) & (pays | ((rounds < 1) & (waiting > 0)))

        hopeless = state.pool.priority >= tree_cutoff(model.space, shared)
        state = state._replace(pool=pools.prune(state.pool, hopeless))
        if self.is_steady:
            return repeated(tuning.STEADY_ROUNDS, lambda _, c: one_round(c), (state, jnp.int32(0)))
        return jax.lax.while_loop(goes_on, one_round, (state, jnp.int32(0)))

    def _iterate(self, model: TreeModel, first: Solves) -> tuple[Solves, Array]:
        def goes_on(carry: tuple[Solves, Array]) -> Array:
            running = jnp.mean(carry[0].outcome == Outcome.RUNNING)
            return running > carry[1] * (tuning.WAITING_SHARE / tuning.ITERATIONS)

        def iterate(carry: tuple[Solves, Array]) -> tuple[Solves, Array]:
            return interior.iterate(model.space, model.oracle, carry[0]), carry[1] + 1

        if self.is_steady:
            return repeated(tuning.ITERATIONS, lambda _, c: iterate(c), (first, jnp.int32(0)))
        return jax.lax.while_loop(goes_on, iterate, (first, jnp.int32(0)))


def _pooled(space: Space, state: TreeState, ended: solves.Ended) -> TreeState:
    """Let every lane know what the others have found."""
    choices = jnp.sum(space.discrete & (space.lower < space.upper))
    found = jnp.where(ended.scores.feasible, ended.scores.fun, jnp.inf)
    effort = jnp.where(ended.has_ended, 1, tuning.WAITING_USE)
    patience = tuning.ELITE_USES + tuning.USES_PER_CHOICE * choices
    relaxed = ended.x[:, jnp.argmax(ended.is_relaxed)]
    return state._replace(
        elite=state.elite.used(state.workers.centre, effort).offered(
            space, ended.x, found, patience
        ),
        relaxed=jnp.where(jnp.any(ended.is_relaxed), relaxed, state.relaxed),
        dropped_bound=jnp.minimum(state.dropped_bound, jnp.min(ended.dropped_bound)),
    )


def _least_bound(state: TreeState) -> Array:
    """Of all nodes of the main tree that were not pruned by the cutoff."""
    in_hand = jnp.where(state.workers.holds_tree_node, state.workers.nodes.bound, jnp.inf)
    least = jnp.minimum(jnp.min(in_hand), jnp.min(state.pool.priority))
    return jnp.minimum(least, jnp.minimum(state.pool.lost, state.dropped_bound))
