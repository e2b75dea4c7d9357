"""Move lanes from node to node between their solves: branch, assign, and propagate."""

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.stage import Shared, lane_draws, uniform
from jaxminlp._methods.hybrid.tree import nodes
from jaxminlp._methods.hybrid.tree.neighbourhoods import new_subproblems
from jaxminlp._methods.hybrid.tree.nodes import REVISIT, Nodes
from jaxminlp._methods.hybrid.tree.state import Phase, TreeModel, TreeState, Workers
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._presolve.space import Space
from jaxminlp._tree import pool as pools
from jaxminlp._tree.branching import fractionality, split
from jaxminlp._tree.propagation import tighten
from jaxminlp._tree.pseudocosts import Pseudocosts


def branch(space: Space, state: TreeState, key: Array) -> TreeState:
    """Split the nodes that wait for it, and store the other children in the pool or on stacks."""
    workers, other, is_open = split_waiting(space, state.workers, state.costs, key)
    packed, is_stacked = other.packed(), is_open & ~workers.in_tree
    top = jnp.where(is_stacked, (workers.top + 1) % tuning.STACK, workers.top)
    places = jnp.where(is_stacked, _stack_places(top), len(state.stacks))
    depth = jnp.minimum(workers.depth + is_stacked, tuning.STACK)
    return state._replace(
        workers=stored(workers._replace(top=top, depth=depth)),
        pool=pools.push(state.pool, packed, other.bound, is_open & workers.in_tree),
        stacks=jnp.asarray(state.stacks).at[places].set(packed, mode="drop"),
    )


def split_waiting(
    space: Space, workers: Workers, costs: Pseudocosts, key: Array
) -> tuple[Workers, Nodes, Array]:
    """The lanes, each with the child that it keeps; the other children; and which of those stay."""
    kept, other, is_whole = _children(space, workers, costs, key)
    # A point that looks whole only because bounds have moved since its solve needs another.
    waits = workers.phase == Phase.BRANCHING
    splits = waits & ~(is_whole & (workers.unsolved > 0))
    phase = jnp.where(splits, Phase.PROPAGATING, jnp.where(waits, Phase.READY, workers.phase))
    moved_on = workers._replace(
        nodes=select(splits, kept, workers.nodes),
        phase=phase.astype(jnp.int32),
        rounds=jnp.where(splits, 0, workers.rounds),
        unsolved=workers.unsolved + splits,
    )
    return moved_on, other, splits & (workers.in_tree | ~is_whole)


def _stack_places(top: Array) -> Array:
    return np.arange(len(top), dtype=np.int32) * tuning.STACK + top


def _children(
    space: Space, workers: Workers, costs: Pseudocosts, key: Array
) -> tuple[Nodes, Nodes, Array]:
    """The child to dive into, the other one, and whether the node's point is whole.

    A whole point is solved as a leaf. Its node is the other child then, to be split if that leaf
    turns out not to prune it.
    """
    in_tree, node = workers.in_tree, workers.nodes
    x = jnp.clip(node.x, node.lower, node.upper)
    style, lean = lane_draws(key, 2, x)
    noise = uniform(draws.derive(key, 0), x.shape, x.dtype)
    is_open, is_revisit = node.open_columns(space), node.column == REVISIT
    rounds_up = ~in_tree & (style < tuning.ROUNDING_UP)
    merit = jnp.where(rounds_up[None], x - jnp.floor(x), costs.scores(x))
    merit *= 1 + jnp.where(in_tree, tuning.TREE_NOISE, tuning.DIVE_NOISE)[None] * noise
    # A column that is never relaxed comes first; one that is nearly whole ranks below zero.
    distance = fractionality(x, is_open)
    whole_within = jnp.where(is_revisit, tuning.REVISITED_FRACTIONAL, tuning.FRACTIONAL)
    merit = jnp.where(distance > whole_within[None], merit, distance - 1)
    merit = jnp.where(is_open, jnp.where(space.pinned, np.finfo(x.dtype).max * noise, merit), -2)
    is_whole = (jnp.max(merit, 0) < 0) & (~is_revisit | ~jnp.any(is_open, 0))
    column, is_whole = stored((jnp.argmax(merit, 0), is_whole))

    value, low, high = (
        jnp.take_along_axis(a, column[None], 0)[0] for a in (x, node.lower, node.upper)
    )
    cut = jnp.clip(jnp.floor(value), low, high - 1)
    down, up = jnp.minimum(cut - value, 0), jnp.maximum(cut + 1 - value, 0)
    least, most = select(in_tree, tuning.TREE_UP_FROM, tuning.DIVE_UP_FROM)
    prefers_up = rounds_up | (-down > least + (most - least) * lean)
    goes_up = stored((up == 0) | ((down != 0) & prefers_up))
    below, above = (
        node._replace(lower=lower, upper=upper, column=column.astype(x.dtype), move=move)
        for (lower, upper), move in zip(
            split(node.lower, node.upper, x, column), (down, up), strict=True
        )
    )
    kept, other = select(goes_up, (above, below), (below, above))

    whole = jnp.where(space.discrete, jnp.round(x), x)
    leaf = nodes.fixed_at(space, node.lower, node.upper, whole, tuning.ROUNDED)
    revisit = node._replace(column=jnp.full_like(lean, REVISIT), move=jnp.zeros_like(lean))
    kept, other = select(is_whole, (leaf._replace(bound=node.bound), revisit), (kept, other))
    return (
        kept._replace(x=jnp.where(is_whole[None], whole, node.x)),
        other._replace(x=node.x),
        is_whole,
    )


