"""The program's exit statuses."""

from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    NOTHING_FEASIBLE = 1
    BAD_INPUT = 2
    FAILURE = 3
    INTERRUPTED = 130  # before the search began; after that there is a result
