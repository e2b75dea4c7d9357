"""Which search a run uses, and on what."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from jaxminlp._driver.islands import Islands
from jaxminlp._driver.ledger import Ledger
from jaxminlp._driver.narrow import NarrowSearch, narrowed
from jaxminlp._driver.team import Team
from jaxminlp._methods.base import Method
from jaxminlp._methods.derivative_free.search import DerivativeFreeSearch
from jaxminlp._methods.hybrid.method import Hybrid
from jaxminlp._methods.search import Search, Setting
from jaxminlp._model.problem import Problem
from jaxminlp._version import __version__


@dataclass(frozen=True)
class Plan:
    """The options that decide the path of the search."""

    method: Method
    seed: int
    solutions: int
    precision: str
    team: Team

    def __post_init__(self) -> None:
        if self.precision not in ("float64", "float32"):
            raise ValueError(f'precision is {self.precision!r}. Use "float64" or "float32".')

    @property
    def recipe(self) -> str:
        """The same text in every process that would walk the same path."""
        method = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(self.method))
        islands = max(1, len(self.team.devices))
        return repr((__version__, method, self.seed, self.solutions > 1, self.precision, islands))

    def black_box_budget(self, max_evaluations: float | None) -> float:
        """The calls that may be made; options that cannot go with a black box are refused."""
        if max_evaluations == 0:
            raise ValueError("max_evaluations is 0, but a result needs one call. Give 1 or more.")
        if not isinstance(self.method, Hybrid):
            raise ValueError(
                f"{type(self.method).__name__} runs compiled, so it cannot call a jm.black_box. "
                "Leave method out: the default then searches without derivatives."
            )
        if len(self.team.devices) > 1 or self.precision != "float64":
            raise ValueError(
                "A jm.black_box runs on the host, so devices and precision cannot speed it up. "
                "Leave them out, and give jm.black_box an executor."
            )
        return max_evaluations or math.inf

    def search(self, problem: Problem, ledger: Ledger) -> Search:
        setting = ledger.setting(self.seed)
        if ledger.judge.logbook is not None:
            return DerivativeFreeSearch(setting, ledger.judge.logbook)
        make: Callable[[Setting], Search] = self.method._search
        if self.precision == "float32":
            with ledger.clock.compiling():
                narrow = narrowed(problem, ledger.flat)
            make = functools.partial(NarrowSearch, make, narrow, ledger.judge, self.solutions)
        if len(self.team.devices) > 1:
            return Islands(make, setting, self.team, ledger.judge)
        return make(setting)
