"""Read the segments of a .nl file (Gay, 2005, "Writing .nl Files"). Nothing here needs JAX."""

import math
import os
from collections import defaultdict
from pathlib import Path

import numpy as np

from jaxminlp import _limits as limits
from jaxminlp._ampl.expressions import ExpressionReader
from jaxminlp._ampl.header import REFORMULATE, USE_BUILT_INS, Header, read_header
from jaxminlp._ampl.names import read_names
from jaxminlp._ampl.opcodes import Sum, node_of
from jaxminlp._ampl.sets import SET_SUFFIXES, Suffixes, sets_of
from jaxminlp._ampl.source import BinarySource, NlError, Source, TextSource
from jaxminlp._collector import collector_paused
from jaxminlp._expr.domain import Domain
from jaxminlp._expr.evaluation import ModelGraph
from jaxminlp._expr.graph import Graph, Op
from jaxminlp._expr.piecewise import written_out

# A writer's arithmetic may leave an integer's bound at 2.9999999999999996.
_INTEGER_SLACK = 1e-9


@collector_paused()
def parse(path: str | os.PathLike[str]) -> "NlModel":
    """Read a file, or raise an `NlError` that names the place and the cause."""
    name = os.fspath(path)
    content = _content(name)
    source = TextSource(name, content)
    header = read_header(source)
    if not header.binary_format:
        return NlModel(source, header)
    offset = len(content) - len(source.unread_bytes())
    return NlModel(BinarySource(name, content, offset, header.big_endian), header)


def _content(path: str) -> bytes:
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > limits.MAX_BYTES
        content = b"" if too_large else file.read(limits.MAX_BYTES + 1)  # a pipe has no size
    if too_large or len(content) > limits.MAX_BYTES:
        raise NlError(f"{path}: the file is larger than the limit of {limits.MAX_BYTES >> 20} MiB.")
    return content


def _is_empty(lower: float, upper: float) -> bool:
    return lower > upper or lower == math.inf or upper == -math.inf


