"""Move lanes from node to node between their solves: split, assign, and propagate."""

import jax.numpy as jnp

from jaxminlp._methods import draws
from jaxminlp._methods.hybrid.stage import Known, lane_draws, uniform
from jaxminlp._methods.hybrid.tree import nodes
from jaxminlp._methods.hybrid.tree.neighbourhoods import venture
from jaxminlp._methods.hybrid.tree.nodes import Nodes
from jaxminlp._methods.hybrid.tree.state import STACK, Crew, Phase, TreeModel, TreeState
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._nlp.barrier import by_precision
from jaxminlp._presolve.space import Space
from jaxminlp._tree import pool as pools
from jaxminlp._tree.branching import fractionality, split
from jaxminlp._tree.propagation import narrow

_SOLVES_IN_A_NEIGHBOURHOOD = 20
_ROUNDS_FOR_A_NODE = 4


def branch(space: Space, state: TreeState, key: Array) -> TreeState:
    """Split the nodes that wait for it: the lane keeps one child, and the other is stored."""
    crew, node = state.crew, state.crew.nodes
    kept, other, is_whole = _children(space, state, key)
    # A point that looks whole only because bounds have moved since its solve needs another.
    is_stale = is_whole & (crew.unsolved > 0)
    waits = crew.phase == Phase.SPLITTING
    splits = waits & ~is_stale
    packed, stacked = other.packed(), splits & ~crew.in_tree & ~is_whole
    top = jnp.where(stacked, (crew.top + 1) % STACK, crew.top)
    places = jnp.where(stacked, jnp.arange(len(top)) * STACK + top, len(state.stacks))
    phase = jnp.select([splits, waits], [Phase.NARROWING, Phase.READY], crew.phase)
    crew = crew._replace(
        nodes=select(splits, kept, node),
        phase=phase.astype(jnp.int32),
        rounds=jnp.where(splits, 0, crew.rounds),
        unsolved=crew.unsolved + splits,
        top=top,
        depth=jnp.minimum(crew.depth + stacked, STACK),
    )
    return state._replace(
        crew=stored(crew),
        pool=pools.push(state.pool, packed, other.bound, splits & crew.in_tree),
        stacks=state.stacks.at[places].set(packed, mode="drop"),
    )


def _children(space: Space, state: TreeState, key: Array) -> tuple[Nodes, Nodes, Array]:
    """The child to dive into, the other one, and whether the node's point is whole.

    A whole point is solved as a leaf. Its node is the other child then, to be split if that leaf
    turns out not to prune it.
    """
    crew, node = state.crew, state.crew.nodes
    x = jnp.clip(node.x, node.lower, node.upper)
    style, lean = lane_draws(key, 2, x)
    noise = uniform(draws.derive(key, 0), x.shape, x.dtype)
    is_open, is_revisit = space.discrete & (node.lower < node.upper), node.column == nodes.REVISIT
    distance = fractionality(x, is_open)
    rounds_up = ~crew.in_tree & (style < 0.3)
    merit = jnp.where(rounds_up[None], x - jnp.floor(x), state.costs.scores(x))
    merit *= 1 + jnp.where(crew.in_tree, 0.01, 2)[None] * noise
    merit = jnp.where(distance > jnp.where(is_revisit, 1e-4, 1e-2)[None], merit, distance - 1)
    merit = jnp.where(is_open, jnp.where(space.pinned, 1e30 * noise, merit), -2)
    is_whole = (jnp.max(merit, 0) < 0) & (~is_revisit | ~jnp.any(is_open, 0))
    column, is_whole = stored((jnp.argmax(merit, 0), is_whole))

    def child(lower: Array, upper: Array) -> Nodes:
        move = jnp.sum(jnp.clip(x, lower, upper) - x, 0)
        return node._replace(lower=lower, upper=upper, column=column.astype(x.dtype), move=move)

    below, above = (child(*bounds) for bounds in split(node.lower, node.upper, x, column))
    threshold = jnp.where(crew.in_tree, 0.2 + 0.4 * lean, 0.1 + 0.7 * lean)
    prefers_up = rounds_up | (-below.move > threshold)
    goes_up = (above.move == 0) | ((below.move != 0) & prefers_up)
    kept, other = select(stored(goes_up), (above, below), (below, above))

    whole = jnp.where(space.discrete, jnp.round(x), x)
    leaf = nodes.fixed_at(space, node.lower, node.upper, whole, 1e-4)._replace(bound=node.bound)
    revisit = node._replace(column=jnp.full_like(lean, nodes.REVISIT), move=jnp.zeros_like(lean))
    kept, other = select(is_whole, (leaf, revisit), (kept, other))
    return kept, other, is_whole


def assign(model: TreeModel, state: TreeState, known: Known, key: Array) -> TreeState:
    """Give each idle lane a node: from its stack, from the main tree, or a new venture.

    One lane plants the main tree if there is none, and one refines an incumbent that is new.
    """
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
    node = select(refines, nodes.fixed_at(space, space.lower, space.upper, best, 1e-6), new.nodes)
    node = select(plants, nodes.plain(space.lower, space.upper, node.x, nodes.COLD), node)
    stacked = state.stacks[jnp.arange(lanes) * STACK + crew.top]
    recalled = Nodes.unpacked(jnp.where(served[:, None], waiting, stacked))
    node, joins_tree = select(served | resumes, recalled, node), plants | served
    crew = Crew(
        nodes=select(idle, node, crew.nodes),
        phase=jnp.where(idle, Phase.NARROWING, crew.phase),
        in_tree=jnp.where(free, joins_tree, crew.in_tree),
        cutoff=jnp.where(free, jnp.where(refines, jnp.inf, new.cutoff), crew.cutoff),
        centre=jnp.where(free, jnp.where(joins_tree, jnp.nan, new.centre), crew.centre),
        budget=jnp.where(free, _SOLVES_IN_A_NEIGHBOURHOOD, crew.budget),
        haste=jnp.where(free, jnp.where(joins_tree, 0, new.haste), crew.haste),
        unsolved=jnp.where(free, jnp.inf, jnp.maximum(crew.unsolved, resumes)),
        retries=crew.retries,
        rounds=jnp.where(idle, 0, crew.rounds),
        top=jnp.where(resumes, (crew.top - 1) % STACK, crew.top),
        depth=jnp.where(free, 0, crew.depth - resumes),
    )
    is_new_tree = jnp.any(plants)
    return state._replace(
        crew=stored(crew),
        pool=pool._replace(overflowed=pool.overflowed & ~is_new_tree),
        refined=jnp.where(jnp.any(refines), known.score.fun, state.refined),
        is_planted=state.is_planted | is_new_tree,
        floor=jnp.where(is_new_tree, jnp.inf, state.floor),
    )


def propagate(model: TreeModel, crew: Crew, known: Known) -> Crew:
    """One round of propagation, after which a node is dropped, split again, or ready."""
    space, node, cutoff = model.space, crew.nodes, crew.cutoffs(known)
    slack = jnp.minimum(0.01 * space.tolerance, by_precision(cutoff, 1e-11, 1e-6))
    found = narrow(space, model.propagator, node.lower, node.upper, slack, cutoff)
    narrows, is_open = crew.phase == Phase.NARROWING, space.discrete & (found.lower < found.upper)
    hurries = jnp.any(is_open, 0) & (crew.unsolved <= crew.haste)
    phase = jnp.select(
        [
            found.is_empty | (node.bound >= cutoff),
            found.changed & (crew.rounds + 1 < _ROUNDS_FOR_A_NODE),
            jnp.any(space.pinned & is_open, 0) | hurries,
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
