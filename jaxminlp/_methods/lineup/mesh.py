"""The first families: the paper's mesh, and a space-filling sample for the rest."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods import draws
from jaxminlp._methods.population import REACH, in_box, project
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._options import require_count


def checked_mesh(name: str, mesh: Any) -> Any:
    """A private copy of the option, with every count checked."""
    mesh = mesh.tolist() if isinstance(mesh, np.ndarray) else mesh
    if not isinstance(mesh, Mapping | list | tuple):
        require_count(name, mesh)
        return mesh
    entries = dict(mesh if isinstance(mesh, Mapping) else enumerate(mesh))
    for key, count in entries.items():
        require_count(f"{name}[{key!r}]", count)
    return entries if isinstance(mesh, Mapping) else tuple(mesh)


def mesh_counts(flat: Flat, mesh: Any) -> list[int]:
    """The paper's vector m, from one number (2 by default), one for each column, or a dict."""
    blocks, declared = flat.layout.blocks, flat.layout.switches.first
    if isinstance(mesh, Mapping):
        if set(mesh) != set(names := [block.name for block in blocks]):
            raise ValueError(f"mesh names {list(mesh)}. Give a count for each of {names}.")
        return _with_switches(flat, [mesh[b.name] for b in blocks for _ in range(b.size)])
    if not isinstance(mesh, Sequence):
        return _with_switches(flat, [mesh or 2] * declared)
    if len(mesh) != declared:
        raise ValueError(
            f"mesh has {len(mesh)} entries, but the problem has {declared} variables. Give one "
            "for each, one number for all, or a dict by variable name."
        )
    return _with_switches(flat, mesh)


def _with_switches(flat: Flat, counts: Sequence[int]) -> list[int]:
    return [int(count) for count in counts] + [2] * flat.layout.switches.count


def first_families(flat: Flat, key: Array, counts: Sequence[int], families: int) -> Array:
    """(n, families) points: the mesh of eqs. 1 to 3 if it fits, then a space-filling sample."""
    points = in_box(flat, _lattice(key, flat.size, families, flat.dtype).T).T
    if (size := math.prod(counts)) <= families:
        lower, upper = (bound[:, None] for bound in flat.finite_box(REACH))
        mesh = lower + _unit_mesh(counts, families, flat.dtype) * (upper - lower)
        points = jnp.where(jnp.arange(families)[None] < size, mesh, points)
    return project(flat, points)


def _unit_mesh(counts: Sequence[int], columns: int, dtype: np.dtype) -> Array:
    """Eq. 3 in the unit box, the first variable changing slowest; one point means the middle."""
    m = np.array(counts, np.int32)[:, None]
    repeats = math.prod(counts) // np.cumprod(m, axis=0, dtype=np.int32)
    position = jnp.arange(columns, dtype=np.int32)[None] // repeats % m
    return jnp.where(m == 1, 0.5, position.astype(dtype) / np.maximum(m - 1, 1).astype(dtype))


def _lattice(key: Array, size: int, count: int, dtype: np.dtype) -> Array:
    """Richtmyer's sequence, multiples of the roots of the primes modulo 1, shifted at random."""
    primes = (p for p in itertools.count(2) if all(p % q for q in range(2, math.isqrt(p) + 1)))
    steps = (np.sqrt(list(itertools.islice(primes, size))) % 1 * 2**32).astype(np.uint32)
    turns = steps[:, None] * jax.lax.iota(np.uint32, count)[None]
    return (turns.astype(dtype) * 2.0**-32 + draws.uniform(key, (size, 1), dtype)) % 1
