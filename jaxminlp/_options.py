"""Checks that methods and the driver run on their options."""

import math
import numbers
from typing import Any


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}, but must be an int. Give {least} or more.")
    if int(value) < least:
        raise ValueError(f"{name} is {value!r}, which is too small. Give {least} or more.")


def require_within(
    name: str, value: Any, above: float, below: float = math.inf, *, closed: bool = False
) -> None:
    """Refuse anything but a number between two limits, which it may equal if ``closed``."""
    interval = f"[{above:g}, {below:g}]" if closed else f"({above:g}, {below:g})"
    try:
        if isinstance(value, bool | str):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is {value!r}, but must be a number in {interval}.") from None
    if not (above <= number <= below if closed else above < number < below):
        raise ValueError(
            f"{name} is {value!r}, which is out of range. Give a number in {interval}."
        )
