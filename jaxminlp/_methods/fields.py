"""Options that are declared with their check, and are checked on construction."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, get_args

from jaxminlp._options import require_count, require_within


def option(default: Any, check: Callable[[str, Any], Any], **how: Any) -> Any:
    """A field whose ``check(name, value)`` raises, or gives the value to keep."""
    return dataclasses.field(default=default, metadata={"check": check}, **how)


def count(default: int | None, least: int = 1) -> Any:
    def check(name: str, value: Any) -> int:
        require_count(name, value, least)
        return int(value)

    return option(default, check)


def number(default: float | None, above: float = 0, below: float = math.inf, **how: bool) -> Any:
    def check(name: str, value: Any) -> float:
        require_within(name, value, above, below, **how)
        return float(value)  # a NumPy float would widen a float32 search

    return option(default, check)


@dataclasses.dataclass(frozen=True, repr=False)
class Checked:
    """A dataclass of such fields. None passes where the annotation allows it."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata and (value is not None or type(None) not in get_args(field.type)):
                object.__setattr__(self, field.name, field.metadata["check"](field.name, value))