class NlModel:
    """What the segments of a file say, as a graph and NumPy data."""

    def __init__(self, source: Source, header: Header) -> None:
        self.source, self.header = source, header
        self.maximise = False
        self.lower, self.upper = np.zeros((2, header.variables))
        self.row_lower, self.row_upper = np.zeros((2, header.rows))
        self.start = np.full(header.variables, np.nan)  # NaN where the file gives none
        self.contradiction: str | None = None  # the first bounds that no value meets

        graph = Graph()
        graph.may_be_undefined = Domain(graph, {}).may_be_undefined
        self._columns = graph.inputs("x", header.variables)
        self._reader = ExpressionReader(source, graph, self._columns, header.defined)
        self._rows: list[Sum] = [[] for _ in range(header.rows)]
        self._objectives: list[Sum] = [[] for _ in range(header.objectives)]
        self._nonzeros = {"J": 0, "G": 0}
        self._seen: set[str] = set()
        self._suffixes: Suffixes = defaultdict(dict)
        self._read_segments()
        self._check_complete()

        objective = self._objectives[0] if self._objectives else []
        fun, *rows = (node_of(graph, parts) for parts in [objective, *self._rows])
        names = read_names(Path(source.path), ".col", header.variables)
        # With a name for each column, a report lists them one by one.
        self.column_names = names or [f"x[{i}]" for i in range(header.variables)]
        self.row_names = read_names(Path(source.path), ".row", header.rows, header.objectives)
        self.sets = sets_of(self._suffixes, self.column_names, source.path)  # the last rows
        rows += [
            graph.node(Op.SOS, s.width, tuple(self._columns[j] for j in s.members))
            for s in self.sets
        ]
        self.expressions = ModelGraph(
            graph, self._columns, fun, rows, written_out(graph, [fun, *rows])
        )

    def _read_segments(self) -> None:
        source, header = self.source, self.header
        readers = {
            "C": self._row,
            "O": self._objective,
            "V": self._defined_variable,
            "J": lambda: self._linear_part("J", "constraint", self._rows),
            "G": lambda: self._linear_part("G", "objective", self._objectives),
            "b": self._column_bounds,
            "r": self._row_bounds,
            "x": self._start,
            "d": lambda: source.pairs("constraint", header.rows),
            "k": self._column_lengths,
            "S": self._suffix,
            "F": lambda: source.refuse("imported functions", USE_BUILT_INS),
            "L": lambda: source.refuse("logical constraints", REFORMULATE),
        }
        while not source.at_end():
            tag = source.tag()
            if tag not in readers:
                source.fail(f"a segment is expected, but {tag!r} begins none")
            readers[tag]()

    def _check_complete(self) -> None:
        """The format has no end mark, so only the header's counts show a file cut short."""
        header = self.header
        needed = [f"C{i}" for i in range(header.nonlinear_rows)]
        needed += [f"O{i}" for i in range(header.objectives)]
        needed += ["r", "b"] if header.rows else ["b"]
        for segment in needed:
            if segment not in self._seen:
                self.source.fail(f"the file ends without segment {segment}, so it is truncated")
        for tag, declared in {"J": header.row_nonzeros, "G": header.objective_nonzeros}.items():
            if self._nonzeros[tag] != declared:
                self.source.fail(
                    f"the {tag} segments hold {self._nonzeros[tag]} entries, but the header "
                    f"declares {declared}, so the file is truncated or damaged"
                )

    def _once(self, segment: str) -> None:
        if segment in self._seen:
            self.source.fail(f"segment {segment} appears twice")
        self._seen.add(segment)

    def _numbered(self, tag: str, noun: str, count: int) -> int:
        index = self.source.index(noun, count)
        self._once(f"{tag}{index}")
        return index

    def _row(self) -> None:
        index = self._numbered("C", "constraint", self.header.rows)
        self._rows[index].append((1.0, self._reader.read()))

    def _objective(self) -> None:
        index = self._numbered("O", "objective", self.header.objectives)
        sense = self.source.integer()
        if sense not in (0, 1):
            self.source.fail(f"the sense is {sense}, but must be 0 (minimise) or 1 (maximise)")
        if index == 0:
            self.maximise = sense == 1
        self._objectives[index].append((1.0, self._reader.read()))

    def _defined_variable(self) -> None:
        source, header = self.source, self.header
        index = self._numbered("V", "variable", header.variables + header.defined)
        if index < header.variables:
            source.fail(f"defined variable index {index} is out of range: it is a column's")
        count = source.count("linear terms")
        source.integer()  # where it is used, which the graph shows
        self._reader.define(index, count)

    def _linear_part(self, tag: str, noun: str, owners: list[Sum]) -> None:
        terms, columns = owners[self._numbered(tag, noun, len(owners))], self._columns
        pairs = self.source.pairs("variable", len(columns))
        # Files list each nonlinear column of a row with a zero weight.
        terms += [(weight, columns[j]) for j, weight in pairs if weight]
        self._nonzeros[tag] += len(pairs)

    def _start(self) -> None:
        for column, value in self.source.pairs("variable", self.header.variables):
            self.start[column] = value

    def _column_lengths(self) -> None:
        for _ in range(self.source.count("column lengths")):
            self.source.record()
            self.source.integer()

    def _suffix(self) -> None:
        """Most are hints (priorities, scales, a basis), but some declare sets."""
        source, header = self.source, self.header
        kind, count, name = source.integer(), source.count("suffix values"), source.name()
        noun = ("variable", "constraint", "objective", "problem")[kind & 3]
        size = (header.variables, header.rows, header.objectives, 1)[kind & 3]
        for _ in range(count):
            source.record()
            index, value = source.index(noun, size), source.number(real=bool(kind & 4))
            if (noun, name) in SET_SUFFIXES:
                if not (value.is_integer() if SET_SUFFIXES[noun, name] else math.isfinite(value)):
                    wanted = "whole" if SET_SUFFIXES[noun, name] else "finite"
                    source.fail(f"suffix '{name}' must be a {wanted} number, but is {value}")
                self._suffixes[noun, name][index] = value

    def _column_bounds(self) -> None:
        self._once("b")
        binary = self.header.binary
        for column, integer in enumerate(self.header.integer.tolist()):
            low, high = lower, upper = self._range()
            if binary.start <= column < binary.stop:
                low, high = lower, upper = max(lower, 0.0), min(upper, 1.0)
            if integer:
                lower, upper = np.ceil(lower - _INTEGER_SLACK), np.floor(upper + _INTEGER_SLACK)
            if _is_empty(lower, upper):
                kind = "integer variable" if integer else "variable"
                self._contradict(f"the bounds [{low:g}, {high:g}] of {kind} {column}")
            self.lower[column], self.upper[column] = lower + 0.0, upper

    def _row_bounds(self) -> None:
        self._once("r")
        for row in range(self.header.rows):
            lower, upper = self.row_lower[row], self.row_upper[row] = self._range()
            if _is_empty(lower, upper):
                self._contradict(f"the limits [{lower:g}, {upper:g}] of row {row}")

    def _contradict(self, subject: str) -> None:
        self.contradiction = self.contradiction or f"{self.source.place}: {subject} hold no value"

    def _range(self) -> tuple[float, float]:
        source = self.source
        kind = source.tag()
        if kind == "5":
            source.refuse("complementarity constraints", REFORMULATE)
        if kind not in "01234":
            source.fail(f"a kind of bound from 0 to 4 is expected, but {kind!r} was found")
        lower = source.real(finite=False) if kind in "024" else -np.inf
        upper = source.real(finite=False) if kind in "01" else np.inf
        return lower, lower if kind == "4" else upper
