"""The depth-first tree over nodes whose values are estimates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods.annealing import node as nodes
from jaxminlp._methods.annealing.options import Options
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.ranking import Score, order, worst_score
from jaxminlp._tree import pool as pools
from jaxminlp._tree.branching import fractionality, split

_SLOTS = 128  # a depth-first tree holds one open node a level
_OPTIMA = 32
_NEARLY_WHOLE = 1e-3


class Waiting(NamedTuple):
    """An open node, with its parent's answer."""

    lower: Array
    upper: Array
    start: Array
    estimate: Array
    depth: Array


class Tree(NamedTuple):
    node: nodes.Node
    depth: Array
    pool: pools.Pool
    optima: Array  # (_OPTIMA, n) the best distinct points of the closed nodes, best first
    scores: Score
    idle: Array  # nodes since the incumbent last improved
    finished: Array


def first_tree(options: Options, flat: Flat, starts: Array, key: Array) -> Tree:
    root = nodes.opened(options, flat, flat.lower, flat.upper, starts, key)
    depth = jnp.zeros((), flat.dtype)
    return Tree(
        node=root,
        depth=depth,
        pool=pools.empty_pool(Waiting(flat.lower, flat.upper, flat.lower, depth, depth), _SLOTS),
        optima=jnp.full((_OPTIMA, flat.size), jnp.nan, flat.dtype),
        scores=worst_score(flat.dtype, (_OPTIMA,)),
        idle=jnp.int32(0),
        finished=jnp.asarray(False),
    )


def next_node(options: Options, flat: Flat, tree: Tree, key: Array) -> Tree:
    """Close the solved node, branch if it still promises a gain, and open the next in line.

    When none is left the root is opened again, for those who step on past the end.
    """
    optima, scores = _best_optima(flat, tree)
    before, incumbent = (jnp.where(s.feasible[0], s.fun[0], jnp.inf) for s in (tree.scores, scores))
    gap = max(options.gap, 8 * float(jnp.finfo(flat.dtype).eps))
    pool = _branched(flat, tree)
    # A relative gap cannot close a node whose value is zero, but a whole answer can.
    distance = jax.vmap(fractionality, (0, None))(pool.nodes.start, flat.discrete)
    slack = gap * jnp.maximum(abs(incumbent), jnp.max(distance, axis=1) < _NEARLY_WHOLE)
    pool = pools.prune(pool, pool.nodes.estimate >= incumbent - slack)
    pool, popped, served = pools.pop(pool, jnp.ones(1, bool))
    root = Waiting(flat.lower, flat.upper, jnp.nan, jnp.inf, 0)
    waiting = jax.tree.map(lambda leaf, other: jnp.where(served[0], leaf[0], other), popped, root)
    idle = jnp.where(incumbent + gap * abs(incumbent) < before, 0, tree.idle + 1)
    return Tree(
        node=nodes.opened(options, flat, waiting.lower, waiting.upper, waiting.start[None], key),
        depth=waiting.depth,
        pool=pool,
        optima=optima,
        scores=scores,
        idle=idle,
        finished=~served[0] | (idle >= options.patience),
    )


def _best_optima(flat: Flat, tree: Tree) -> tuple[Array, Score]:
    """The best of the tree's points and its node's, without those close to a better one."""
    points, scores = jax.tree.map(
        lambda *parts: jnp.concatenate(parts),
        (tree.optima, tree.scores),
        (tree.node.found_x, tree.node.found),
    )
    places = jnp.argsort(order(scores))
    scale = jnp.minimum(jnp.maximum(abs(points), 1), (flat.upper - flat.lower)[None])
    near = jnp.where(flat.discrete[None], 0, 1e-3 * scale)
    same = jnp.all(abs(points[:, None] - points[None]) <= near[None], axis=2)
    repeated = jnp.any(same & (places[None] < places[:, None]), axis=1)
    scores = jax.tree.map(lambda part: jnp.where(repeated, jnp.inf, part), scores)
    kept = order(scores)[:_OPTIMA]
    points = jnp.where(scores.fun[:, None] < jnp.inf, points, jnp.nan)
    return jax.tree.map(lambda leaf: leaf[kept], (points, scores))


def _branched(flat: Flat, tree: Tree) -> pools.Pool:
    """The pool with the node's children, split at its most fractional column."""
    node, x = tree.node, tree.node.relaxed_x
    distance = fractionality(x, flat.discrete)
    column = jnp.argmax(distance)
    below, above = split(node.lower, node.upper, x, column)
    children = jax.tree.map(
        lambda *leaves: jnp.stack(leaves),
        *(Waiting(*box, x, node.estimate, tree.depth + 1) for box in (below, above)),
    )
    share = x[column] - jnp.floor(x[column])
    nearer_first = jnp.stack([share, 1 - share]) - tree.depth
    # Failing to find a feasible point proves nothing: such nodes wait until an incumbent exists.
    priority = jnp.where(node.estimate < jnp.inf, nearer_first, 2 + tree.depth)
    return pools.push(tree.pool, children, priority, jnp.full(2, distance[column] > 0))
