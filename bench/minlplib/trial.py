"""What a solver is asked, and what it answers."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Settings(NamedTuple):
    time_limit: float = 10.0
    stop_at_solved: bool = False
    seed: int = 0
    method: str = "hybrid"
    cache: bool = True

    def of(self, solver: str) -> dict[str, object]:
        """Those that bear on a solver. A saved record is reused only if they are equal."""
        ours_only = () if solver == "jaxminlp" else ("method", "cache")
        return {name: value for name, value in self._asdict().items() if name not in ours_only}


@dataclass
class Answer:
    """A solver's claims, none of them yet checked."""

    status: str  # one of jaxminlp's, or "error" or "killed"
    x: list[float] | None = None
    search_seconds: float = 0.0
    compile_seconds: float = 0.0
    improvements: list[tuple[float, float]] = field(default_factory=list)  # (seconds, objective)
    bound: float | None = None
    evaluations: int | None = None
    note: str = ""
