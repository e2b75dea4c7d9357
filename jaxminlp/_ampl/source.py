"""The fields of a .nl file, text or binary, and the place in it that a message names."""

import codecs
import math
import struct
from abc import ABC, abstractmethod
from typing import NoReturn

_MAX_DIGITS = 100
_TRUNCATED = "the file ends too early, so it is truncated. Write or copy it again"


class NlError(ValueError):
    """A file that is damaged, too large, or uses a feature that is not supported."""


class Source(ABC):
    """A sequence of records. In a text file each is a line; most begin with a one-letter tag."""

    def __init__(self, path: str) -> None:
        self.path = path

    @property
    @abstractmethod
    def place(self) -> str: ...

    @property
    @abstractmethod
    def remaining(self) -> int:
        """An upper bound on the number of records left."""

    @abstractmethod
    def at_end(self) -> bool: ...

    @abstractmethod
    def record(self) -> None:
        """Begin a record that has no tag."""

    @abstractmethod
    def tag(self) -> str:
        """Begin a record, and take its first character."""

    @abstractmethod
    def integer(self, short: bool = False) -> int: ...

    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def _real(self) -> float: ...

    def fail(self, cause: str) -> NoReturn:
        raise NlError(f"{self.path}, {self.place}: {cause}.") from None

    def refuse(self, feature: str, remedy: str) -> NoReturn:
        self.fail(f"the model uses {feature}, which jaxminlp does not support. {remedy}")

    def real(self, finite: bool = True) -> float:
        value = self._real()
        if not math.isfinite(value) and (finite or math.isnan(value)):
            self.fail(f"a {'finite ' * finite}number is expected, but {value} was found")
        return value

    def number(self, real: bool) -> float:
        return self._real() if real else float(self.integer())

    def index(self, noun: str, count: int) -> int:
        value = self.integer()
        if not 0 <= value < count:
            self.fail(f"{noun} index {value} is out of range: the header declares {count}")
        return value

    def count(self, noun: str, least: int = 0) -> int:
        """The number of records that follow."""
        value = self.integer()
        if value < least:
            self.fail(f"the count of {noun} is {value}, but must be at least {least}")
        if value > self.remaining:
            self.fail(f"{value} {noun} are announced, but {_TRUNCATED}")
        return value

    def pairs(self, noun: str, count: int) -> list[tuple[int, float]]:
        """A number of entries, and then that many records of an index and a value."""
        pairs = []
        for _ in range(self.count("entries")):
            self.record()
            pairs.append((self.index(noun, count), self.real()))
        return pairs


class TextSource(Source):
    """Lines of fields, with any line end; comments and blank lines are skipped."""

    def __init__(self, path: str, content: bytes) -> None:
        super().__init__(path)
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            content = content.decode("utf-16", "replace").encode()
        self._lines = content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        self._next = 0
        self._line = 1
        self._fields: list[bytes] = []  # what is left of the record, last field first

    @property
    def place(self) -> str:
        return f"line {self._line}"

    @property
    def remaining(self) -> int:
        return len(self._lines) - self._next

    @property
    def has_field(self) -> bool:
        return bool(self._fields)

    def skip_fields(self) -> None:
        self._fields = []

    def unread_bytes(self) -> bytes:
        return b"".join(self._lines[self._next :])

    def at_end(self) -> bool:
        if self._fields:
            self.fail(f"{_shown(self._fields[-1])} is one field too many")
        while self._next < len(self._lines):
            if self._lines[self._next].lstrip()[:1] not in (b"", b"#"):
                return False
            self._next += 1
        return True

    def record(self) -> None:
        if self._fields:
            self.at_end()
        while not self._fields:
            if self._next == len(self._lines):
                self.fail(_TRUNCATED)
            self._fields = self._lines[self._next].partition(b"#")[0].split()[::-1]
            self._next += 1
        self._line = self._next

    def tag(self) -> str:
        self.record()
        first = self._fields.pop()
        if len(first) > 1:
            self._fields.append(first[1:])
        return chr(first[0])

    def _field(self) -> bytes:
        if not self._fields:
            self.fail(_TRUNCATED if self.at_end() else "a field is missing")
        return self._fields.pop()

    def integer(self, short: bool = False) -> int:
        field = self._field()
        if not field.removeprefix(b"-").isdigit() or len(field) > _MAX_DIGITS:
            self.fail(f"a whole number is expected, but {_shown(field)} was found")
        return int(field)

    def number(self, real: bool) -> float:
        return self._real()  # Pyomo writes an integer suffix as it is given, so perhaps as 1.0

    def name(self) -> str:
        return self._field().decode(errors="replace")

    def _real(self) -> float:
        field = self._field()
        try:
            return float(field)
        except ValueError:
            self.fail(f"a number is expected, but {_shown(field)} was found")


class BinarySource(Source):
    """What follows the text header of a binary file. It has no lines, so places are bytes."""

    def __init__(self, path: str, content: bytes, offset: int, big_endian: bool) -> None:
        super().__init__(path)
        self._content = content
        self._start = self._offset = offset
        self._order = ">" if big_endian else "<"

    @property
    def place(self) -> str:
        return f"byte {self._start}"

    @property
    def remaining(self) -> int:
        return len(self._content) - self._offset

    def at_end(self) -> bool:
        return self.remaining == 0

    def record(self) -> None:
        self._start = self._offset

    def _take(self, size: int) -> bytes:
        if size > self.remaining:
            self.fail(_TRUNCATED)
        self._offset += size
        return self._content[self._offset - size : self._offset]

    def tag(self) -> str:
        self.record()
        return chr(self._take(1)[0])

    def integer(self, short: bool = False) -> int:
        code, size = ("h", 2) if short else ("i", 4)
        return struct.unpack(self._order + code, self._take(size))[0]

    def name(self) -> str:
        return self._take(self.count("letters")).decode(errors="replace")

    def _real(self) -> float:
        return struct.unpack(self._order + "d", self._take(8))[0]


def _shown(field: bytes) -> str:
    return repr(field[:30].decode(errors="replace"))
