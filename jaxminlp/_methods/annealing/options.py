"""The options of `BranchAndAnneal`, which every part of it reads."""

import math
from dataclasses import dataclass

from jaxminlp._options import require_count, require_within


@dataclass(frozen=True, kw_only=True)
class Options:
    chains: int = 16
    acceptance: float = 0.9
    cooling: float = 0.8
    final_temperature: float = 1e-7
    epoch: int = 8
    jumps: float = 0.7
    samples: int = 2
    pattern_iterations: int = 1
    contraction: float = 0.7
    filter_size: int = 8
    finish_tolerance: float = 1e-8
    gap: float = 1e-6
    patience: int = 32

    def __post_init__(self) -> None:
        for name in ("chains", "epoch", "samples", "filter_size", "patience"):
            require_count(name, getattr(self, name))
        require_count("pattern_iterations", self.pattern_iterations, least=0)
        shares = ("acceptance", "cooling", "final_temperature", "contraction", "finish_tolerance")
        for name in shares:
            require_within(name, getattr(self, name), 0, 1)
        for name in ("jumps", "gap"):
            require_within(name, getattr(self, name), 0, 1, closed=True)

    @property
    def _epochs(self) -> int:
        """How many temperatures a chain passes through."""
        return math.ceil(math.log(self.final_temperature) / math.log(self.cooling))
