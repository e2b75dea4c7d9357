"""Open nodes in fixed-size arrays. The priority decides the order: depth-first, best-first, ..."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array


class Pool(NamedTuple):
    nodes: Any  # a pytree whose leaves have the slots on their first axis
    priority: Array  # (slots,) float32, which top_k is fast on; lowest first, and inf if free
    overflowed: Array  # a node was dropped for want of room, so the tree proves nothing

    @property
    def is_open(self) -> Array:
        return self.priority < jnp.inf


def empty_pool(node: Any, slots: int) -> Pool:
    """A pool for nodes like ``node``, a pytree of arrays."""
    nodes = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), node)
    return Pool(nodes, jnp.full(slots, jnp.inf, jnp.float32), jnp.asarray(False))


def push(pool: Pool, nodes: Any, priority: Array, wanted: Array) -> Pool:
    """Add those of k nodes that are ``wanted``; a full pool drops its last in line for them."""
    slots = _share_out(pool.priority, wanted)
    overflowed = pool.overflowed | jnp.any(wanted & pool.is_open[slots])
    slots = jnp.where(wanted, slots, len(pool.priority))
    largest = np.finfo(np.float32).max
    priority = jnp.nan_to_num(priority.astype(jnp.float32), nan=largest)
    stored = jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), pool.nodes, nodes)
    return Pool(stored, pool.priority.at[slots].set(priority, mode="drop"), overflowed)


def pop(pool: Pool, wanted: Array) -> tuple[Pool, Any, Array]:
    """Hand the first nodes in line to those of k takers that want one.

    Returns:
        The pool without them, k nodes, and a (k,) mask of the takers that got one.
    """
    slots = _share_out(-pool.priority, wanted)
    served = wanted & pool.is_open[slots]
    freed = jnp.where(served, slots, len(pool.priority))
    left = pool._replace(priority=pool.priority.at[freed].set(jnp.inf, mode="drop"))
    return left, jax.tree.map(lambda leaf: leaf[slots], pool.nodes), served


def prune(pool: Pool, hopeless: Array) -> Pool:
    """Drop the nodes of a (slots,) mask."""
    return pool._replace(priority=jnp.where(hopeless, jnp.inf, pool.priority))


def _share_out(merit: Array, wanted: Array) -> Array:
    """The slots of largest merit, dealt in order to the entries that are wanted."""
    _, slots = jax.lax.top_k(merit, len(wanted))
    return slots[jnp.maximum(jnp.cumsum(wanted) - 1, 0)]
