"""Test problems and worked examples with their true optima, one runnable file each.

``python -m problems.nema_vessel`` solves one. `names` and `get` serve tests and benchmarks.
"""

import functools
import importlib
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jaxminlp as jm
from problems.published import PUBLISHED

_FUNCTIONS = ("ackley", "dixon_price", "levy", "rastrigin", "sphere", "trid")
_FERNANDES = [f"{function}_{n}" for function in _FUNCTIONS for n in (2, 4, 10)]
GROUPS = {
    "shahriari": [f"shahriari_{k}" for k in range(1, 13)],
    "nema": ["nema_hartmann6", "nema_1", "nema_2", "nema_vessel", "nema_4", "nema_batch"],
    "fernandes": _FERNANDES,
    "li_kang": ["li_kang_vessel"],
    "shifted": [f"{name}_shifted" for name in _FERNANDES],
    "reported": [
        "saddle_product",
        "hs71_all_integer",
        "unit_fractions",
        "gear_ratio",
        "entropy_budget",
        "either_or_sine",
        "catalogue_max",
        "infeasible_ellipse",
    ],
    "examples": ["truss", "trim_loss", "facility_layout", "portfolio", "dispatch"],
}
_GROUP_OF = {name: group for group, members in GROUPS.items() for name in members}


@dataclass(frozen=True)
class Entry:
    """A problem and what is known of it. A figure that its paper does not give is None."""

    name: str
    problem: jm.Problem
    optimum: float  # infinite if no point is feasible
    point: Any  # one that gives the optimum; None if there is none, or the model is a file
    group: str
    paper_value: float | None = None
    paper_evaluations: int | None = None
    paper_success_rate: float | None = None

    @property
    def target(self) -> float | None:
        """The worst value that counts as the optimum; None if no point is feasible."""
        if math.isinf(self.optimum):
            return None
        margin = 1e-4 * max(0.01, abs(self.optimum))
        return self.optimum + (margin if self.problem.sense == "min" else -margin)

    def reached(self, fun: float) -> bool:
        """Whether the value of a feasible point counts as the optimum."""
        if self.target is None:
            return False
        return bool(fun <= self.target if self.problem.sense == "min" else fun >= self.target)

    def solved_by(self, result: jm.Result) -> bool:
        """Whether a result is the right answer: the optimum, or a proof that there is none."""
        if self.target is None:
            return result.status == "infeasible"
        return result.feasible and self.reached(result.fun)


def names(group: str | None = None, *, batch0812: str | Path | None = None) -> list[str]:
    """The problems of one group, or of all; ``shahriari_12`` only if its file is given."""
    if group is not None and group not in GROUPS:
        raise ValueError(f"There is no group {group!r}. Use one of {list(GROUPS)}.")
    has_file = batch0812 or os.environ.get("JAXMINLP_BATCH0812")
    members = _GROUP_OF if group is None else GROUPS[group]
    return [name for name in members if has_file or name != "shahriari_12"]


@functools.cache
def get(name: str, batch0812: str | Path | None = None) -> Entry:
    """One problem; the same object each time, so that callers share its compiled code.

    Args:
        name: one of `names`.
        batch0812: the file of ``shahriari_12``; by default the path in JAXMINLP_BATCH0812.
    """
    if name not in _GROUP_OF:
        raise ValueError(f"There is no problem {name!r}. Use one of {list(_GROUP_OF)}.")
    return Entry(name, *_load(name, batch0812), _GROUP_OF[name], *PUBLISHED.get(name, ()))


def select(wanted: Iterable[str]) -> list[Entry]:
    """The problems that a list of names and groups stands for; all of them if it is empty."""
    members = [names(word) if word in GROUPS else [word] for word in wanted] or [names()]
    return [get(name) for group in members for name in group]


def _load(name: str, batch0812: str | Path | None) -> tuple[jm.Problem, float, Any]:
    if _GROUP_OF[name] in ("fernandes", "shifted"):
        function, _, n = name.removesuffix("_shifted").rpartition("_")
        build = importlib.import_module("problems.fernandes").build
        return build(function, int(n), shifted=name.endswith("_shifted"))
    module = importlib.import_module(f"problems.{name}")
    if name == "shahriari_12":
        return module.read(batch0812), module.optimum, None
    return module.problem, module.optimum, module.point
