"""The methods by name."""

import importlib
from typing import Any

from jaxminlp._methods.base import Method

# Each is imported when it is asked for, since a process seldom uses more than one.
METHODS = {
    "hybrid": ("hybrid.method", "Hybrid"),
    "lineup": ("lineup.method", "LineUp"),
    "subspace": ("subspace.method", "Subspace"),
    "alternating": ("alternating.method", "Alternating"),
    "branch-and-anneal": ("annealing.method", "BranchAndAnneal"),
}


def method_of(method: Any) -> Method:
    """The method that a user's ``method`` argument stands for."""
    if isinstance(method, Method):
        return method
    name = "hybrid" if method is None else method
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(
            f"method is {method!r}, which is not a method. Use one of {list(METHODS)}, "
            "or an instance such as jm.Hybrid()."
        )
    module, cls = METHODS[name]
    return getattr(importlib.import_module(f"jaxminlp._methods.{module}"), cls)()
