"""Checks that methods and the driver run on their options."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


def require_known(owner: str, given: Iterable[str], known: Sequence[str]) -> None:
    """Refuse an option that does not exist, with the likeliest one that does."""
    for name in given:
        if name not in known:
            guess = "".join(
                f"Did you mean {m}? " for m in difflib.get_close_matches(name, known, 1)
            )
            raise TypeError(
                f"{owner} has no option {name!r}. {guess}Use one of {', '.join(known)}."
            )


def with_known_options(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """The function, with `require_known` in place of Python's bare error."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: _P.args, **options: _P.kwargs) -> _T:
        require_known(f"jm.{function.__name__}", options, known)
        return function(*args, **options)

    return checked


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
