"""The special ordered sets that a file's suffixes declare."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from jaxminlp._ampl.source import NlError

Suffixes = dict[tuple[str, str], dict[int, float]]  # by what they are on, and by name
# With whether each holds whole numbers. A user gives the first two, and AMPL the others.
SET_SUFFIXES = {
    ("variable", "sosno"): True,
    ("variable", "ref"): False,
    ("variable", "sos"): True,
    ("variable", "sosref"): False,
    ("constraint", "sos"): True,
}
# The bits of ``sos``, as the AMPL Solver Library reads them. The higher ones number the set.
_IS_TYPE_2, _ENFORCES_A_SET, _FIRST_SET = 1, 2, 16


class OrderedSet(NamedTuple):
    name: str
    width: int  # so many neighbours may differ from zero
    members: list[int]


def sets_of(suffixes: Suffixes, names: Sequence[str], path: str) -> list[OrderedSet]:
    """Without those that are too small to forbid anything. A value that is left out is zero."""
    found = []
    declared = {"ref": _users_numbers(suffixes), "sosref": _ampls_numbers(suffixes)}
    for suffix, numbers in declared.items():
        weights, groups = suffixes["variable", suffix], defaultdict(list)
        for column, number in numbers.items():
            groups[number].append((weights.get(column, 0.0), column))
        for number in sorted(groups.keys() - {0}, key=abs):
            ordered, width = sorted(groups[number]), 1 + (number < 0)
            if len(ordered) <= width:
                continue
            for (weight, i), (other, j) in itertools.pairwise(ordered):
                if weight == other and width == 2 and weights:
                    raise NlError(
                        f"{path}: {names[i]} and {names[j]} both have the weight {weight:g} "
                        f"(suffix '{suffix}') in one SOS2 set, which leaves their order open. "
                        "Give each member its own weight."
                    )
            members = [column for _, column in ordered]
            found.append(OrderedSet(f"sos{width}({names[members[0]]}, ...)", width, members))
    return found


def _users_numbers(suffixes: Suffixes) -> dict[int, int]:
    """The set of each column: positive for type 1, and negative for type 2."""
    return {column: int(number) for column, number in suffixes["variable", "sosno"].items()}


def _ampls_numbers(suffixes: Suffixes) -> dict[int, int]:
    """The same; but none if AMPL has also written binaries and rows that enforce its sets."""
    if any(int(code) & _ENFORCES_A_SET for code in suffixes["constraint", "sos"].values()):
        return {}
    codes = {column: int(code) for column, code in suffixes["variable", "sos"].items() if code}
    if (
        min(codes.values(), default=0) < _FIRST_SET
    ):  # plain numbers, as AMPL's MP library reads them
        return {column: -abs(code) for column, code in codes.items()}
    return {
        column: code // _FIRST_SET * (-1 if code & _IS_TYPE_2 else 1)
        for column, code in codes.items()
        if not code & _ENFORCES_A_SET
    }
