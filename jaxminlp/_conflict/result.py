"""`Conflict`: what `find_conflict` found."""

import dataclasses
import json
from typing import Any

from jaxminlp._driver import report
from jaxminlp._driver.result import Status


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Conflict:
    """Rows that cannot hold together within the variables' bounds.

    Attributes:
        constraints: their names, in the model's order; none if the problem is feasible.
        status: ``"infeasible"`` if the rows are proved to clash, ``"no_feasible_point"`` if no
            point was found for them, or ``"feasible"``.
        witnesses: by name, a point that meets all these rows but that one, where one was found.
    """

    constraints: list[str]
    status: Status
    witnesses: dict[str, Any]

    @property
    def proved(self) -> bool:
        """Whether the rows are proved to clash, and each is shown to be needed for that."""
        return self.status == Status.INFEASIBLE and not self._doubtful

    @property
    def _doubtful(self) -> list[str]:
        return [name for name in self.constraints if name not in self.witnesses]

    @property
    def message(self) -> str:
        if self.status == Status.FEASIBLE:
            return (
                "There is no conflict: a point meets all constraints. A solve also needs the "
                "objective to be neither NaN nor infinite there."
            )
        count = len(self.constraints)
        rows = "this row" if count == 1 else f"these {count} rows together"
        text = f"Proved that no point within the variables' bounds meets {rows}."
        if self.status != Status.INFEASIBLE:
            text = f"Found no point that meets {rows}, though one may exist."
        if self._doubtful:
            return f"{text} Those marked with ? may not be needed; allow a larger limit to tell."
        return text + " Without any one of them, the others can hold." * (count > 1)

    def __repr__(self) -> str:
        return f"<Conflict: {self.status}, {len(self.constraints)} rows, proved={self.proved}>"

    def __str__(self) -> str:
        lines = (report.plain(n) + " ?" * (n not in self.witnesses) for n in self.constraints)
        return "\n  ".join([self.message, *lines])

    def to_json(self) -> str:
        """One strict JSON object, with the attributes as keys."""
        from jaxminlp._driver.archive import to_plain

        names = "constraints", "proved", "status", "message", "witnesses"
        return json.dumps(to_plain({name: getattr(self, name) for name in names}), allow_nan=False)
