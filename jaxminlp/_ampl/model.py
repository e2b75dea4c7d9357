"""What a .nl file says, as a graph and NumPy data."""

from dataclasses import dataclass

import numpy as np

from jaxminlp._ampl.header import Options
from jaxminlp._expr.evaluation import ModelGraph


@dataclass(frozen=True, kw_only=True, eq=False)
class NlModel:
    path: str
    options: Options
    expressions: ModelGraph
    maximise: bool
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    start: np.ndarray  # NaN where the file gives none
    column_names: list[str] | None
    row_names: list[str] | None
    contradiction: str | None  # the first bounds that no value meets, with their place
