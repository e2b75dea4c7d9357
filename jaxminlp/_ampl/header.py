"""The ten text lines that begin every .nl file (Gay, 2005, "Writing .nl Files", table 1)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxminlp import _limits as limits
from jaxminlp._ampl.source import TextSource

REFORMULATE = "Reformulate it with binary variables"
USE_BUILT_INS = "Write them with built-in operators"
_MAX_OPTIONS = 9


class Options(NamedTuple):
    """The numbers on the first line, which the writer expects back in the .sol file."""

    values: list[int]
    bound_tolerance: float | None  # given if the second value is 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Header:
    binary_format: bool
    options: Options
    big_endian: bool
    variables: int
    rows: int
    objectives: int
    nonlinear_rows: int
    defined: int
    row_nonzeros: int
    objective_nonzeros: int
    integer: np.ndarray  # (variables,) mask, which includes the binary ones
    binary: slice


def read_header(source: TextSource) -> Header:
    """Read and vet the header, so that nothing is allocated for a count that cannot be true."""
    binary_format, options = _first_line(source)
    room = len(source.unread_bytes()) if binary_format else source.remaining

    def vet(count: int, noun: str, limit: int) -> None:
        if count > room:
            source.fail(
                f"the header declares {count} {noun}, more than the file can hold, so it is "
                "truncated or damaged. Write or copy it again"
            )
        if count > limit:
            source.fail(f"the model has {count} {noun}, but the limit is {limit}")

    variables, rows, objectives, _, _, logical = _counts(source, 3, 6)
    vet(variables, "variables", limits.MAX_VARIABLES)
    vet(rows, "constraints", limits.MAX_ROWS)
    vet(objectives, "objectives", limits.MAX_ROWS)
    if variables == 0:
        source.fail("the model has no variables, so there is nothing to solve")
    if logical:
        source.refuse("logical constraints", REFORMULATE)
    nonlinear_rows, _, *complementarity = _counts(source, 2, 4)
    if any(complementarity):
        source.refuse("complementarity constraints", REFORMULATE)
    if nonlinear_rows > rows:
        source.fail(f"the header declares {nonlinear_rows} nonlinear constraints of {rows}")
    _counts(source, 2, 2)  # network rows are read as any others
    nonlinear = _counts(source, 2, 3)
    _, functions, arithmetic = _counts(source, 2, 3)
    if functions:
        source.refuse("imported functions", USE_BUILT_INS)
    if binary_format and arithmetic > 2:
        source.refuse("binary numbers that are not IEEE", "Write it in the text format")
    integer, binary = _discrete_columns(source, variables, nonlinear)
    row_nonzeros, objective_nonzeros = _counts(source, 2, 2)
    vet(row_nonzeros + objective_nonzeros, "nonzeros", limits.MAX_NONZEROS)
    _counts(source, 2, 2)  # the lengths of names
    defined = sum(_counts(source, 3, 5))
    vet(defined, "defined variables", limits.MAX_DEFINED)
    return Header(
        binary_format=binary_format,
        options=options,
        big_endian=arithmetic == 2,
        variables=variables,
        rows=rows,
        objectives=objectives,
        nonlinear_rows=nonlinear_rows,
        defined=defined,
        row_nonzeros=row_nonzeros,
        objective_nonzeros=objective_nonzeros,
        integer=integer,
        binary=binary,
    )


def _first_line(source: TextSource) -> tuple[bool, Options]:
    """Whether the format is binary, and the options."""
    if source.at_end():
        source.fail("the file is empty, or holds only comments. Write the model to it again")
    letter = source.tag().lower()
    count = source.name() if source.has_field else "0"
    if letter in "zh" and count.isdigit():
        source.refuse(f"the binary format '{letter}'", "Write it in the format 'g' or 'b'")
    if letter not in "gb" or count not in map(str, range(_MAX_OPTIONS + 1)):
        source.fail(
            "this is not a .nl file, which begins with a line such as 'g3 1 1 0'. "
            "Write one with Pyomo, JuMP or AMPL"
        )
    values = [source.integer() if source.has_field else 0 for _ in range(int(count))]
    tolerance = (source.real() if source.has_field else 0.0) if values[1:2] == [3] else None
    source.skip_fields()
    return letter == "b", Options(values, tolerance)


def _counts(source: TextSource, required: int, wanted: int) -> list[int]:
    """One line. Older writers leave the last counts out, and newer ones add more."""
    source.record()
    counts: list[int] = []
    while len(counts) < required or source.has_field:
        counts.append(source.integer())
    if min(counts) < 0:
        source.fail(f"the header holds the negative count {min(counts)}")
    return (counts + [0] * wanted)[:wanted]


def _discrete_columns(
    source: TextSource, variables: int, nonlinear: list[int]
) -> tuple[np.ndarray, slice]:
    """Columns are sorted by where they are nonlinear, integers last in each class (table 4)."""
    in_rows, in_objectives, in_both = nonlinear
    binaries, integers, *nonlinear_integers = _counts(source, 2, 5)
    ends = [in_both, in_rows, max(in_rows, in_objectives), variables]
    counts = [*nonlinear_integers, binaries + integers]
    if any(
        end - count < start for start, end, count in zip([0, *ends], ends, counts, strict=False)
    ):
        source.fail(
            f"the header's counts of nonlinear and discrete variables do not fit its {variables} "
            "variables"
        )
    integer = np.zeros(variables, bool)
    for end, count in zip(ends, counts, strict=True):
        integer[end - count : end] = True
    return integer, slice(variables - integers - binaries, variables - integers)
