"""``jaxminlp STUB -AMPL``: the call that Pyomo, JuMP and AMPL make."""

import os
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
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
    began, model = time.perf_counter(), parse(path)
    with _reply(model, options, began) as reply:
        write_sol(sol, model, reply)
        answer(reply.message)
    return Exit.OK


@contextmanager
def _reply(model: NlModel, options: dict[str, Any], began: float) -> Iterator[Reply]:
    if model.contradiction is not None:
        yield Reply(Code.INFEASIBLE, f"No point is feasible ({model.contradiction}).")
        return
    problem = from_nl(model, options.get("devices"))
    from jaxminlp._cli.search import solved

    search = solved(problem, options, began, with_multipliers=True)
    with ExitStack() as stack:
        try:
            reply = reply_to(stack.enter_context(search))
        except (RuntimeError, MemoryError) as error:
            traceback.print_exc()
            reply = Reply(Code.FAILURE, f"The search failed with {type(error).__name__}. {error}")
        yield reply
