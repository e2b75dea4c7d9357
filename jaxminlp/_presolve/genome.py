"""The columns that a discrete search has to choose, with each one-hot group as a single choice."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.layout import Layout
from jaxminlp._presolve.elimination import Elimination
from jaxminlp._presolve.space import Space, padded
from jaxminlp._presolve.structure import Structure

SAMPLES = 32  # genes that are kept of each row, and as partners of each gene


class Genome(NamedTuple):
    """A gene lives in its own column, or in the first of its group. Arrays are (n, 1)."""

    home: Array  # (n,) the column that holds each column's gene
    position: Array  # the gene's value at which a member of a group is 1; -1 outside groups
    last: Array  # the largest value of a group's gene, at its home; 0 elsewhere
    is_gene: Array  # false for the other members of a group, and for eliminated columns
    by_home: Array  # (n,) the columns, sorted by their homes
    ends: Array  # (n + 1,) the run of each home's columns in that order
    row_genes: Array  # (m, SAMPLES) genes drawn from each row; -1 if the rows are unknown
    partners: Array  # (n, SAMPLES) genes drawn from the rows of each gene, or -1

    def bounds(self, space: Space) -> tuple[Array, Array]:
        """The range of each gene; a single value for what is no gene."""
        xp = namespace(self.last, space.lower)
        rest = xp.minimum(xp.maximum(0, space.lower), space.upper)
        lower = xp.where(self.last > 0, 0, xp.where(self.is_gene, space.lower, rest))
        return lower, xp.where(self.last > 0, self.last, xp.where(self.is_gene, space.upper, rest))

    def decode(self, space: Space, genes: Array) -> Array:
        x = jnp.where(self.position >= 0, genes[self.home] == self.position, genes)
        return jnp.clip(x, space.lower, space.upper)

    def encode(self, space: Space, x: Array) -> Array:
        """The (n, 1) genes of an (n,) point."""
        chosen = jnp.where(self.position[:, 0] > 0, self.position[:, 0] * x, 0)
        totals = jnp.append(0, jnp.cumsum(chosen[self.by_home]))[self.ends]
        genes = jnp.where(self.last[:, 0] > 0, totals[1:] - totals[:-1], x)
        return jnp.clip(genes[:, None], *self.bounds(space))


def genome_of(
    structure: Structure | None,
    elimination: Elimination | None,
    layout: Layout,
    n: int,
    m: int,
    dtype: np.dtype,
) -> Genome:
    home, position, last = np.arange(n, dtype=np.int32), np.full(n, -1, dtype), np.zeros(n, dtype)
    is_gene = padded(~elimination.columns if elimination else np.ones(layout.size, bool), n)
    for members, may_be_empty in _one_hot_rows(structure, layout) if structure else ():
        if np.all(position[members] < 0):
            home[members] = members[0]
            position[members] = np.arange(len(members)) + may_be_empty
            last[members[0]] = position[members[-1]]
            is_gene[members[1:]] = False
    by_home = np.argsort(home).astype(np.int32)
    ends = np.searchsorted(home[by_home], np.arange(n + 1)).astype(np.int32)
    row_genes, partners = (np.full((count, SAMPLES), -1, np.int32) for count in (m, n))
    columns = position[:, None], last[:, None], is_gene[:, None]
    genome = Genome(home, *columns, by_home, ends, row_genes, partners)
    if structure and elimination:
        _link_genes(genome, structure, elimination.residuals)
    return genome


def _link_genes(genome: Genome, structure: Structure, residuals: list[int]) -> None:
    """Note which genes can mend each row, and which can make up for a move of each gene."""
    columns, random = structure.columns_below(residuals), np.random.default_rng(0)
    rows_of: dict[int, list[int]] = {}
    for i, residual in enumerate(residuals):
        genes = np.unique(genome.home[list(columns[residual])])
        genes = genes[genome.is_gene[genes, 0]]
        if len(genes):
            genome.row_genes[i] = np.resize(random.permutation(genes), SAMPLES)
        for gene in genes.tolist() if len(genes) > 1 else ():
            rows_of.setdefault(gene, []).append(i)
    for gene, rows in rows_of.items():
        others = genome.row_genes[rows][genome.row_genes[rows] != gene]
        genome.partners[gene] = np.resize(random.permutation(others), SAMPLES)


def _one_hot_rows(structure: Structure, layout: Layout) -> list[tuple[list[int], bool]]:
    """The rows that set exactly one of some binaries, then those that set at most one."""
    found = []
    is_binary = layout.discrete & ~layout.in_value_set & (layout.lower >= 0) & (layout.upper <= 1)
    for row, is_equality in zip(structure.rows, structure.sides.equality, strict=True):
        members = sorted(row.linear)
        is_count = not row.rest and set(row.linear.values()) == {-row.offset}
        is_cap = is_equality or row.offset < 0
        if is_count and is_cap and len(members) > 1 and is_binary[members].all():
            found.append((members, not is_equality))
    return sorted(found, key=lambda group: (group[1], -len(group[0])))
