"""The tree stage where each lane has a scenario, and so a tree, of its own.

Lanes that share one small tree mostly solve nodes that a better incumbent would have pruned. A lane
on its own goes through *episodes*: it solves from the given start, searches the main tree, and then
searches neighbourhoods for as long as `Progress.has_stalled` allows. What it does next depends only
on what it has done, never on how long it waited, so no scenario affects another's answer.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.scenarios.job import Limits
from jaxminlp._methods.hybrid.scenarios.progress import MAIN, WARM_START, Progress
from jaxminlp._methods.hybrid.stage import Shared, lane_draws, sample
from jaxminlp._methods.hybrid.tree import dives, neighbourhoods, nodes, solves
from jaxminlp._methods.hybrid.tree.nodes import Nodes
from jaxminlp._methods.hybrid.tree.state import Phase, TreeModel, Workers, tree_cutoff
from jaxminlp._methods.steps import repeated
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._nlp import interior
from jaxminlp._nlp.interior import Solves
from jaxminlp._presolve.space import Space
from jaxminlp._tree import pool as pools
from jaxminlp._tree.pseudocosts import Pseudocosts


class Scenarios(NamedTuple):
    """What the lanes are given for a step. Every array has the lanes on its last axis."""

    space: Space  # the fields that `TreeModel.space` lacks
    data: Array | None
    shared: Shared  # the checked incumbent, and the start
    key: Array
    limits: Limits
    is_new: Array


class News(NamedTuple):
    x: Array  # (n, lanes) points of the domain, where ``has_point``
    has_point: Array
    evaluations: Array
    finished: Array
    bound: Array  # of a convex model


class LaneState(NamedTuple):
    workers: Workers
    solves: Solves
    pool: pools.Pool
    costs: Pseudocosts
    relaxed: Array  # (n, lanes) a solution of the root's relaxation
    claimed: Array  # (n, lanes) the best point by the tapes, which `Progress.claimed` scores
    progress: Progress


@dataclass(frozen=True)
class LaneTrees:
    """Implements `Kernel`. A step has a fixed length, so a device never reports to its host."""

    lanes: int
    depth: int  # open nodes that a lane can hold
    rounds: int  # of finding nodes, in a step
    iterations: int
    has_steps: bool  # which no test of curvature can see

    def start(self, n: int, m: int, dtype: np.dtype) -> LaneState:
        packed = jax.ShapeDtypeStruct((Nodes.packed_size(n),), dtype)
        pool = pools.empty_pool(packed, self.depth * self.lanes, queues=self.lanes)
        return LaneState(
            workers=Workers.idle(n, self.lanes, dtype),
            solves=interior.idle(n, m, self.lanes, dtype),
            pool=pool._replace(lost=pool.priority[0]),
            costs=Pseudocosts.empty(n, dtype, self.lanes),
            relaxed=np.zeros((n, self.lanes), dtype),
            claimed=np.zeros((n, self.lanes), dtype),
            progress=Progress.first(self.lanes, dtype)._replace(finished=np.ones(self.lanes, bool)),
        )

    def __call__(
        self, model: TreeModel, state: LaneState, given: Scenarios
    ) -> tuple[LaneState, News]:
        model, shared = model.for_lanes(given.space, given.data), given.shared
        space, state = model.space, _renewed(state, given)
        hopeless = state.pool.priority >= tree_cutoff(space, shared)[None]
        state = state._replace(
            pool=pools.prune(state.pool, hopeless & state.workers.in_tree[None]),
            progress=state.progress.noting(space, shared.best.score),
        )
        following = stored(_next_episode(model, state, given))
        one_round = functools.partial(_round, model, given, following, state.progress.episode)
        state = repeated(self.rounds, one_round, state)

        workers, started = solves.launch(model, state.workers, state.solves, shared)
        iterated = repeated(
            self.iterations, lambda _, now: interior.iterate(space, model.oracle, now), started
        )
        key = draws.derive(given.key, state.progress.events)
        node = workers.nodes
        elsewhere = space.natural(jnp.clip(sample(space, key, self.lanes), node.lower, node.upper))
        is_convex = interior.is_convex_at(space, model.oracle, iterated, elsewhere)
        scored = interior.with_exact_scores(space, model.oracle, iterated)
        moved_on, costs, ended = solves.settle(
            space, workers, scored, state.costs, shared, key, ~is_convex
        )
        progress = state.progress.after_solves(ended, iterated, is_convex & (not self.has_steps))
        relaxed = jnp.where(ended.is_relaxed[None], ended.x, state.relaxed)
        is_best = progress.claimed < state.progress.claimed
        claimed = jnp.where(is_best[None], ended.x, state.claimed)
        return LaneState(moved_on, iterated, state.pool, costs, relaxed, claimed, progress), News(
            x=ended.x,
            has_point=ended.scores.excess < jnp.inf,
            evaluations=progress.evaluations,
            finished=progress.finished,
            bound=jnp.where(model.convex, progress.bound, -jnp.inf),
        )


def _renewed(state: LaneState, given: Scenarios) -> LaneState:
    """Forget the last scenario in the lanes that have a new one. They are idle."""
    seeds, dtype = given.shared.seeds, state.relaxed.dtype
    has_start = jnp.any(seeds == seeds, 0)
    first = Progress.first(len(has_start), dtype)
    first = first._replace(episode=jnp.where(has_start, WARM_START, MAIN).astype(np.int32) - 1)
    return state._replace(
        pool=_emptied(state.pool, given.is_new),
        costs=jax.tree.map(lambda a: jnp.where(given.is_new[None, None], 0, a), state.costs),
        relaxed=jnp.where(given.is_new[None], given.shared.best.x, state.relaxed),
        progress=select(given.is_new, first, state.progress),
    )


def _emptied(pool: pools.Pool, lanes: Array) -> pools.Pool:
    pool = pools.prune(pool, jnp.broadcast_to(lanes[None], pool.priority.shape))
    return pool._replace(lost=jnp.where(lanes, jnp.inf, pool.lost))


def _next_episode(model: TreeModel, state: LaneState, given: Scenarios) -> Workers:
    """Each lane as it would be at the root of its next episode."""
    space, best, seeds = model.space, given.shared.best, given.shared.seeds
    episode = state.progress.episode + 1
    key = draws.derive(~given.key, episode)
    fresh, again, picky, hasty, stride = lane_draws(key, 5, seeds)
    random = sample(space, draws.derive(key, 1), len(episode))
    near = neighbourhoods.around(
        space, model.nearness, best.x, state.relaxed, random, draws.derive(key, 2)
    )
    anew = neighbourhoods.afresh(space, seeds, random, draws.derive(key, 3))
    chance = jnp.where(best.score.feasible, tuning.LANE_FRESH, tuning.FRESH_WITH_NOTHING)
    root = nodes.roots(
        space.lower,
        space.upper,
        jnp.where((seeds == seeds) & (episode == MAIN)[None], seeds, random),
        tuning.COLD,
    )
    # A point that the user's function has refused, as in float32, may pass once rounded anew.
    is_retry = state.progress.is_refused(space, best.score) & (picky < tuning.LANE_RETRY)
    start, is_warm = (
        jnp.where(is_retry[None], state.claimed, best.x),
        (episode == WARM_START) | is_retry,
    )
    warm = nodes.fixed_at(space, space.lower, space.upper, start, tuning.NEARBY * (1 + stride))
    # Another tree may close a proof, or reach a design that lies far from the incumbent.
    is_doubted = (state.progress.doubts > state.progress.solves / 2) & (
        again < tuning.LANE_NEW_TREE
    )
    is_main = (episode == MAIN) | (
        ~is_warm & (is_doubted | (model.convex & state.progress.is_searched))
    )
    node = select(is_main, root, select(is_warm, warm, select(fresh < chance, anew, near)))
    # Without a cutoff a dive reaches a leaf, whose real columns may find a better basin.
    must_improve = best.score.feasible & (picky < tuning.LANE_MUST_IMPROVE) & ~is_warm
    endless = jnp.full_like(fresh, jnp.inf)
    return Workers.idle(len(seeds), len(episode), seeds.dtype)._replace(
        nodes=node,
        phase=jnp.full_like(episode, Phase.PROPAGATING),
        in_tree=is_main,
        cutoff=jnp.where(must_improve, best.score.fun, endless),
        budget=jnp.where(is_main, endless, tuning.LANE_SOLVES),
        haste=jnp.where(is_main, 0, neighbourhoods.haste_of(hasty, stride)),
        unsolved=endless,
    )


def _round(
    model: TreeModel,
    given: Scenarios,
    following: Workers,
    episode: Array,
    _: Array,
    state: LaneState,
) -> LaneState:
    """Branch, find idle lanes a node, and propagate. ``following`` comes after ``episode``."""
    workers, progress, limits = state.workers, state.progress, given.limits
    is_due = (workers.phase < Phase.READY) & ~progress.finished
    is_spent = progress.is_spent(limits)
    workers = workers._replace(phase=jnp.where(is_due & is_spent, Phase.IDLE, workers.phase))
    key = draws.derive(given.key, progress.events)
    workers, other, is_open = dives.split_waiting(model.space, workers, state.costs, key)
    # The main tree goes by the best bound, and a neighbourhood depth first.
    priority = jnp.where(workers.in_tree, other.bound, -progress.effort)
    pool = pools.push(state.pool, other.packed(), priority, is_open, own=True)

    is_idle = is_due & (workers.phase == Phase.IDLE)
    has_room = jnp.where(workers.in_tree, progress.may_go_on_in_tree(limits), workers.budget > 0)
    pool, waiting, served = pools.pop(pool, is_idle & has_room & ~is_spent, own=True)
    is_over = is_idle & ~served
    progress = progress.after_tree(
        is_over & workers.in_tree & has_room & ~is_spent & (pool.lost == jnp.inf)
    )
    stops = is_over & (is_spent | progress.has_stalled(model, given.shared.best, limits))
    begins = is_over & ~stops & (progress.episode == episode)
    resumed = workers._replace(
        nodes=Nodes.unpacked(waiting),
        phase=following.phase,
        unsolved=jnp.maximum(workers.unsolved, 1),
        rounds=following.rounds,
    )
    # The queue is about to be emptied, and must not pass for a tree that was searched through.
    workers = workers._replace(in_tree=workers.in_tree & ~is_over)
    workers = stored(select(begins, following, select(served, resumed, workers)))
    has_worked = is_due & ~(is_over & ~begins)
    progress = progress._replace(
        episode=progress.episode + begins,
        dropped_bound=jnp.where(begins, jnp.inf, progress.dropped_bound),
        events=progress.events + has_worked,
        effort=progress.effort + has_worked,
        finished=progress.finished | stops,
    )
    # Rows that hold only to their tolerance are the last hope of a lane that has found nothing.
    is_lenient = ~given.shared.best.score.feasible & (progress.episode > MAIN)
    workers = dives.propagate(model, workers, given.shared, is_lenient)
    return state._replace(workers=workers, pool=_emptied(pool, is_over), progress=progress)
