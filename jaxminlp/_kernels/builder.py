"""Build a program from operations on whole arrays.

An array is a NumPy array of *addresses*, one for each element, in a memory of rows of `LANES`
numbers. So slicing, stacking and broadcasting cost nothing until an operation needs whole rows.
Each operation goes to the outermost loop that has its operands, and is not repeated.
"""

import bisect
import contextlib
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxminlp._kernels.instructions import LANES

Addresses = np.ndarray
_LANE = np.arange(LANES)
_MOST_CONSTANTS = 2**22  # rows; the first buffer holds them, and grows as they come


@dataclass(eq=False)
class Buffer:
    """Rows that are stored side by side, and written by one step."""

    first: int
    size: int
    depth: int  # of the loop in which it changes
    is_uniform: bool  # each row holds one number, in every lane


class Rows(NamedTuple):
    numbers: np.ndarray
    buffers: frozenset[Buffer]


@dataclass(eq=False)
class Step:
    """One instruction for each row of ``target``, or with ``routine`` a call that fills them."""

    operation: str
    buffer: Buffer
    target: np.ndarray
    operands: Sequence[Rows]
    scale: Any = 1.0
    number: Any = 0.0
    routine: str | None = None
    guard: Rows | None = None  # it runs only if this address holds a true value
    shift: Rows | None = None  # the address of a number of rows to add to the target

    @property
    def reads(self) -> list[Rows]:
        return [*self.operands, *(rows for rows in (self.guard, self.shift) if rows)]


@dataclass(eq=False)
class Loop:
    """Runs ``test``, then ``body`` and ``test`` again while ``condition`` holds."""

    test: list["Step | Loop"] = field(default_factory=list)
    body: list["Step | Loop"] = field(default_factory=list)
    condition: Rows | None = None  # without one, it returns to the host after each pass
    carried: list[tuple[Buffer, Buffer]] = field(default_factory=list)  # before and after a pass


