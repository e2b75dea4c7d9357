"""One unit: minimise the augmented Lagrangian over a block of variables, the rest frozen.

This is the depth-first branch-and-bound of Nema et al. (2009), Table 1. A block without discrete
variables is a tree of one node, and so unit A. The unit starts with the discrete values that it
was given, as a first upper bound. Variables that cannot be relaxed have no lower bound to prune
by, so they stay out of the tree and are moved one at a time after it.

Points and bounds are in index coordinates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods.alternating.plan import Plan, rigid_moves
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._tree import pool as pools
from jaxminlp._tree.branching import fractionality, split


class Node(NamedTuple):
    x: Array  # (n,) where its solve starts
    lower: Array
    upper: Array


class Unit(NamedTuple):
    block: Array  # (n,) mask
    node: Node  # the one being solved
    pool: pools.Pool  # of pairs of a node and its parent's value
    best: Array  # (n,) the best leaf
    value: Array  # its augmented Lagrangian; inf while there is none
    solved: Array  # nodes so far
    move: Array  # the next row of `rigid_moves`
    origin: Array  # (n,) the best leaf when the present column's moves began


def freed(flat: Flat, x: Array, free: Array) -> Node:
    """The node in which only the ``free`` columns may leave ``x``."""
    return Node(x, jnp.where(free, flat.lower, x), jnp.where(free, flat.upper, x))


def start(flat: Flat, x: Array, block: Array, relaxed: Array) -> Unit:
    """A unit whose first node also frees the (n,) ``relaxed`` columns, without branching there."""
    whole = flat.project(x)
    first = freed(flat, whole, (block & ~flat.discrete) | relaxed)
    branches = block & flat.layout.relaxable
    root = freed(flat, whole, branches)._replace(x=x), jnp.asarray(-jnp.inf, flat.dtype)
    slots = min(2 * int((flat.discrete & flat.layout.relaxable).sum()) + 4, 64)
    pool = pools.push(
        pools.empty_pool(root, slots),
        jax.tree.map(lambda leaf: leaf[None], root),
        jnp.zeros(1),
        jnp.any(branches & flat.discrete)[None],
    )
    zero, inf = jnp.int32(0), jnp.asarray(jnp.inf, flat.dtype)
    return Unit(block, first, pool, whole, inf, zero, zero, whole)


def is_leaf(flat: Flat, unit: Unit) -> Array:
    return jnp.all((unit.node.lower == unit.node.upper) | ~(unit.block & flat.discrete))


def advance(flat: Flat, plan: Plan, unit: Unit, x: Array, value: Array) -> tuple[Unit, Array]:
    """Take in the minimum of the present node and go to the next; also say if there is one."""
    leaf = is_leaf(flat, unit)
    best, least = select(leaf & (value < unit.value), (x, value), (unit.best, unit.value))
    unit = unit._replace(best=best, value=least, solved=unit.solved + 1)
    pool = _branched(flat, plan, unit, x, value, ~leaf)
    # The last dive that the limit on nodes allows may still end in its leaf.
    spent = (unit.solved > plan.max_nodes) | ((unit.solved == plan.max_nodes) & leaf)
    pool = pools.prune(pool, (pool.nodes[1] >= least) | spent)
    pool, (nodes, _), served = pools.pop(pool, jnp.ones(1, bool))
    in_tree = unit._replace(pool=pool, node=jax.tree.map(lambda leaf: leaf[0], nodes))
    if flat.layout.relaxable.all():
        return in_tree, served[0]
    moved, found = _next_move(flat, unit._replace(pool=pool))
    return select(served[0], in_tree, moved), served[0] | found


def _branched(
    flat: Flat, plan: Plan, unit: Unit, x: Array, value: Array, wanted: Array
) -> pools.Pool:
    """The pool with the children of the present node, the nearer one first in line."""
    _, lower, upper = unit.node
    distance = fractionality(x, flat.discrete)
    column = jnp.argmax(jnp.where(flat.discrete & (lower < upper), distance, -1))
    below, above = (Node(x, *bounds) for bounds in split(lower, upper, x, column))
    near, far = select(x[column] - below.upper[column] < 0.5, (below, above), (above, below))
    # Where the model is undefined the node has no bound, and its point tells nothing.
    defined = value < jnp.inf
    whole = (defined & (distance[column] <= plan.rules.epsilon)) | (unit.solved >= plan.max_nodes)
    rounded = freed(flat, flat.project(x), unit.block & ~flat.discrete)  # eq. 12
    children = jax.tree.map(lambda *pair: jnp.stack(pair), select(whole, rounded, near), far)
    bounds = jnp.full(2, jnp.where(defined, value, -jnp.inf))
    priority = -2 * unit.solved + jnp.arange(2)
    return pools.push(unit.pool, (children, bounds), priority, jnp.stack([wanted, wanted & ~whole]))


def _next_move(flat: Flat, unit: Unit) -> tuple[Unit, Array]:
    """The unit at the next leaf that differs from the best in one rigid column, if one is left."""
    moves = rigid_moves(flat.layout)
    if not len(moves):
        return unit, jnp.asarray(False)
    columns, strides = jnp.asarray(moves.T)
    waiting = (jnp.arange(len(moves)) >= unit.move) & (unit.block & (flat.lower < flat.upper))[
        columns
    ]
    move = jnp.argmax(waiting).astype(jnp.int32)
    column, stride = columns[move], strides[move]
    origin = jnp.where(
        (unit.move == 0) | (columns[unit.move - 1] != column), unit.best, unit.origin
    )
    lower, upper = flat.lower[column], flat.upper[column]
    # Strides of both signs close in on a value; those of one sign go once round all of them.
    closes_in = jnp.any((columns == column) & (strides < 0))
    round_all = lower + (origin[column] - lower + stride) % (upper - lower + 1)
    target = jnp.where(closes_in, jnp.clip(unit.best[column] + stride, lower, upper), round_all)
    node = freed(flat, unit.best.at[column].set(target), unit.block & ~flat.discrete)
    return unit._replace(node=node, move=move + 1, origin=origin), waiting[move]
