"""One unit: minimise the augmented Lagrangian over a block of variables, the rest frozen.

This is the depth-first branch-and-bound of Nema et al. (2009), Table 1. A block without discrete
variables is a tree of one node, and so unit A. The unit starts with the discrete values that it
was given, as a first upper bound. Variables that cannot be relaxed have no lower bound to prune
by, so they stay out of the tree and are moved one at a time after it.

Points and bounds are in index coordinates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import depth_first
from jaxminlp._methods.alternating import tuning
from jaxminlp._methods.depth_first import Node
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._model.layout import Layout
from jaxminlp._tree.pool import Pool, empty_pool


class Unit(NamedTuple):
    block: Array  # (n,) mask
    node: Node  # the one being solved
    pool: Pool
    best: Array  # (n,) the best leaf
    value: Array  # its augmented Lagrangian; inf while there is none
    solved: Array  # nodes so far
    move: Array  # the next of the `_moves`
    origin: Array  # (n,) the best leaf when the present column's moves began


def opened(flat: Flat, x: Array, block: Array, relaxed: Array) -> Unit:
    """A unit whose first node also frees the (n,) ``relaxed`` columns, without branching there."""
    whole, branches = flat.project(x), block & flat.layout.relaxable
    first = _freed(flat, whole, (block & ~flat.discrete) | relaxed)
    root = _freed(flat, whole, branches)._replace(x=x)
    slots = min(2 * int((flat.discrete & flat.layout.relaxable).sum()) + 4, tuning.SLOTS)
    wanted = jnp.append(jnp.any(branches & flat.discrete), False)
    zero, inf = jnp.int32(0), jnp.asarray(jnp.inf, flat.dtype)
    pool = depth_first.push(empty_pool(root, slots), root, root, zero, wanted)
    return Unit(block, first, pool, whole, inf, zero, zero, whole)


def advance(
    flat: Flat, options: tuning.Options, unit: Unit, x: Array, value: Array
) -> tuple[Unit, Array]:
    """Take in the minimum of the present node and go to the next; also say if there is one."""
    leaf = jnp.all((unit.node.lower == unit.node.upper) | ~(unit.block & flat.discrete))
    best, least = select(leaf & (value < unit.value), (x, value), (unit.best, unit.value))
    solved = unit.solved + 1
    most = options.max_nodes or tuning.NODES + tuning.NODES_PER_VARIABLE * int(flat.discrete.sum())
    # Where the model is undefined the node has no bound, and its point tells nothing.
    defined = value < jnp.inf
    node = unit.node._replace(x=x, value=jnp.where(defined, value, -jnp.inf))
    near, far, distance = depth_first.branch(flat, node)
    whole = (defined & (distance <= options._rules(flat).epsilon)) | (solved >= most)  # eq. 12
    rounded = _freed(flat, flat.project(x), unit.block & ~flat.discrete)._replace(value=node.value)
    wanted = jnp.stack([~leaf, ~leaf & ~whole])
    pool = depth_first.push(unit.pool, select(whole, rounded, near), far, solved, wanted)
    # The last dive that the limit on nodes allows may still end in its leaf.
    spent = (solved > most) | ((solved == most) & leaf)
    pool, node, served = depth_first.pop(pool, (pool.nodes.value >= least) | spent)
    unit = unit._replace(node=node, pool=pool, best=best, value=least, solved=solved)
    moved, found = _next_move(flat, unit)
    return select(served, unit, moved), served | found


def _freed(flat: Flat, x: Array, free: Array) -> Node:
    """The node, with no bound yet, in which only the ``free`` columns may leave ``x``."""
    unknown = jnp.asarray(-jnp.inf, flat.dtype)
    return Node(x, jnp.where(free, flat.lower, x), jnp.where(free, flat.upper, x), unknown)


def _moves(layout: Layout) -> list[tuple[int, int]]:
    """Pairs of a column that cannot be relaxed and a stride, in the order to try them."""
    moves: list[tuple[int, int]] = []
    for column in np.flatnonzero(~layout.relaxable):
        span = layout.upper[column] - layout.lower[column]
        if layout.categorical[column] or span < tuning.FEW_VALUES:
            strides = list(range(1, int(span) + 1))
        else:
            powers = int(np.log2(span if span < 2**30 else tuning.UNBOUNDED_SPAN))
            strides = [sign * 2**k for k in range(powers, -1, -1) for sign in (1, -1)]
        moves += [(int(column), stride) for stride in strides]
    return moves


def _next_move(flat: Flat, unit: Unit) -> tuple[Unit, Array]:
    """The unit at the next leaf that differs from the best in one such column, if one is left."""
    if not (moves := _moves(flat.layout)):
        return unit, jnp.asarray(False)
    columns, strides = jnp.asarray(np.array(moves, np.int32).T)
    movable = unit.block & (flat.lower < flat.upper)
    waiting = (jnp.arange(len(moves)) >= unit.move) & movable[columns]
    move = jnp.argmax(waiting).astype(jnp.int32)
    column, stride = columns[move], strides[move]
    same_column = (unit.move > 0) & (columns[unit.move - 1] == column)
    origin = jnp.where(same_column, unit.origin, unit.best)
    lower, upper = flat.lower[column], flat.upper[column]
    # Strides of both signs close in on a value; those of one sign go once round all of them.
    closes_in = jnp.any((columns == column) & (strides < 0))
    round_all = lower + (origin[column] - lower + stride) % (upper - lower + 1)
    target = jnp.where(closes_in, jnp.clip(unit.best[column] + stride, lower, upper), round_all)
    node = _freed(flat, unit.best.at[column].set(target), unit.block & ~flat.discrete)
    return unit._replace(node=node, move=move + 1, origin=origin), waiting[move]