class Builder:
    def __init__(self) -> None:
        self.buffers = [Buffer(0, _MOST_CONSTANTS, 0, False)]
        self.constants: dict[bytes, int] = {}  # the row that holds each
        self.scopes: list[list[Step | Loop]] = [[]]
        self._firsts = [0]
        self._uniform_constants: set[int] = set()
        self._known: list[dict[Hashable, Buffer]] = [{}]
        # By the id of an array, which is kept so that the id stays its own.
        self._rows: dict[int, tuple[Addresses, Rows]] = {}
        self._whole: dict[int, Buffer] = {}
        self._numbers: dict[bytes, Addresses] = {}

    def constant(self, value: Any) -> Addresses:
        array = np.asarray(value, float)
        if array.ndim == 0 and array.tobytes() in self._numbers:
            return self._numbers[array.tobytes()]
        compact = _compact(array)
        rows = self._constant_rows(_in_rows(compact, 0.0).reshape(-1, LANES))
        addresses = _spread(rows.numbers.reshape(*compact.shape[:-1], -1), compact, array.shape)
        return self._numbers.setdefault(array.tobytes(), addresses) if not array.ndim else addresses

    def new(self, shape: tuple[int, ...]) -> tuple[Buffer, Addresses]:
        """A buffer for a whole array, which the caller must fill."""
        *leading, length = shape or (1,)
        buffer = self._buffer(math.prod(leading) * -(-length // LANES), length == 1)
        return buffer, self._view(buffer, (*leading, length), shape)

    def apply(self, operation: str, *operands: Addresses, scale: float = 1.0) -> Addresses:
        """An operation on each element."""
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        compact = np.broadcast_shapes(*(_compact(operand).shape for operand in operands))
        rows = [self.rows(operand) for operand in operands]
        grid = (*compact[:-1], -(-compact[-1] // LANES))
        flat = [Rows(np.broadcast_to(r.numbers, grid).ravel(), r.buffers) for r in rows]
        buffer = self.emit(operation, flat, compact[-1] == 1, scale=scale)
        return self._view(buffer, compact, shape)

    def emit(
        self, operation: str, operands: Sequence[Rows], is_uniform: bool, **more: Any
    ) -> Buffer:
        """The buffer of an operation on flat lists of rows."""
        immediates = (np.asarray(value).tobytes() for value in more.values())
        key = (operation, is_uniform, *(rows.numbers.tobytes() for rows in operands), *immediates)
        depth = max(buffer.depth for rows in operands for buffer in rows.buffers)
        if key not in self._known[depth]:
            buffer = self._known[depth][key] = self._buffer(len(operands[0].numbers), is_uniform)
            buffer.depth = depth
            target = _all_rows(buffer).numbers
            self.scopes[depth].append(Step(operation, buffer, target, operands, **more))
        return self._known[depth][key]

    def copy(self, value: Addresses) -> tuple[Buffer, Addresses]:
        """A copy that is made here and now, and may be changed."""
        rows = self.rows(value)
        buffer, copied = self.new(value.shape)
        numbers = np.broadcast_to(rows.numbers, self.rows(copied).numbers.shape).ravel()
        self.append(Step("copy", buffer, _all_rows(buffer).numbers, [Rows(numbers, rows.buffers)]))
        return buffer, copied

    def append(self, step: Step | Loop) -> None:
        self.scopes[-1].append(step)

    def accumulate(self, operation: str, values: Addresses) -> Addresses:
        """An operation of two operands, repeated along the first of two or more axes."""
        if len(values) == 1:
            return values[0]
        rows, compact = self.rows(values), _compact(values[0])
        numbers = np.broadcast_to(rows.numbers, (len(values), *rows.numbers.shape[1:]))
        compact = np.broadcast_to(compact, _compact(values).shape[1:])
        buffer = self._buffer(numbers[0].size, compact.shape[-1] == 1)
        buffer.depth = max(source.depth for source in rows.buffers)
        target = np.tile(_all_rows(buffer).numbers, len(values) - 1)
        total = Rows(np.append(numbers[0], target[: -buffer.size]), rows.buffers)
        term, one = Rows(numbers[1:].ravel(), rows.buffers), self.rows(self.constant(1.0))
        operands = [term, one, total] if operation == "dot" else [term, total]
        self.scopes[buffer.depth].append(Step(operation, buffer, target, operands))
        return self._view(buffer, compact.shape, values.shape[1:])

    def across_lanes(self, operation: str, values: Addresses) -> Addresses:
        """One number for each row of an array whose last axis is `LANES` long."""
        rows = self.rows(values)
        buffer = self.emit(operation, [Rows(rows.numbers.ravel(), rows.buffers)], True)
        return self._view(buffer, (*rows.numbers.shape[:-1], 1), (*values.shape[:-1], 1))[..., 0]

    def stored(self, value: Addresses) -> Addresses:
        """The array within one buffer, where its addresses are linear in its indices."""
        return value if id(value) in self._whole else self.apply("copy", value)

    def gather(self, base: Addresses, offsets: Addresses) -> Addresses:
        """The elements at ``base``, which lie in one buffer, moved on by computed offsets."""
        shape = np.broadcast_shapes(base.shape, offsets.shape)
        base = np.atleast_1d(np.broadcast_to(base, shape))
        along = base[(0,) * (base.ndim - 1)] - base.flat[0]
        if along.any():
            offsets = self.apply("dot", offsets, self.constant(1.0), self.constant(along))
        index, length = self.rows(offsets), _compact(offsets).shape[-1]
        grid = (*base.shape[:-1], -(-length // LANES))
        starts = np.broadcast_to(base[..., :1], grid).ravel()
        index = Rows(np.broadcast_to(index.numbers, grid).ravel(), index.buffers)
        operands = [index, self._rows_at(starts // LANES)]
        buffer = self.emit("gather", operands, length == 1, number=starts % LANES)
        return self._view(buffer, (*grid[:-1], length), shape)

    @contextlib.contextmanager
    def scope(self, steps: list[Step | Loop], carried: Sequence[Buffer]) -> Iterator[None]:
        """Put what depends on the buffers that a loop carries into a list of its own."""
        for buffer in carried:
            buffer.depth = len(self.scopes)
        self.scopes.append(steps)
        self._known.append({})
        yield
        self.scopes.pop()
        self._known.pop()

    def carry_over(
        self, loop: Loop, before: Sequence[Buffer], changed: Sequence[Addresses]
    ) -> list[Addresses]:
        """End a pass of the open loop; give the values that it carries as they are after it."""
        # In two moves, since one value may take the place of another that is still to be read.
        drafts = [self.copy(value)[1] for value in changed]
        results = []
        for old, (new, result) in zip(before, map(self.copy, drafts), strict=True):
            new.depth -= 1
            loop.carried.append((old, new))
            results.append(result)
        return results

    def gather_operands(self, value: Addresses) -> tuple[list[Rows], np.ndarray]:
        """What a gather needs to make rows of a vector that lies in one buffer."""
        lanes = _in_rows(value, -1).reshape(-1, LANES)
        return self._gather_operands(lanes, lanes >= 0)

    def _gather_operands(
        self, lanes: Addresses, taken: np.ndarray
    ) -> tuple[list[Rows], np.ndarray]:
        starts = lanes[np.arange(len(lanes)), np.argmax(taken, axis=1)]
        index = self._constant_rows(np.where(taken, lanes - starts[:, None], 0.0))
        return [index, self._rows_at(starts // LANES)], starts % LANES

    def address(self, value: Addresses) -> Rows:
        """Where a scalar is, for a jump or a shift to read."""
        return Rows(value, self._rows_at(np.atleast_1d(value) // LANES).buffers)

    def rows(self, value: Addresses) -> Rows:
        """An array as rows of lanes, gathered where it does not lie so. Repeated axes are cut."""
        if id(value) not in self._rows:
            self._rows[id(value)] = value, self._aligned(_compact(value))
        return self._rows[id(value)][1]

    def _aligned(self, compact: Addresses) -> Rows:
        lanes = _in_rows(compact, -1)
        grid, lanes = lanes.shape[:-1], lanes.reshape(-1, LANES)
        numbers, steps = lanes[:, 0] // LANES, lanes - lanes[:, :1]
        is_ready = (lanes[:, 0] % LANES == 0) & np.all((steps == _LANE) | (lanes < 0), axis=1)
        if not is_ready.all():
            is_ready |= np.all((steps == 0) | (lanes < 0), axis=1) & self._are_uniform(numbers)
        if not is_ready.all():
            numbers[~is_ready] = self._gathered(lanes[~is_ready])
        return Rows(numbers.reshape(grid), self._rows_at(numbers).buffers)

    def _gathered(self, lanes: Addresses) -> np.ndarray:
        """New rows for (k, LANES) addresses, with a gather for each buffer that a row draws on."""
        owners = np.searchsorted(self._firsts, lanes // LANES, side="right")
        missing, result = lanes >= 0, None
        while missing.any():
            leads = np.take_along_axis(owners, np.argmax(missing, axis=1)[:, None], axis=1)
            taken = missing & (owners == leads)
            operands, starts = self._gather_operands(lanes, taken)
            is_one = np.all(~taken | (lanes == np.max(lanes * taken, axis=1, keepdims=True)))
            gather = "repeat" if is_one else "gather"
            found = _all_rows(self.emit(gather, operands, False, number=starts))
            if result is not None:
                operands = [self._constant_rows(taken.astype(float)), found, result]
                found = _all_rows(self.emit("select", operands, False))
            result, missing = found, missing & ~taken
        assert result is not None
        return result.numbers

    def _are_uniform(self, numbers: np.ndarray) -> np.ndarray:
        return np.array(
            [n in self._uniform_constants or self._owner(n).is_uniform for n in numbers.tolist()]
        )

    def _owner(self, row: int) -> Buffer:
        return self.buffers[bisect.bisect(self._firsts, row) - 1]

    def _rows_at(self, numbers: np.ndarray) -> Rows:
        owner = self._owner(int(numbers.min()))
        if numbers.max() < owner.first + owner.size:
            return Rows(numbers, frozenset([owner]))
        return Rows(numbers, frozenset(map(self._owner, numbers.tolist())))

    def _constant_rows(self, rows: np.ndarray) -> Rows:
        known = self.constants
        numbers = np.array([known.setdefault(row.tobytes(), len(known)) for row in rows])
        bits = rows.view(np.int64)
        self._uniform_constants.update(numbers[np.all(bits == bits[:, :1], axis=1)].tolist())
        return Rows(numbers, frozenset(self.buffers[:1]))

    def _buffer(self, size: int, is_uniform: bool) -> Buffer:
        last = self.buffers[-1]
        self.buffers.append(Buffer(last.first + last.size, size, len(self.scopes) - 1, is_uniform))
        self._firsts.append(self.buffers[-1].first)
        return self.buffers[-1]

    def _view(self, buffer: Buffer, compact: tuple[int, ...], shape: tuple[int, ...]) -> Addresses:
        numbers = _all_rows(buffer).numbers.reshape(*compact[:-1], -1)
        value = _spread(numbers, np.broadcast_to(0, compact), shape)
        self._rows[id(value)] = value, Rows(numbers, frozenset([buffer]))
        self._whole[id(value)] = buffer
        return value


def _all_rows(buffer: Buffer) -> Rows:
    return Rows(np.arange(buffer.first, buffer.first + buffer.size), frozenset([buffer]))


def _compact(array: np.ndarray) -> np.ndarray:
    """An array with at least one axis, and with those that repeat one value cut to length 1."""
    if array.ndim == 0:
        return array.reshape(1)
    if 0 not in array.strides:
        return array
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def _in_rows(compact: np.ndarray, filler: float) -> np.ndarray:
    """(..., length) as (..., rows, LANES). A single value fills its row."""
    *leading, length = compact.shape
    if length == 1:
        return np.repeat(compact[..., None], LANES, axis=-1)
    if length % LANES:
        padding = np.full((*leading, -length % LANES), filler, compact.dtype)
        compact = np.concatenate([compact, padding], axis=-1)
    return compact.reshape(*leading, -1, LANES)


def _spread(numbers: np.ndarray, like: np.ndarray, shape: tuple[int, ...]) -> Addresses:
    """The addresses of an array that lies in these rows."""
    length = like.shape[-1]
    addresses = numbers * LANES
    if length > 1:
        addresses = (addresses[..., None] + _LANE).reshape(*like.shape[:-1], -1)[..., :length]
    if not shape:
        return addresses.reshape(())
    return addresses if addresses.shape == shape else np.broadcast_to(addresses, shape)
