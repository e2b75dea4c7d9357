"""The .sol file that answers a .nl file (Gay, 1997, "Hooking Your Solver to AMPL")."""

from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxminlp._ampl.model import NlModel
from jaxminlp._version import __version__

if TYPE_CHECKING:
    from jaxminlp._driver.result import Result


class Code(IntEnum):
    """AMPL's ``solve_result_num``."""

    OPTIMAL = 0
    FEASIBLE = 100  # even at a limit, since JuMP reads a point only below 200
    INFEASIBLE = 200
    UNBOUNDED = 300
    STALLED = 470  # this and the next three: no feasible point was found
    TIME_LIMIT = 471
    EVALUATION_LIMIT = 472
    INTERRUPTED = 473
    FAILURE = 500


class Reply(NamedTuple):
    code: Code
    text: str
    duals: Sequence[float] = ()
    primals: Sequence[float] = ()

    @property
    def message(self) -> str:
        """On one line, since a blank line would end it."""
        return " ".join(f"jaxminlp {__version__}: {self.text}".split())


def reply_to(result: "Result") -> Reply:
    """Only a feasible point is sent, so that no caller takes another for a solution."""
    if not result.feasible:
        reason = result.status if result.status == "infeasible" else result.stop
        return Reply(Code.__members__.get(str(reason).upper(), Code.STALLED), result.message)
    # A dual is the objective's rate of change with a row's limit: minus the multiplier.
    duals = 0.0 - result.multipliers.inequalities
    return Reply(
        Code[result.status.name],
        f"{result.message} Objective {result.fun:.12g}; stop reason {result.stop}.",
        duals.tolist() if np.isfinite(duals).all() else (),
        result.x.tolist(),
    )


def write_sol(path: Path, model: NlModel, reply: Reply) -> None:
    options = (3, 1, 1, 0)
    counts = (len(model.rows), len(reply.duals), len(model.lower), len(reply.primals))
    numbers = map(repr, (*options, *counts, *reply.duals, *reply.primals))
    lines = [reply.message, "", "Options", *numbers, f"objno 0 {reply.code.value}", ""]
    path.write_text("\n".join(lines), encoding="ascii", errors="backslashreplace")
