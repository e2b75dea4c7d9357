"""The depth-first tree that `Alternating` and `BranchAndAnneal` each search one node at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._methods.population import take
from jaxminlp._model.arrays import Array, select
from jaxminlp._model.flat import Flat
from jaxminlp._tree import pool as pools
from jaxminlp._tree.branching import fractionality, split


class Node(NamedTuple):
    """A box in index coordinates. An open node has its parent's answer, a solved one its own."""

    x: Array  # (n,)
    lower: Array
    upper: Array
    value: Array


def branch(flat: Flat, node: Node) -> tuple[Node, Node, Array]:
    """The nearer and the further child at the most fractional column, and its fractionality."""
    distance = fractionality(node.x, flat.discrete)
    column = jnp.argmax(jnp.where(flat.discrete & (node.lower < node.upper), distance, -1))
    boxes = split(node.lower, node.upper, node.x, column)
    below, above = (Node(node.x, *box, node.value) for box in boxes)
    near, far = select(node.x[column] - below.upper[column] < 0.5, (below, above), (above, below))
    return near, far, distance[column]


def push(pool: pools.Pool, near: Node, far: Node, serial: Array, wanted: Array) -> pools.Pool:
    """Add the (2,) ``wanted`` children. Those of the greatest ``serial`` are first in line."""
    children = jax.tree.map(lambda *pair: jnp.stack(pair), near, far)
    return pools.push(pool, children, jnp.arange(2) - 2 * serial, wanted)


def pop(pool: pools.Pool, hopeless: Array) -> tuple[pools.Pool, Node, Array]:
    """Prune the ``hopeless`` slots, and take the next node; also say whether there was one."""
    pool, nodes, served = pools.pop(pools.prune(pool, hopeless), jnp.ones(1, bool))
    return pool, take(nodes, 0), served[0]
