"""The stage that solves locally and branches: every lane works on a node of its own.

Some lanes serve the main tree: they take the open node of best bound and dive from it. The others
search `neighbourhoods`, depth first on a short stack of their own. A step settles the lanes whose
solves have ended, finds them new nodes, and then runs a few interior-point iterations of all.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._graph.oracle import Propagator, Relaxation
from jaxminlp._graph.space import Space
from jaxminlp._local import interior
from jaxminlp._local.barrier import by_precision
from jaxminlp._local.interior import Outcome
from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import nodes
from jaxminlp._methods.hybrid.elite import Elite
from jaxminlp._methods.hybrid.neighbourhoods import venture
from jaxminlp._methods.hybrid.nodes import Nodes
from jaxminlp._methods.hybrid.stage import Findings, Known, lane_draws, sample, uniform
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score
from jaxminlp._tree import pool as pools
from jaxminlp._tree.branching import fractionality, split
from jaxminlp._tree.propagation import narrow
from jaxminlp._tree.pseudocosts import Pseudocosts

import os, json
K = dict(share=0.5, budget=20., its=6, rounds=4, patience=4., tight=.6, p1=40., p2=25., retry=0., cold=.1, implied=.1, rc=1, child=0.1, coarse=1e-3, tcoarse=1e-4, blind=.6, depth=6., whole=.01, pay=2., tblind=0., fresh=.1, up=.3)
K0 = dict(K)

_STACK = 8  # open nodes that a lane remembers in a neighbourhood
_RETRIES = 2
_WHOLE = 1e-4


class Phase(IntEnum):
    IDLE = 0
    SPLITTING = 1
    NARROWING = 2
    READY = 3
    SOLVING = 4


class TreeModel(NamedTuple):
    space: Space
    relaxation: Relaxation
    propagator: Propagator
    closeness: Array | None
    costs: Array  # estimated microseconds for an iteration, and for a round of propagation
    knobs: dict
    declared: tuple[Array, Array]  # the bounds before presolve
    in_tree: Array  # the share of the lanes that the main tree may take


class Crew(NamedTuple):
    """What each lane is doing."""

    nodes: Nodes
    phase: Array
    in_tree: Array
    cutoff: Array  # outside the main tree
    centre: Array  # the objective of the solution that it searches around
    budget: Array  # the nodes left for its neighbourhood
    retries: Array
    rounds: Array  # of propagation on this node
    haste: Array  # how many splits it makes on propagation alone between two solves
    unsolved: Array  # splits since its last solve
    top: Array  # of its stack, which is a ring
    depth: Array


class TreeState(NamedTuple):
    crew: Crew
    solver: interior.Lanes
    pool: pools.Pool
    stacks: Array  # (lanes * _STACK, 3 n + 4)
    costs: Pseudocosts
    elite: Elite
    relaxed: Array  # (n,) a solution of the root's relaxation
    refined: Array  # the objective of the last incumbent that was solved from
    is_planted: Array  # the main tree has its root
    is_sound: Array  # no node of the main tree was dropped unsolved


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
            crew=Crew(blank, count, count > 0, zero, zero, zero, count, count, zero, zero, count, count),
            solver=solver._replace(outcome=count + Outcome.FAILED),
            pool=pools.empty_pool(blank.packed()[0], self.slots),
            stacks=jnp.zeros((self.lanes * _STACK, 3 * len(x) + 4), dtype),
            costs=Pseudocosts.empty(len(x), dtype),
            elite=Elite.empty(len(x), max(self.lanes // 4, 2), dtype),
            relaxed=known.best,
            refined=jnp.asarray(jnp.nan, dtype),
            is_planted=jnp.asarray(False),
            is_sound=jnp.asarray(True),
        )

    def step(
        self, model: TreeModel, state: TreeState, known: Known, key: Array
    ) -> tuple[TreeState, Findings]:
        K.update(model.knobs)
        state, rounds = self._find_nodes(model, state, known, draws.derive(key, 0))
        state = _launch(model, state, known)
        before = jnp.sum(state.solver.iterations)
        solver, iterations = self._solve(model, state.solver)
        state, x, scores, converged = _settle(
            model.space, state._replace(solver=solver), known, draws.derive(key, 1)
        )
        is_busy = jnp.any(state.crew.in_tree & (state.crew.phase != Phase.IDLE))
        finished = state.is_planted & ~is_busy & ~jnp.any(state.pool.is_open)
        evaluations = jnp.maximum(jnp.sum(solver.iterations) - before, 1)
        work = (iterations + 1) * model.costs[0] + rounds * model.costs[1]
        findings = Findings(x, scores, converged, evaluations, work, finished)
        return state._replace(is_planted=state.is_planted & ~finished), findings

    def bound(self, state: TreeState) -> Array:
        """The least bound of any open node, which holds if the model is convex."""
        crew = state.crew
        in_hand = jnp.where(crew.in_tree & (crew.phase != Phase.IDLE), crew.nodes.bound, jnp.inf)
        waiting = jnp.where(state.pool.is_open, state.pool.nodes[:, nodes.BOUND], jnp.inf)
        is_sound = state.is_sound & ~state.pool.overflowed
        return jnp.where(is_sound, jnp.minimum(jnp.min(in_hand), jnp.min(waiting)), -jnp.inf)

    def _find_nodes(
        self, model: TreeModel, state: TreeState, known: Known, key: Array
    ) -> tuple[TreeState, Array]:
        def one_round(carry: tuple[TreeState, Array]) -> tuple[TreeState, Array]:
            state, rounds = carry
            state = _branch(model.space, state, draws.derive(key, 2 * rounds))
            state = _assign(model, state, known, draws.derive(key, 2 * rounds + 1))
            return state._replace(crew=_narrow(model, state.crew, known)), rounds + 1

        def goes_on(carry: tuple[TreeState, Array]) -> Array:
            state, rounds = carry
            if self.is_static:
                return rounds < 2
            waiting = jnp.mean(state.crew.phase < Phase.READY)
            # A round is worth its cost while it would put enough lanes to work.
            pays = waiting * K["its"] * model.costs[0] > K['pay'] * model.costs[1]
            return (rounds < 24) & (pays | ((rounds < 1) & (waiting > 0)))

        hopeless = state.pool.nodes[:, nodes.BOUND] >= tree_cutoff(known)
        state = state._replace(pool=pools.prune(state.pool, hopeless))
        return jax.lax.while_loop(goes_on, one_round, (state, jnp.int32(0)))

    def _solve(self, model: TreeModel, solver: interior.Lanes) -> tuple[interior.Lanes, Array]:
        def goes_on(carry: tuple[interior.Lanes, Array]) -> Array:
            if self.is_static:
                return carry[1] < K["its"]
            running = jnp.mean(carry[0].outcome == Outcome.RUNNING)
            return running > carry[1] * (0.6 / K["its"])

        def iterate(carry: tuple[interior.Lanes, Array]) -> tuple[interior.Lanes, Array]:
            return interior.iterate(model.space, model.relaxation, carry[0]), carry[1] + 1

        return jax.lax.while_loop(goes_on, iterate, (solver, jnp.int32(0)))


def _just_below(fun: Array) -> Array:
    margin = by_precision(fun, 1e-6, 1e-5) * jnp.maximum(abs(fun), 0.01)
    return jnp.where(jnp.isfinite(fun), fun - margin, fun)


def tree_cutoff(known: Known) -> Array:
    """The objective that a node of the main tree must be able to beat."""
    best = jnp.where(known.score.feasible, known.score.fun, jnp.inf)
    return _just_below(jnp.maximum(best, known.cutoff))


def _cutoffs(crew: Crew, known: Known) -> Array:
    return jnp.where(crew.in_tree, tree_cutoff(known), _just_below(crew.cutoff))


def _settle(
    space: Space, state: TreeState, known: Known, key: Array
) -> tuple[TreeState, Array, Score, Array]:
    """Act on the solves that have ended: keep their points, and prune, retry or split."""
    crew, solver, node = state.crew, state.solver, state.crew.nodes
    ended = (crew.phase == Phase.SOLVING) & (solver.outcome != Outcome.RUNNING)
    x = jnp.clip(space.index(solver.place.point.x), node.lower, node.upper)
    score, cutoff = solver.place.score, _cutoffs(crew, known)
    converged = ended & (solver.outcome == Outcome.CONVERGED)
    is_leaf = ~jnp.any(space.discrete & (node.lower < node.upper), 0)
    scores = jax.tree.map(lambda part: jnp.where(ended & is_leaf, part, jnp.inf), score)

    is_root = crew.in_tree & (node.bound == -jnp.inf)
    failed = ended & ((solver.outcome == Outcome.FAILED) | (is_root & (solver.outcome == Outcome.INFEASIBLE)))
    retried = failed & (crew.retries < jnp.where(crew.in_tree, _RETRIES, jnp.where(node.bound == -jnp.inf, 1, K['retry'])))
    is_lost = (score.excess == jnp.inf) | (crew.retries > 0)
    elsewhere = sample(space, key, len(ended))
    # A node that cannot be solved may still hold solutions, which its children can reach.
    splits = ~is_leaf & ((converged & (score.fun < cutoff)) | (failed & ~retried & crew.in_tree & (solver.outcome == Outcome.FAILED) & (score.excess < jnp.inf)))
    dropped = ended & (solver.outcome == Outcome.FAILED) & ~retried & ~splits

    x, ended, retried, is_lost = stored((x, ended, retried, is_lost))
    rise = jnp.minimum(jnp.where(converged, solver.bound, jnp.inf), cutoff) - node.bound
    costs = state.costs.observed(node.column, node.move, rise, ended & ~failed & (crew.haste < 1))
    lower, upper = _fixed_by_prices(space, node, solver, cutoff, converged & crew.in_tree & (K["rc"] > 0))
    solved = node._replace(
        lower=lower,
        upper=upper,
        x=jnp.where((retried & is_lost)[None], elsewhere, x),
        bound=jnp.where(converged, jnp.maximum(solver.bound, node.bound), node.bound),
        barrier=jnp.full_like(node.barrier, nodes.COLD),
    )
    phase = jnp.select([retried, splits, ended], [Phase.READY, Phase.SPLITTING, Phase.IDLE], crew.phase)
    found = jnp.where(scores.feasible, scores.fun, jnp.inf)
    crew = crew._replace(
        nodes=select(ended, solved, node),
        phase=phase.astype(jnp.int32),
        cutoff=jnp.minimum(crew.cutoff, found),
        budget=crew.budget - ended,
        unsolved=jnp.where(ended, 0, crew.unsolved),
        retries=jnp.where(ended, (crew.retries + 1) * retried, crew.retries),
    )
    has_relaxed = converged & is_root
    patience = 50 + K["patience"] * jnp.sum(space.discrete & (space.lower < space.upper))
    state = state._replace(
        crew=crew,
        costs=costs,
        elite=state.elite.used(crew.centre, jnp.where(ended, 1, 0.02)).offered(x, found, patience),
        relaxed=jnp.where(jnp.any(has_relaxed), x[:, jnp.argmax(has_relaxed)], state.relaxed),
        is_sound=state.is_sound & ~jnp.any(dropped & crew.in_tree),
    )
    return state, x, scores, converged & is_leaf


def _fixed_by_prices(
    space: Space, node: Nodes, solver: interior.Lanes, cutoff: Array, applies: Array
) -> tuple[Array, Array]:
    """Reduced-cost fixing: a column cannot leave its bound further than the cutoff pays for."""
    point = solver.place.point
    room = (1.01 * solver.weight * (cutoff - solver.bound) + 1e-5)[None]
    applies = applies[None] & space.discrete & (room > 0)
    highest = jnp.floor(space.index(point.x + room / point.at_lower) + 1e-3)
    lowest = jnp.ceil(space.index(point.x - room / point.at_upper) - 1e-3)
    upper = jnp.where(applies & (highest < node.upper), jnp.maximum(highest, node.lower), node.upper)
    return jnp.where(applies & (lowest > node.lower), jnp.minimum(lowest, upper), node.lower), upper


def _branch(space: Space, state: TreeState, key: Array) -> TreeState:
    """Split the nodes that wait for it: the lane keeps one child, and the other is stored."""
    crew, node = state.crew, state.crew.nodes
    x = jnp.clip(node.x, node.lower, node.upper)
    splits = crew.phase == Phase.SPLITTING
    style, lean = lane_draws(key, 2, x)
    noise = uniform(draws.derive(key, 0), x.shape, x.dtype)
    is_open = space.discrete & (node.lower < node.upper)
    distance = fractionality(x, is_open)
    rounds_up = ~crew.in_tree & (style < K['up'])
    merit = jnp.where(rounds_up[None], x - jnp.floor(x), state.costs.scores(x))
    merit *= 1 + jnp.where(crew.in_tree, 0.01, 2)[None] * noise
    merit = jnp.where(distance > jnp.where(node.column == nodes.REVISIT, _WHOLE, K['whole'])[None], merit, distance - 1)
    merit = jnp.where(is_open, jnp.where(space.pinned, 1e30 * noise, merit), -2)
    column = jnp.argmax(merit, 0)
    value = jnp.take_along_axis(x, column[None], 0)[0]
    is_whole = (jnp.max(merit, 0) < 0) & ((node.column != nodes.REVISIT) | ~jnp.any(is_open, 0))
    # A point that only looks whole because its bounds have moved since it was solved is no answer.
    is_stale = is_whole & (crew.unsolved > 0) & (crew.unsolved < jnp.inf) & ~jnp.any(space.pinned & is_open, 0)
    splits, resolves = splits & ~is_stale, splits & is_stale

    column, is_whole = stored((column, is_whole))
    children = []
    for lower, upper in split(node.lower, node.upper, x, column):
        move = jnp.sum(jnp.clip(x, lower, upper) - x, 0)
        child = node._replace(lower=lower, upper=upper, column=column.astype(x.dtype), move=move, barrier=jnp.full_like(move, K["child"]))
        children.append(child)
    below, above = children
    threshold = jnp.where(crew.in_tree, 0.2 + 0.4 * lean, 0.1 + 0.7 * lean)
    is_fractional = value != jnp.floor(value)
    goes_up = jnp.where(is_fractional, rounds_up | (-below.move > threshold), above.move == 0)
    kept, other = select(stored(goes_up), (above, below), (below, above))

    whole = jnp.where(space.discrete, jnp.round(x), x)
    ends = (jnp.where(space.discrete, whole, end) for end in (node.lower, node.upper))
    leaf = nodes.plain(*ends, whole, 1e-4)._replace(bound=node.bound)
    revisit = node._replace(column=jnp.full_like(value, nodes.REVISIT), move=jnp.zeros_like(value))
    kept, other = select(is_whole, (leaf, revisit), (kept, other))

    packed, stacked = other.packed(), splits & ~crew.in_tree & ~is_whole
    top = jnp.where(stacked, (crew.top + 1) % _STACK, crew.top)
    places = jnp.where(stacked, jnp.arange(len(top)) * _STACK + top, len(state.stacks))
    crew = crew._replace(
        nodes=select(splits, kept, node),
        phase=jnp.select([splits, resolves], [Phase.NARROWING, Phase.READY], crew.phase).astype(jnp.int32),
        rounds=jnp.where(splits, 0, crew.rounds),
        unsolved=crew.unsolved + splits,
        top=top,
        depth=jnp.minimum(crew.depth + stacked, _STACK),
    )
    return state._replace(
        crew=stored(crew),
        pool=pools.push(state.pool, packed, other.bound, splits & crew.in_tree),
        stacks=state.stacks.at[places].set(packed, mode="drop"),
    )


def _assign(model: TreeModel, state: TreeState, known: Known, key: Array) -> TreeState:
    """Give each idle lane a node: from its stack, the main tree, or a new venture."""
    space, crew, lanes = model.space, state.crew, len(state.crew.phase)
    idle = crew.phase == Phase.IDLE
    resumes = idle & ~crew.in_tree & (crew.depth > 0) & (crew.budget > 0)
    free = idle & ~resumes
    rank = jnp.cumsum(free)
    plants = free & (rank == 1) & ~state.is_planted
    is_news = (known.score.fun != state.refined) & (known.score.excess < jnp.inf)
    refines = free & (rank == 1 + ~state.is_planted) & is_news
    vacancies = model.in_tree * lanes - jnp.sum(crew.in_tree & ~idle)
    pool, waiting, served = pools.pop(state.pool, free & ~plants & ~refines & (rank <= vacancies))

    plants, refines, served, resumes = stored((plants, refines, served, resumes))
    new = venture(space, model.closeness, state.elite, state.relaxed, known, key)
    best = jnp.broadcast_to(known.best[:, None], new.nodes.x.shape)
    ends = (jnp.where(space.discrete, best, end) for end in (space.lower, space.upper))
    node = select(refines, nodes.plain(*ends, best, 1e-6), new.nodes)
    node = select(plants, nodes.plain(space.lower, space.upper, node.x, nodes.COLD), node)
    recalled = jnp.where(served[:, None], waiting, state.stacks[jnp.arange(lanes) * _STACK + crew.top])
    node = select(served | resumes, Nodes.unpacked(recalled), node)

    boldness, stride, picky = lane_draws(draws.derive(key, 9), 3, best)
    haste = jnp.where(boldness < K['blind'], K['depth'] * stride / (1.02 - stride), 0)
    crew = Crew(
        nodes=select(idle, node, crew.nodes),
        phase=jnp.where(idle, Phase.NARROWING, crew.phase),
        in_tree=jnp.where(free, plants | served, crew.in_tree),
        cutoff=jnp.where(free, jnp.where(refines, jnp.inf, jnp.where(picky < K['tight'], jnp.fmin(new.centre, new.cutoff), new.cutoff)), crew.cutoff),
        centre=jnp.where(free, jnp.where(plants | served, jnp.nan, new.centre), crew.centre),
        budget=jnp.where(free, K["budget"], crew.budget),
        retries=crew.retries,
        haste=jnp.where(free, jnp.where(plants | served, K['tblind'], haste), crew.haste),
        unsolved=jnp.where(free, jnp.inf, crew.unsolved),
        rounds=jnp.where(idle, 0, crew.rounds),
        top=jnp.where(resumes, (crew.top - 1) % _STACK, crew.top),
        depth=jnp.where(free, 0, crew.depth - resumes),
    )
    return state._replace(
        crew=stored(crew),
        pool=pool._replace(overflowed=pool.overflowed & state.is_planted),
        refined=jnp.where(jnp.any(refines), known.score.fun, state.refined),
        is_planted=state.is_planted | jnp.any(plants),
        is_sound=state.is_sound | ~state.is_planted,
    )


def _narrow(model: TreeModel, crew: Crew, known: Known) -> Crew:
    space, node, cutoff = model.space, crew.nodes, _cutoffs(crew, known)
    slack = jnp.minimum(0.01 * space.tolerance, by_precision(cutoff, 1e-11, 1e-6))
    found = narrow(space, model.propagator, node.lower, node.upper, slack, cutoff)
    narrows, is_open = crew.phase == Phase.NARROWING, space.discrete & (found.lower < found.upper)
    phase = jnp.select(
        [
            found.is_empty | (node.bound >= cutoff),
            found.changed & (crew.rounds + 1 < K["rounds"]),
            jnp.any(space.pinned & is_open, 0) | (jnp.any(is_open, 0) & (crew.unsolved <= crew.haste)),
        ],
        [Phase.IDLE, Phase.NARROWING, Phase.SPLITTING],
        Phase.READY,
    )
    lower, upper = select(narrows, (found.lower, found.upper), (node.lower, node.upper))
    return crew._replace(
        nodes=node._replace(lower=lower, upper=upper),
        phase=jnp.where(narrows, phase, crew.phase).astype(jnp.int32),
        budget=crew.budget - 0.25 * (narrows & found.is_empty),
        rounds=crew.rounds + narrows,
    )


def _launch(model: TreeModel, state: TreeState, known: Known) -> TreeState:
    """Start the local solves of the nodes that are ready."""
    space, crew, node = model.space, state.crew, state.crew.nodes
    ready = crew.phase == Phase.READY
    # A real column that propagation has all but fixed has no interior to work in.
    is_thin = node.upper - node.lower <= by_precision(node.x, 1e-7, 1e-4) * (1 + 1e-2 * abs(node.lower))
    middle = jnp.where(node.upper == model.declared[1], node.upper, node.lower / 2 + node.upper / 2)
    middle = jnp.where(node.lower == model.declared[0], node.lower, middle)
    is_thin &= jnp.isfinite(middle)
    lower, upper = node.lower, node.upper
    # Implied bounds give the solver its scales, but where one is active there is no interior.
    width = jnp.minimum(upper - lower, 1 + jnp.minimum(abs(lower), abs(upper)))
    margin = jnp.where(space.discrete, 0, K["implied"] * (width + 0.01))
    lower, upper = jnp.maximum(lower - margin, model.declared[0]), jnp.minimum(upper + margin, model.declared[1])
    lower, upper = (space.natural(jnp.where(is_thin, middle, end)) for end in (lower, upper))
    is_leaf = ~jnp.any(space.discrete & (node.lower < node.upper), 0)
    accuracy = jnp.where(is_leaf, 1e-9, 1e-6).astype(lower.dtype)
    coarse = jnp.where(is_leaf | (node.column == nodes.REVISIT), accuracy, jnp.where(crew.in_tree, K['tcoarse'], K['coarse']))
    cutoff = _cutoffs(crew, known)
    patience = jnp.where(crew.in_tree | (node.bound == -jnp.inf), K['p1'], K['p2']).astype(lower.dtype)
    goal = stored(interior.Goal(lower, upper, accuracy, coarse, cutoff, patience))
    started = interior.start(space, model.relaxation, goal, space.natural(node.x), node.barrier)
    solver = select(ready, stored(started), state.solver)
    return state._replace(
        crew=crew._replace(phase=jnp.where(ready, Phase.SOLVING, crew.phase)),
        solver=solver._replace(goal=solver.goal._replace(cutoff=cutoff)),
    )
