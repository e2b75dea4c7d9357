"""Open nodes in fixed-size arrays. The priority decides the order: depth-first, best-first, ...

A pool that serves many lanes at once is many queues, each of which gives or takes one node at a
time (Rihani et al., 2015). That needs no sort, and the order is nearly that of a single queue.
Where each lane has a tree of its own, it has its ``own`` queue too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, float_dtype
from jaxminlp._model.ranking import ranks

_CROWDED = 0.6  # of a queue; the rest is room for the dives that are under way


class Pool(NamedTuple):
    nodes: Any  # a pytree whose leaves have the slots on their first axis
    priority: Array  # (depth, queues), lowest first; infinite in a free slot
    lost: Array  # the lowest priority of the nodes that were dropped for want of room

    @property
    def is_open(self) -> Array:
        return self.priority.ravel() < jnp.inf


def empty_pool(node: Any, slots: int, queues: int = 1) -> Pool:
    """A pool for nodes like ``node``, a pytree of arrays."""
    nodes = jax.tree.map(lambda leaf: np.zeros((slots, *leaf.shape), leaf.dtype), node)
    free = np.full((slots // queues, queues), np.inf, float_dtype())
    return Pool(nodes, free, free[0, 0])


def push(pool: Pool, nodes: Any, priority: Array, wanted: Array, *, own: bool = False) -> Pool:
    """Add those of k nodes that are ``wanted``; a full queue drops its last in line for one."""
    queues, largest = pool.priority.shape[1], np.finfo(pool.priority.dtype).max
    if len(wanted) > queues:
        for part in (slice(queues), slice(queues, None)):
            pool = push(pool, *jax.tree.map(lambda a, p=part: a[p], (nodes, priority, wanted)))
        return pool
    priority = jnp.where(priority < largest, priority, largest).astype(pool.priority.dtype)
    is_dealt = wanted if own else _dealt(jnp.sum(pool.priority < jnp.inf, 0), wanted)
    slots, is_taken = _slots(jnp.argmax(pool.priority, 0), is_dealt, pool.priority.size)
    arriving = priority if own else jnp.min(jnp.where(is_dealt, priority[:, None], jnp.inf), 0)
    return Pool(
        jax.tree.map(lambda a, b: jnp.asarray(a).at[slots].set(b, mode="drop"), pool.nodes, nodes),
        jnp.where(is_taken, arriving[None], pool.priority),
        jnp.minimum(
            pool.lost, jnp.min(jnp.where(is_taken, pool.priority, jnp.inf), 0 if own else None)
        ),
    )


def pop(
    pool: Pool, wanted: Array, *, own: bool = False, thins: Array = None
) -> tuple[Pool, Any, Array]:
    """Hand the best of the queues' first nodes to those of k takers that want one.

    If it ``thins``, a crowded queue gives its last node instead, whose subtree ends soonest.

    Returns:
        The pool without them, k nodes, and a (k,) mask of the takers that got one.
    """
    keys = pool.priority
    if thins is not None:
        is_open = keys < jnp.inf
        is_crowded = thins & (jnp.sum(is_open, 0) > _CROWDED * len(keys))
        keys = jnp.where(is_crowded[None] & is_open, -keys, keys)
    heads = jnp.min(keys, 0)
    has_one = heads < jnp.inf
    is_dealt = wanted & has_one if own else _dealt(heads, wanted) & has_one[None]
    slots, is_taken = _slots(jnp.argmin(keys, 0), is_dealt, pool.priority.size)
    nodes = jax.tree.map(lambda a: jnp.asarray(a).at[slots].get(mode="clip"), pool.nodes)
    left = pool._replace(priority=jnp.where(is_taken, jnp.inf, pool.priority))
    return left, nodes, slots < pool.priority.size


def prune(pool: Pool, hopeless: Array) -> Pool:
    """Drop the nodes of a mask over the slots."""
    return pool._replace(
        priority=jnp.where(hopeless.reshape(pool.priority.shape), jnp.inf, pool.priority)
    )


def _dealt(keys: Array, wanted: Array) -> Array:
    """(k, queues): a queue for each entry that is wanted, in ascending order of the keys."""
    turns = jnp.where(wanted, jnp.cumsum(wanted) - 1, -1)
    return turns[:, None] == ranks(keys)[None]


def _slots(levels: Array, is_dealt: Array, none: int) -> tuple[Array, Array]:
    """Each entry's slot, from one level for each queue; and the (depth, queues) mask of those."""
    queues = len(levels)
    slots = levels * queues + np.arange(queues)
    is_level = np.arange(none // queues)[:, None] == levels[None]
    if is_dealt.ndim == 1:
        return jnp.where(is_dealt, slots, none), is_level & is_dealt[None]
    return jnp.min(jnp.where(is_dealt, slots[None], none), 1), is_level & jnp.any(is_dealt, 0)[None]
