"""Drive the heuristics without the hybrid."""

import numpy as np

from jaxminlp._heuristics.model import HostModel
from jaxminlp._kernels.compile import Clock
from jaxminlp._model.problem import flatten
from jaxminlp._presolve.structure import structure_of
from jaxminlp._relaxation.analysis import Analysis


def host_model(problem, milps):
    flat = flatten(problem)
    with np.errstate(all="ignore"):
        model = HostModel(Analysis(structure_of(flat), flat, flat.natural_bounds), 0.01, Clock())
    model.milps = milps
    return model


def finished(steps):
    with np.errstate(all="ignore"):
        try:
            while True:
                next(steps)
        except StopIteration as end:
            return end.value
