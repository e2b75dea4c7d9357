"""The method of Nelder and Mead (1965), as a state machine that asks for one point at a time."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxminlp._methods.annealing.region import Region
from jaxminlp._model.arrays import Array, select

BUILD, REFLECT, EXPAND, CONTRACT = range(4)


class Simplex(NamedTuple):
    """Vertex 0 and vertex j + 1 for each smooth column j are in use; the others are padding."""

    vertices: Array  # (n + 1, n)
    merits: Array  # (n + 1,)
    pending: Array  # (n,) the point whose merit it waits for
    phase: Array
    cursor: Array  # the vertex that the pending point is, or would replace


def simplex_at(x: Array, size: Array, region: Region) -> Simplex:
    """A right-angled simplex at ``x``, ``size`` widths long, that points away from the bounds."""
    reach = jnp.where(region.smooth, size * region.width(x), 0)
    edges = jnp.where(x + reach <= region.upper, reach, -reach)
    vertices = x[None] + jnp.eye(len(x) + 1, len(x), -1, x.dtype) * edges[None]
    merits = jnp.full(len(x) + 1, jnp.inf, x.dtype)
    return Simplex(vertices, merits, x, jnp.int32(BUILD), jnp.int32(0))


def advanced(simplex: Simplex, region: Region, merit: Array) -> Simplex:
    """The simplex after it learns the merit of its pending point, with the next one pending.

    The coefficients follow the dimension (Gao and Han 2012), and trials are moved into the box.
    A reflection that beats the worst vertex replaces it at once, so that the expansion or
    contraction after it has only that vertex to beat.
    """
    used, slots = _used(region), jnp.arange(len(simplex.merits), dtype=jnp.int32)
    dimension = jnp.maximum(jnp.sum(region.smooth), 2).astype(merit.dtype)
    here = slots == simplex.cursor
    others = used & ~here
    wins = merit < jnp.max(jnp.where(here, simplex.merits, -jnp.inf))
    reflected, building = simplex.phase == REFLECT, simplex.phase == BUILD
    expands = reflected & (merit < jnp.min(jnp.where(others, simplex.merits, jnp.inf)))
    contracts = reflected & (merit >= jnp.max(jnp.where(others, simplex.merits, -jnp.inf)))
    shrinks = (simplex.phase == CONTRACT) & ~wins

    replaced = here & (wins | building)
    vertices = jnp.where(replaced[:, None], simplex.pending[None], simplex.vertices)
    merits = jnp.where(replaced, merit, simplex.merits)
    best = vertices[jnp.argmin(merits)][None]
    vertices = jnp.where(shrinks, best + (1 - 1 / dimension) * (vertices - best), vertices)

    unbuilt = jnp.min(jnp.where(used & (slots > simplex.cursor), slots, len(slots)))
    builds = shrinks | (building & (unbuilt < len(slots)))
    worst = jnp.argmax(jnp.where(used, merits, -jnp.inf)).astype(jnp.int32)
    cursor = select(expands | contracts, simplex.cursor, worst)
    cursor = jnp.where(builds, jnp.where(shrinks, 0, unbuilt), cursor)
    vertex = vertices[cursor]
    # Summing offsets, not points, leaves the columns that do not vary exactly as they are.
    offsets = jnp.sum(jnp.where(used[:, None], vertices - vertex[None], 0), axis=0)
    centroid = vertex + offsets / jnp.maximum(jnp.sum(region.smooth), 1)
    phase = jnp.where(expands, EXPAND, jnp.where(contracts, CONTRACT, jnp.int32(REFLECT)))
    share = jnp.where(expands, 1 + 2 / dimension, jnp.where(contracts, 0.75 - 0.5 / dimension, -1))
    pending = region.project(jnp.where(builds, vertex, centroid + share * (vertex - centroid)))
    return Simplex(vertices, merits, pending, jnp.where(builds, BUILD, phase), cursor)


def extent(simplex: Simplex, region: Region, x: Array) -> Array:
    """(n,) how far the vertices reach from ``x``."""
    return jnp.max(jnp.where(_used(region)[:, None], abs(simplex.vertices - x[None]), 0), axis=0)


def _used(region: Region) -> Array:
    return jnp.concatenate([jnp.ones(1, bool), region.smooth])
