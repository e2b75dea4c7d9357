"""``jaxminlp solve FILE``."""

import argparse
import contextlib
import importlib.util
import os
import time
from pathlib import Path

from jaxminlp._cli.files import load
from jaxminlp._cli.options import OPTIONS, flag
from jaxminlp._cli.process import Exit, answer, output_diverted

_CONFLICT_OPTIONS = {"method", "seed", "time_limit", "max_evaluations", "tolerance"}


def solve_file(arguments: argparse.Namespace) -> Exit:
    began = time.perf_counter()
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    if arguments.plot is not None:
        _check_plot(arguments.plot)
    quiet = output_diverted if arguments.json else contextlib.nullcontext
    with contextlib.ExitStack() as stack:
        with quiet():
            problem = load(arguments.file, options.get("devices"))
            from jaxminlp._cli.search import solved

            search = solved(problem, options, began, with_multipliers=arguments.json)
            result = stack.enter_context(search)
            text = result.to_json() if arguments.json else str(result)
        answer(text)
    if arguments.plot is not None:
        with quiet():
            from jaxminlp.plots import overview

            overview(problem, result).savefig(arguments.plot)
    return Exit.OK if result.feasible else Exit.NOTHING_FEASIBLE


def find_conflict_in_file(arguments: argparse.Namespace) -> Exit:
    given = {k: v for k, v in vars(arguments).items() if k in (*OPTIONS, "plot") and v is not None}
    for name in sorted(given.keys() - _CONFLICT_OPTIONS):
        raise ValueError(f"{flag(name)} has no meaning with --find-conflict. Leave it out.")
    with output_diverted() if arguments.json else contextlib.nullcontext():
        problem = load(arguments.file, None)
        from jaxminlp._conflict.find import find_conflict

        conflict = find_conflict(problem, **given)
    answer(conflict.to_json() if arguments.json else str(conflict))
    return Exit.NOTHING_FEASIBLE if conflict.constraints else Exit.OK


def _check_plot(path: Path) -> None:
    """Refuse before the search what would fail after it."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib. Install it with: pip install matplotlib")
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot is {path}, which names no image format. Use .png, .svg or .pdf.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"--plot is {path}, which cannot be written. Name a file in a writable folder."
        )
