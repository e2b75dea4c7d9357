"""The stage's step, in which every lane works on a node of its own.

Some lanes serve the main tree: they take the open node of best bound and dive from it. The others
search `neighbourhoods`, depth first on a short stack of their own. A step finds nodes for the
lanes without one, runs a few interior-point iterations of all, and settles the solves that ended.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid.stage import Findings, Known
from jaxminlp._methods.hybrid.tree import dives, nodes, solves
from jaxminlp._methods.hybrid.tree.elite import Elite
from jaxminlp._methods.hybrid.tree.state import (
    STACK,
    Crew,
    Phase,
    TreeModel,
    TreeState,
    tree_cutoff,
)
from jaxminlp._model.arrays import Array
from jaxminlp._nlp import interior
from jaxminlp._nlp.interior import Outcome
from jaxminlp._tree import pool as pools
from jaxminlp._tree.pseudocosts import Pseudocosts

ITERATIONS = 7  # in a typical step
_MAX_ROUNDS = 24


@dataclass(frozen=True)
class Tree:
    lanes: int
    slots: int
    is_static: bool = False  # do the same work in every step, as vmap would anyway

    def start(self, model: TreeModel, known: Known) -> TreeState:
        space, dtype = model.space, known.seeds.dtype
        x = jnp.zeros_like(known.seeds)
        blank = nodes.plain(space.lower, space.upper, x, nodes.COLD)
        zero, count = blank.move, jnp.zeros(self.lanes, jnp.int32)
        goal = interior.Goal(x, x, zero, zero, zero, zero)
        shapes = jax.eval_shape(interior.start, space, model.relaxation, goal, x, zero)
        solver = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
        return TreeState(
            crew=Crew(blank, count, count > 0, *[zero] * 5, *[count] * 4),
            solver=solver._replace(outcome=count + Outcome.FAILED),
            pool=pools.empty_pool(blank.packed()[0], self.slots),
            stacks=jnp.zeros((self.lanes * STACK, 3 * len(x) + 4), dtype),
            costs=Pseudocosts.empty(len(x), dtype),
            elite=Elite.empty(len(x), max(self.lanes // 4, min(self.lanes, 16)), dtype),
            relaxed=known.best,
            refined=jnp.asarray(jnp.nan, dtype),
            is_planted=jnp.asarray(False),
            floor=jnp.asarray(-jnp.inf, dtype),
        )

    def step(
        self, model: TreeModel, state: TreeState, known: Known, key: Array
    ) -> tuple[TreeState, Findings]:
        state, rounds = self._find_nodes(model, state, known, draws.derive(key, 0))
        state = solves.launch(model, state, known)
        solver, iterations = self._solve(model, state.solver)
        evaluations = jnp.maximum(jnp.sum(solver.iterations - state.solver.iterations), 1)
        state, x, scores, converged = solves.settle(
            model.space, state._replace(solver=solver), known, draws.derive(key, 1)
        )
        finished = state.is_planted & ~jnp.any(_holds_node(state)) & ~jnp.any(state.pool.is_open)
        work = (iterations + 1) * model.costs[0] + rounds * model.costs[1]
        findings = Findings(x, scores, converged, evaluations, work, finished)
        return state._replace(is_planted=state.is_planted & ~finished), findings

    def bound(self, state: TreeState) -> Array:
        """The least bound of any open node, which holds if the model is convex."""
        in_hand = jnp.where(_holds_node(state), state.crew.nodes.bound, jnp.inf)
        waiting = jnp.where(state.pool.is_open, state.pool.nodes[:, nodes.BOUND], jnp.inf)
        least = jnp.min(jnp.concatenate([in_hand, waiting, state.floor[None]]))
        return jnp.where(state.pool.overflowed, -jnp.inf, least)

    def _find_nodes(
        self, model: TreeModel, state: TreeState, known: Known, key: Array
    ) -> tuple[TreeState, Array]:
        def one_round(carry: tuple[TreeState, Array]) -> tuple[TreeState, Array]:
            state, rounds = carry
            state = dives.branch(model.space, state, draws.derive(key, 2 * rounds))
            state = dives.assign(model, state, known, draws.derive(key, 2 * rounds + 1))
            return state._replace(crew=dives.propagate(model, state.crew, known)), rounds + 1

        def goes_on(carry: tuple[TreeState, Array]) -> Array:
            state, rounds = carry
            if self.is_static:
                return rounds < 2
            waiting = jnp.mean(state.crew.phase < Phase.READY)
            # A round is worth its cost while it would put enough lanes to work.
            pays = waiting * ITERATIONS * model.costs[0] > 2 * model.costs[1]
            return (rounds < _MAX_ROUNDS) & (pays | ((rounds < 1) & (waiting > 0)))

        hopeless = state.pool.nodes[:, nodes.BOUND] >= tree_cutoff(known)
        state = state._replace(pool=pools.prune(state.pool, hopeless))
        return jax.lax.while_loop(goes_on, one_round, (state, jnp.int32(0)))

    def _solve(self, model: TreeModel, solver: interior.Lanes) -> tuple[interior.Lanes, Array]:
        def goes_on(carry: tuple[interior.Lanes, Array]) -> Array:
            if self.is_static:
                return carry[1] < ITERATIONS
            return jnp.mean(carry[0].outcome == Outcome.RUNNING) > carry[1] * (0.6 / ITERATIONS)

        def iterate(carry: tuple[interior.Lanes, Array]) -> tuple[interior.Lanes, Array]:
            return interior.iterate(model.space, model.relaxation, carry[0]), carry[1] + 1

        return jax.lax.while_loop(goes_on, iterate, (solver, jnp.int32(0)))


def _holds_node(state: TreeState) -> Array:
    """Which lanes hold a node of the main tree."""
    return state.crew.in_tree & (state.crew.phase != Phase.IDLE)
