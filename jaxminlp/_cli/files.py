"""Find the problem in a .nl file or a Python file."""

import gc
import os
import sys
import traceback
import types
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxminlp._collector import collector_paused

if TYPE_CHECKING:
    from jaxminlp._ampl.parser import NlModel
    from jaxminlp._model.problem import Problem

# Not "__main__", so that a file's own call of solve, under the usual guard, does not run.
MODULE = "__jaxminlp_model__"


def load(argument: str, devices: int | None) -> "Problem":
    """The problem that ``model.nl``, ``model.py`` or ``model.py:name`` stands for."""
    file, _, name = argument.rpartition(":")
    if not file.lower().endswith(".py") or Path(argument).exists():
        file, name = argument, "problem"
    if file.lower().endswith(".py"):
        return _from_python(Path(file), name, devices)
    from jaxminlp._ampl.parser import parse

    return from_nl(parse(file), devices)


def start_jax(devices: int | None) -> None:
    """Import JAX, and make the process-wide settings that the library leaves alone."""
    # Nothing that JAX's import makes is garbage, and scanning it takes a fifth of the start-up.
    with collector_paused():
        import jax

        gc.freeze()
    if devices is not None and jax.config.values["jax_num_cpu_devices"] < 0:
        jax.config.update("jax_num_cpu_devices", min(devices, os.cpu_count() or 1))
    # Before the user's file runs, or its jnp constants would keep their float32 rounding.
    jax.config.update("jax_enable_x64", True)


def from_nl(model: "NlModel", devices: int | None) -> "Problem":
    start_jax(devices)
    from jaxminlp._ampl.read import problem_of

    return problem_of(model)


def _from_python(path: Path, name: str, devices: int | None) -> "Problem":
    source = path.read_bytes()
    start_jax(devices)
    from jaxminlp._model.problem import Problem

    defined = _executed(path, source)
    if isinstance(defined.get(name), Problem):
        return defined[name]
    fault = f"does not define {name!r}"
    if name in defined:
        fault = f"defines {name!r} as a {type(defined[name]).__name__}, not a jm.Problem"
    others = [f"{path}:{key}" for key, value in defined.items() if isinstance(value, Problem)]
    remedy = f"Use {' or '.join(others)}" if others else "Assign problem = jm.Problem(...) in it"
    raise ValueError(f"{path} {fault}. {remedy}.")


def _executed(path: Path, source: bytes) -> dict[str, Any]:
    """Run a file as Python would run a script, able to import its neighbours."""
    module = sys.modules[MODULE] = types.ModuleType(MODULE)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.resolve().parent))
    sys.argv = [str(path)]
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise ValueError(_described(path, error)) from None
    return vars(module)


def _described(path: Path, error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    cause = str(error)
    if isinstance(error, SyntaxError) and not lines:
        lines, cause = [error.lineno], error.msg
    if isinstance(error, SystemExit):
        cause = f'the file exits ({error.code}). Put that under `if __name__ == "__main__":`.'
    place = f"{path}, line {lines[-1]}" if lines and lines[-1] else str(path)
    return f"{place}: {type(error).__name__}: {cause}"
