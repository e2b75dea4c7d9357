"""The .sol file that answers a .nl file (Gay, 1997, "Hooking Your Solver to AMPL")."""

from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxminlp._ampl.parser import NlModel
from jaxminlp._version import __version__

if TYPE_CHECKING:
    from jaxminlp._driver.result import Result

_REAL_SUFFIXES = (6, 7)  # the kinds of those on the objective, and on the problem


class Code(IntEnum):
    """AMPL's ``solve_result_num``."""

    OPTIMAL = 0
    FEASIBLE = 100  # even at a limit, since JuMP reads a point only below 200
    INFEASIBLE = 200
    UNBOUNDED = 300
    STALLED = 470  # this and the next three, as in AMPL's MP library: no feasible point was found
    INTERRUPTED = 471
    TIME_LIMIT = 472
    EVALUATION_LIMIT = 473
    FAILURE = 500


class Reply(NamedTuple):
    code: Code
    text: str
    duals: Sequence[float] = ()
    primals: Sequence[float] = ()
    bound: float = np.nan
    gap: float = np.nan

    @property
    def message(self) -> str:
        """On one line, since a blank line would end it."""
        return " ".join(f"jaxminlp {__version__}: {self.text}".split())


def reply_to(result: "Result") -> Reply:
    """Only a feasible point is sent, so that no caller takes another for a solution."""
    if not result.feasible:
        reason = result.status if result.status == "infeasible" else result.stop
        code = Code.__members__.get(str(reason).upper(), Code.STALLED)
        return Reply(code, result.message, bound=result.bound)
    # A dual is the objective's rate of change with a row's limit: minus the multiplier.
    duals = 0.0 - result.multipliers.inequalities
    proved = f", bound {result.bound:.12g}, gap {result.gap:.3g}" * bool(result.gap < np.inf)
    return Reply(
        Code[result.status.name],
        f"{result.message} Objective {result.fun:.12g}{proved}; stop reason {result.stop}.",
        duals.tolist() if np.isfinite(duals).all() else (),
        result.x.tolist(),
        result.bound,
        result.gap,
    )


def write_sol(path: Path, model: NlModel, reply: Reply) -> None:
    options, tolerance = model.header.options
    lines: list[object] = [reply.message, ""]
    if options:
        counts = (len(model.row_lower), len(reply.duals), len(model.lower), len(reply.primals))
        # A reader learns from a count that is two too large that the tolerance follows.
        lines += ["Options", len(options) + 2 * (tolerance is not None), *options, *counts]
        lines += [] if tolerance is None else [tolerance]
    lines += [*reply.duals, *reply.primals, f"objno 0 {reply.code.value}"]
    for name, value in (("bestbound", reply.bound), ("relmipgap", reply.gap)):  # as in AMPL's MP
        for kind in _REAL_SUFFIXES if np.isfinite(value) else ():
            lines += [f"suffix {kind} 1 {len(name) + 1} 0 0", name, f"0 {value!r}"]
    lines.append("")
    path.write_text("\n".join(map(str, lines)), encoding="ascii", errors="backslashreplace")
