"""Refute many subsets of rows at once, as nodes of the proof's relaxation.

Each row gets a slack column, fixed at zero where the row is kept and else free. So a subset is a
box. A row that is left out still confines its operands to where it is defined, so what is found
here is a proposal, which a solve must confirm.
"""

import copy
import dataclasses

import numpy as np
from scipy import sparse

from jaxminlp._conflict.subsets import Subsets
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation.domains import Domains
from jaxminlp._relaxation.model import LiftedModel, Relaxation
from jaxminlp._tree.spatial import tuning
from jaxminlp._tree.spatial.bounding import Bounder
from jaxminlp._tree.spatial.nodes import Nodes


class RelaxedSubsets:
    """Its methods take (k, m) masks of rows, and tell which are refuted."""

    def __init__(self, subsets: Subsets) -> None:
        flat, structure = subsets.flat, structure_of(subsets.flat)
        model, count = LiftedModel(structure, flat, flat.natural_bounds, plain=True), subsets.size
        rows, owners = model.rows_for_proof(), subsets.owners[structure.sides.row]
        places = np.arange(len(rows) - len(owners), len(rows)), owners
        slacks = sparse.csr_array((np.ones(len(owners)), places), (len(rows), count))
        rows = dataclasses.replace(rows, matrix=sparse.hstack([rows.matrix, slacks], format="csr"))
        wide = copy.copy(model)
        wide.size, wide.cost = model.size + count, np.zeros((model.size + count, 1))
        wide.domains = Domains(np.pad(model.domains.is_integer, (0, count)), model.domains.tables)
        self._relaxation = Relaxation(wide, rows, model.terms(model.lower, model.upper))
        self._subsets, self._model, self._bounder = subsets, model, Bounder()

    def by_propagation(self, masks: np.ndarray) -> np.ndarray:
        return self._propagated(masks).bound == np.inf

    def by_linear_programs(self, masks: np.ndarray) -> np.ndarray:
        """Their solutions are kept, since they often are witnesses."""
        subsets, nodes = self._subsets, self._propagated(masks)
        nodes = nodes._replace(points=self._relaxation.first_points(nodes.lower, nodes.upper))
        bounded = self._bounder.bound(self._relaxation, nodes, np.inf)
        for z in bounded.z[: subsets.flat.size, bounded.is_solved].T:
            subsets.add(subsets.flat.layout.to_index(z))
        return nodes.bound == np.inf

    def _propagated(self, masks: np.ndarray) -> Nodes:
        model, relaxation, first = self._model, self._relaxation, np.zeros(len(masks), int)
        room = np.where(masks.T, 0, np.inf)
        lower, upper = (
            np.vstack([model.lower[:, first], -room]),
            np.vstack([model.upper[:, first], room]),
        )
        root = Nodes.root(lower[:, :1], upper[:, :1], lower[:0, :1], relaxation.pattern.row_count)
        nodes = root.lanes(first)._replace(lower=lower, upper=upper)
        self._bounder.tighten(relaxation, nodes, np.inf, tuning.ROOT_ROUNDS)
        return nodes
