"""The columns that a discrete search has to choose, with each one-hot group as a single choice."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxminlp._model.arrays import Array, namespace
from jaxminlp._presolve.model import Analysis
from jaxminlp._presolve.space import Space, padded

SAMPLES = 32


class Genome(NamedTuple):
    """A gene lives in its own column, or in the first of its group. Arrays are (n, 1)."""

    home: Array  # (n,) the column that holds each column's gene
    position: Array  # the gene's value at which a member of a group is 1; -1 outside groups
    last: Array  # the largest value of a group's gene, at its home; 0 elsewhere
    is_gene: Array  # false for the other members of a group, and for computed columns
    row_genes: Array  # (m, SAMPLES) genes drawn from each row; -1 if the rows are unknown
    partners: Array  # (n, SAMPLES) genes drawn from the rows of each gene, or -1

    def bounds(self, space: Space) -> tuple[Array, Array]:
        """The range of each gene; a single value for what is no gene."""
        xp = namespace(self, space)
        rest = xp.clip(0, space.lower, space.upper)
        lower = xp.where(self.last > 0, 0, xp.where(self.is_gene, space.lower, rest))
        return lower, xp.where(self.last > 0, self.last, xp.where(self.is_gene, space.upper, rest))

    def decode(self, space: Space, genes: Array) -> Array:
        x = jnp.where(self.position >= 0, genes[self.home] == self.position, genes)
        return jnp.clip(x, space.lower, space.upper)

    def encode(self, space: Space, x: Array) -> Array:
        chosen = jnp.zeros_like(x).at[self.home].max(jnp.maximum(self.position, 0) * x)
        return jnp.clip(jnp.where(self.last > 0, chosen, x), *self.bounds(space))


def genome_of(analysis: Analysis) -> Genome:
    size, dtype = analysis.n, analysis.dtype
    home, position, last = np.arange(size, dtype=np.int32), np.full(size, -1.0), np.zeros(size)
    is_gene = padded(~analysis.follows, size)
    for members, may_be_empty in _one_hot_rows(analysis):
        if np.all(position[members] < 0):
            home[members] = members[0]
            position[members] = np.arange(len(members)) + may_be_empty
            last[members[0]] = position[members[-1]]
            is_gene[members[1:]] = False
    columns = (position.astype(dtype), last.astype(dtype), is_gene)
    links = _links(analysis, home, is_gene)
    return Genome(home, *(column[:, None] for column in columns), *links)


def _links(analysis: Analysis, home: np.ndarray, is_gene: np.ndarray) -> list[np.ndarray]:
    """Which genes can mend each row, and which can make up for a move of each gene."""
    row_genes, partners = (np.full((k, SAMPLES), -1, np.int32) for k in (analysis.m, analysis.n))
    if analysis.structure is None or analysis.completion is None:
        return [row_genes, partners]
    residuals, random = analysis.completion.residuals, np.random.default_rng(0)
    columns = analysis.structure.columns_below(residuals)
    rows_of: dict[int, list[int]] = {}
    for i, residual in enumerate(residuals):
        genes = [gene for gene in np.unique(home[list(columns[residual])]) if is_gene[gene]]
        if genes:
            row_genes[i] = np.resize(random.permutation(genes), SAMPLES)
        for gene in genes if len(genes) > 1 else ():
            rows_of.setdefault(gene, []).append(i)
    for gene, rows in rows_of.items():
        others = row_genes[rows][row_genes[rows] != gene]
        partners[gene] = np.resize(random.permutation(others), SAMPLES)
    return [row_genes, partners]


def _one_hot_rows(analysis: Analysis) -> list[tuple[list[int], bool]]:
    """The rows that set exactly one of some binaries, then those that set at most one."""
    layout, found = analysis.layout, []
    is_binary = layout.discrete & ~layout.in_value_set & (layout.lower >= 0) & (layout.upper <= 1)
    rows = analysis.structure.rows if analysis.structure else []
    for row, is_equality in zip(rows, analysis.sides.equality, strict=False):
        members = sorted(row.linear)
        is_count = not row.rest and set(row.linear.values()) == {-row.offset}
        is_cap = is_equality or row.offset < 0
        if is_count and is_cap and len(members) > 1 and is_binary[members].all():
            found.append((members, not is_equality))
    return sorted(found, key=lambda group: (group[1], -len(group[0])))
