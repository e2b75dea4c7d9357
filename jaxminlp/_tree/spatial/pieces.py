"""A rounding heuristic: hold each curve and set to one piece, on which it is linear, and solve."""

import numpy as np

from jaxminlp._relaxation.hulls import Hulls
from jaxminlp._relaxation.model import Relaxation
from jaxminlp._relaxation.ordered_sets import OrderedSets
from jaxminlp._relaxation.rounding import Array
from jaxminlp._tree.spatial import tuning
from jaxminlp._tree.spatial.bounding import Bounded, Bounder
from jaxminlp._tree.spatial.nodes import Nodes


def rounded_to_pieces(
    relaxation: Relaxation, bounder: Bounder, found: Bounded, root: Nodes, cutoff: float
) -> Array:
    """(k, variables) points near the first solutions. They may leave the boxes of their nodes."""
    model, lanes = relaxation.model, np.flatnonzero(~np.isnan(found.z[0]))[: tuning.ROUNDED_NODES]
    groups = [group for group in relaxation.terms if isinstance(group, Hulls | OrderedSets)]
    if not (groups and len(lanes)):
        return np.zeros((0, model.variables))
    z, nodes = found.z[:, lanes], root.lanes(0 * lanes)
    below, above = model.domains.floor(z), model.domains.ceil(z)
    z = np.where(z - below <= above - z, below, above)
    whole = np.flatnonzero(model.domains.is_discrete[: model.variables])
    nodes.lower[whole] = nodes.upper[whole] = z[whole]
    for group in groups:
        group.confine(nodes.lower, nodes.upper, z)
    # The tree's own rows may be widened by their tolerances, which would leave a point no room.
    exact = Relaxation(model, model.rows, relaxation.terms)
    basis = np.zeros((model.size + exact.pattern.row_count, len(lanes)), np.int8)
    nodes = nodes._replace(points=found.nodes.points[:, lanes], basis=basis)
    solved = bounder.bound(exact, nodes, cutoff)
    return solved.z[: model.variables, solved.is_solved & (nodes.bound < cutoff)].T
