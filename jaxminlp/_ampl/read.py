"""`read_nl`: a .nl file as a `Problem`."""

import os

import numpy as np

from jaxminlp._ampl.parser import NlModel, parse
from jaxminlp._ampl.source import NlError
from jaxminlp._model.arrays import Array
from jaxminlp._model.problem import Problem
from jaxminlp._model.rows import Between
from jaxminlp._model.variables import Columns


def read_nl(path: str | os.PathLike[str]) -> Problem:
    """Read a model in AMPL's .nl format, text or binary, as Pyomo, JuMP and AMPL write it.

    ``x`` is one vector in the file's column order, and ``inequalities`` one vector of two-sided
    rows in its row order. Names come from ``.col`` and ``.row`` files beside it. Of several
    objectives the first is used, as in AMPL. If it has special ordered sets, ``equalities`` has an
    entry for each: the total size of the members that would have to be zero.

    Raises:
        ValueError: the file is damaged, too large or uses an unsupported feature. The message
            names the file, the line and the cause.
        OSError: the file cannot be opened.
    """
    return problem_of(parse(path))


def problem_of(model: NlModel) -> Problem:
    if model.contradiction is not None:
        raise NlError(f"{model.source.path}, {model.contradiction}. Widen them.")

    def inequalities(x: Array) -> Between:
        rows = model.expressions.rows_at(x)[: model.header.rows]
        return Between(model.row_lower, rows, model.row_upper, True, model.row_names)

    def sets(x: Array) -> Between:
        """None is ever negative, and one side gives a local solve more room."""
        excess = model.expressions.rows_at(x)[model.header.rows :]
        return Between(-np.inf, excess, 0.0, names=[each.name for each in model.sets])

    start = None if np.isnan(model.start).all() else model.start
    problem = Problem(
        model.expressions.objective_at,
        Columns(model.lower, model.upper, model.header.integer, model.column_names, start),
        inequalities=inequalities,
        equalities=sets if model.sets else None,
        sense="max" if model.maximise else "min",
    )
    problem._model.expressions = model.expressions
    return problem
