"""What a .nl file says, as plain NumPy data."""

from dataclasses import dataclass

import numpy as np

from jaxminlp._ampl.graph import Graph, Node


@dataclass(frozen=True, kw_only=True, eq=False)
class NlModel:
    path: str
    graph: Graph
    objective: Node  # a sum over the graph's nodes, as each row is
    maximise: bool
    rows: list[Node]
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    start: np.ndarray  # NaN where the file gives none
    column_names: list[str] | None
    row_names: list[str] | None
    contradiction: str | None  # the first bounds that no value meets, with their place
