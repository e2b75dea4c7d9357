"""Mixed-integer nonlinear programming in JAX.

Names are imported on first use, so that ``jaxminlp -v`` answers without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxminlp._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxminlp._ampl.read import read_nl as read_nl
    from jaxminlp._conflict.find import find_conflict as find_conflict
    from jaxminlp._conflict.result import Conflict as Conflict
    from jaxminlp._driver.many.solve import solve_many as solve_many
    from jaxminlp._driver.result import Result as Result
    from jaxminlp._driver.result import Status as Status
    from jaxminlp._driver.result import Stop as Stop
    from jaxminlp._driver.result import load_result as load_result
    from jaxminlp._driver.run import run as run
    from jaxminlp._driver.solve import solve as solve
    from jaxminlp._kernels.cache import enable_compilation_cache as enable_compilation_cache
    from jaxminlp._methods.alternating.method import Alternating as Alternating
    from jaxminlp._methods.annealing.method import BranchAndAnneal as BranchAndAnneal
    from jaxminlp._methods.hybrid.method import Hybrid as Hybrid
    from jaxminlp._methods.lineup.method import LineUp as LineUp
    from jaxminlp._methods.search_space import SearchSpace as SearchSpace
    from jaxminlp._methods.solution import Solution as Solution
    from jaxminlp._methods.subspace.method import Subspace as Subspace
    from jaxminlp._model.black_box import black_box as black_box
    from jaxminlp._model.problem import Multipliers as Multipliers
    from jaxminlp._model.problem import Problem as Problem
    from jaxminlp._model.rows import between as between
    from jaxminlp._model.rows import when as when
    from jaxminlp._model.variables import Binary as Binary
    from jaxminlp._model.variables import Categorical as Categorical
    from jaxminlp._model.variables import Discrete as Discrete
    from jaxminlp._model.variables import Integer as Integer
    from jaxminlp._model.variables import Permutation as Permutation
    from jaxminlp._model.variables import Real as Real
    from jaxminlp._model.variables import SemiContinuous as SemiContinuous
    from jaxminlp._pareto.front import Front as Front
    from jaxminlp._pareto.solve import pareto as pareto
    from jaxminlp._scipy_form import minimize as minimize

_HOMES = {
    "solve": "_driver.solve",
    "solve_many": "_driver.many.solve",
    "run": "_driver.run",
    "find_conflict": "_conflict.find",
    "Conflict": "_conflict.result",
    "pareto": "_pareto.solve",
    "Front": "_pareto.front",
    "Result": "_driver.result",
    "load_result": "_driver.result",
    "minimize": "_scipy_form",
    "black_box": "_model.black_box",
    "Status": "_driver.result",
    "Stop": "_driver.result",
    "Solution": "_methods.solution",
    "Multipliers": "_model.problem",
    "Hybrid": "_methods.hybrid.method",
    "LineUp": "_methods.lineup.method",
    "Subspace": "_methods.subspace.method",
    "BranchAndAnneal": "_methods.annealing.method",
    "Alternating": "_methods.alternating.method",
    "Binary": "_model.variables",
    "Categorical": "_model.variables",
    "Discrete": "_model.variables",
    "Integer": "_model.variables",
    "Permutation": "_model.variables",
    "Problem": "_model.problem",
    "Real": "_model.variables",
    "SemiContinuous": "_model.variables",
    "SearchSpace": "_methods.search_space",
    "between": "_model.rows",
    "when": "_model.rows",
    "read_nl": "_ampl.read",
    "enable_compilation_cache": "_kernels.cache",
}
_SUBMODULES = ("lagrangian", "plots")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jaxminlp.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxminlp' has no attribute {name!r}")
    found = getattr(importlib.import_module(f"jaxminlp.{_HOMES[name]}"), name)
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
