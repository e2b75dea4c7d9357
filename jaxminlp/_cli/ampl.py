"""``jaxminlp STUB -AMPL``: the call that Pyomo, JuMP and AMPL make."""

import os
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxminlp._ampl.keywords import OPTIONS_VARIABLE, read_keywords
from jaxminlp._ampl.parser import NlModel, parse
from jaxminlp._ampl.solution import Code, Reply, reply_to, write_sol
from jaxminlp._cli.files import from_nl
from jaxminlp._cli.options import converted
from jaxminlp._cli.process import Exit, answer


def solve_stub(arguments: Sequence[str]) -> Exit:
    """Callers take any status but 0 for a crash, so every outcome of a search gives 0."""
    if not arguments:
        raise ValueError("No model is named. Use: jaxminlp STUB -AMPL [key=value ...]")
    stub, *keywords = arguments
    path = Path(stub if stub.lower().endswith(".nl") else f"{stub}.nl")
    sol = path.with_suffix(".sol")
    sol.unlink(missing_ok=True)  # an earlier answer must not pass for this one
    options = converted(read_keywords(os.environ.get(OPTIONS_VARIABLE, ""), keywords))
    model = parse(path)
    reply = _solved(model, options)
    write_sol(sol, model, reply)
    answer(reply.message)
    return Exit.OK


def _solved(model: NlModel, options: dict[str, Any]) -> Reply:
    if model.contradiction is not None:
        return Reply(Code.INFEASIBLE, f"No point is feasible ({model.contradiction}).")
    problem = from_nl(model, options.get("devices"))
    from jaxminlp._driver.solve import solve

    try:
        return reply_to(solve(problem, **options))
    except (RuntimeError, MemoryError) as error:
        traceback.print_exc()
        return Reply(Code.FAILURE, f"The search failed with {type(error).__name__}. {error}")