def assign(model: TreeModel, state: TreeState, shared: Shared, key: Array) -> TreeState:
    """Give each idle lane a node: from its stack, from the main tree, or of a new subproblem.

    One lane starts the main tree if there is none, and one refines an incumbent that is new.
    """
    space, workers, best = model.space, state.workers, shared.best
    idle = workers.phase == Phase.IDLE
    resumes = idle & ~workers.in_tree & (workers.depth > 0) & (workers.budget > 0)
    free = idle & ~resumes
    rank = jnp.cumsum(free)
    takes_root = free & (rank == 1) & ~state.has_root
    is_news = (best.score.fun != state.refined) & (best.score.excess < jnp.inf)
    refines = free & (rank == 1 + ~state.has_root) & is_news
    vacancies = model.tree_share * len(idle) - jnp.sum(workers.holds_tree_node)
    is_taker = free & ~takes_root & ~refines & (rank <= jnp.ceil(vacancies))
    pool, waiting, served = pools.pop(state.pool, is_taker, thins=model.convex)
    takes_root, refines, served, resumes = stored((takes_root, refines, served, resumes))

    new = new_subproblems(space, model.nearness, state.elite, state.relaxed, shared, key)
    at_best = jnp.broadcast_to(best.x[:, None], new.nodes.x.shape)
    refined = nodes.fixed_at(space, space.lower, space.upper, at_best, tuning.REFINED)
    node = select(refines, refined, new.nodes)
    node = select(takes_root, nodes.roots(space.lower, space.upper, node.x, tuning.COLD), node)
    node = select(resumes, Nodes.unpacked(state.stacks[_stack_places(workers.top)]), node)
    node, joins_tree = select(served, Nodes.unpacked(waiting), node), takes_root | served
    workers = Workers(
        nodes=select(idle, node, workers.nodes),
        phase=jnp.where(idle, Phase.PROPAGATING, workers.phase),
        in_tree=jnp.where(free, joins_tree, workers.in_tree),
        cutoff=jnp.where(free, jnp.where(refines, jnp.inf, new.cutoff), workers.cutoff),
        centre=jnp.where(free, jnp.where(joins_tree, jnp.nan, new.centre), workers.centre),
        budget=jnp.where(free, tuning.SOLVES, workers.budget),
        haste=jnp.where(free, jnp.where(joins_tree, 0, new.haste), workers.haste),
        unsolved=jnp.where(free, jnp.inf, jnp.maximum(workers.unsolved, resumes)),
        retries=workers.retries,
        rounds=jnp.where(idle, 0, workers.rounds),
        top=jnp.where(resumes, (workers.top + tuning.STACK - 1) % tuning.STACK, workers.top),
        depth=jnp.where(free, 0, workers.depth - resumes),
    )
    is_new_tree = jnp.any(takes_root)
    return state._replace(
        workers=stored(workers),
        pool=pool._replace(lost=jnp.where(is_new_tree, jnp.inf, pool.lost)),
        refined=jnp.where(jnp.any(refines), best.score.fun, state.refined),
        has_root=state.has_root | is_new_tree,
        dropped_bound=jnp.where(is_new_tree, jnp.inf, state.dropped_bound),
    )


def propagate(
    model: TreeModel, workers: Workers, shared: Shared, is_lenient: Array = None
) -> Workers:
    """One round of propagation, after which a node is dropped, split again, or ready."""
    space, node, cutoff = model.space, workers.nodes, workers.cutoffs(model.space, shared)
    slack = jnp.minimum(tuning.SLACK_SHARE * space.tolerance, tuning.SLACK.of(cutoff))
    if is_lenient is not None:
        slack = jnp.where(is_lenient[None], space.tolerance, slack)
    box = tighten(space, model.propagator, node.lower, node.upper, slack, cutoff)
    is_due, tighter = (
        workers.phase == Phase.PROPAGATING,
        node._replace(lower=box.lower, upper=box.upper),
    )
    hurries = (workers.unsolved <= workers.haste)[None]
    branches = jnp.any(tighter.open_columns(space) & (space.pinned | hurries), 0)
    goes_on = box.changed & (workers.rounds + 1 < tuning.ROUNDS_FOR_A_NODE)
    phase = jnp.where(goes_on, Phase.PROPAGATING, jnp.where(branches, Phase.BRANCHING, Phase.READY))
    phase = jnp.where(box.is_empty | (node.bound >= cutoff), Phase.IDLE, phase)
    lower, upper = select(is_due, (box.lower, box.upper), (node.lower, node.upper))
    return workers._replace(
        nodes=node._replace(lower=lower, upper=upper),
        phase=jnp.where(is_due, phase, workers.phase).astype(jnp.int32),
        budget=workers.budget - tuning.EMPTY_NODE * (is_due & box.is_empty),
        rounds=workers.rounds + is_due,
    )
