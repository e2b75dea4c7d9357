"""Read the arguments, run a command, and turn its errors into messages."""

import argparse
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxminlp._cli.files import MODULE
from jaxminlp._cli.options import OPTIONS, flag
from jaxminlp._cli.process import Exit, close_output, tell
from jaxminlp._cli.solve import find_conflict_in_file, solve_file
from jaxminlp._version import __version__

_USAGE = """jaxminlp solve FILE [options]
       jaxminlp STUB -AMPL [key=value ...]
       jaxminlp -v"""
_STATUSES = "Exit status: 0 feasible, 1 nothing feasible, 2 bad input."


def main() -> int:
    """The entry point of a process."""
    try:
        status = run(sys.argv[1:])
    finally:
        close_output()
    if _can_skip_exit():
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # the last collection would take half of the exit's time
    return status


def _can_skip_exit() -> bool:
    """Python's exit takes long to free a large model, and waits for any thread that compiles.

    A model in Python, a profiler or a debugger may have work to do at the exit.
    """
    interrupts: Any = sys.modules.get("jaxminlp._driver.interrupts")
    if interrupts is None or sys.getprofile() or sys.gettrace():
        return False
    return MODULE not in sys.modules or interrupts.has_unfinished_work()


def run(arguments: Sequence[str]) -> Exit:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            return _dispatch(arguments)
    except OSError as error:
        tell(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, TypeError) as error:
        tell(str(error))
    except MemoryError as error:
        tell(f"Out of memory. {error}")
        return Exit.FAILURE
    except KeyboardInterrupt:
        tell("Interrupted.")
        return Exit.INTERRUPTED
    except Exception:
        # A fault of ours. Python's own status for it, 1, would say that nothing is feasible.
        traceback.print_exc()
        return Exit.FAILURE
    return Exit.BAD_INPUT


def _dispatch(arguments: Sequence[str]) -> Exit:
    if "-AMPL" in arguments:
        from jaxminlp._cli.ampl import solve_stub

        return solve_stub([argument for argument in arguments if argument != "-AMPL"])
    parsed = _parser().parse_args(_with_target_joined(arguments))
    return find_conflict_in_file(parsed) if parsed.find_conflict else solve_file(parsed)


def _with_target_joined(arguments: Sequence[str]) -> list[str]:
    """argparse would take a value such as -1e3 for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == [flag("target")]:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxminlp",
        usage=_USAGE,
        description="Solve a mixed-integer nonlinear program.",
        epilog="With -AMPL it answers Pyomo, JuMP or AMPL; the keys are the options of solve, "
        "written as in time_limit=10.",
    )
    parser.add_argument("-v", "--version", action="version", version=f"jaxminlp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", prog="jaxminlp")
    solve = commands.add_parser("solve", help="solve a .nl or Python file", epilog=_STATUSES)
    solve.add_argument(
        "file",
        metavar="FILE",
        help="a .nl file, or a Python file that defines `problem`; file.py:name picks another",
    )
    for name, (convert, metavar, text) in OPTIONS.items():
        solve.add_argument(
            flag(name), type=convert, metavar=metavar, help=text, default=argparse.SUPPRESS
        )
    solve.add_argument("--plot", type=Path, metavar="PATH", help="save a figure of the result")
    solve.add_argument(
        "--find-conflict", action="store_true", help="name rows that clash, in place of solving"
    )
    solve.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    return parser
