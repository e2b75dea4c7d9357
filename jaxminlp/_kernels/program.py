"""A jitted function as a program for the interpreter: code, jumps, and a place for each array."""

import bisect
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxminlp._kernels.builder import Buffer, Builder, Loop, Step
from jaxminlp._kernels.bytecode import Block, Call, Place, Program
from jaxminlp._kernels.instructions import LANES, OPCODE, OPCODES, TARGET, A, Code
from jaxminlp._kernels.translate import Translator


def program_of(function: Callable[..., Any], model: Any, state: Any, inputs: Any) -> Program:
    """Translate ``function(model, state, inputs) -> (state, outputs)`` for arrays of these shapes.

    What depends on the model alone is computed in the first call, and the state stays in memory.
    """
    closed, (_, outputs) = jax.make_jaxpr(function, return_shape=True)(model, state, inputs)
    builder, calls = Builder(), Loop()
    shapes = [jax.tree.leaves(tree) for tree in (model, state, inputs, outputs)]
    given = [[builder.new(leaf.shape) for leaf in leaves] for leaves in shapes[:3]]
    of_model, of_state, of_inputs = ([buffer for buffer, _ in part] for part in given)
    with builder.scope(calls.body, of_state + of_inputs):
        results = Translator(builder).read(closed, [value for part in given for _, value in part])
        of_outputs = [builder.copy(value)[0] for value in results[len(of_state) :]]
        builder.carry_over(calls, of_state, results[: len(of_state)])
    builder.append(calls)

    steps = _pruned(builder.scopes[0], set(of_outputs))
    storage = _Storage(builder, steps, of_model + of_state, of_inputs, of_outputs)
    places = [
        [Place(storage.row_of(b), b.size, s.shape, s.dtype) for b, s in zip(*pair, strict=True)]
        for pair in zip((of_model, of_state, of_inputs, of_outputs), shapes, strict=True)
    ]
    assembler = _Assembler(storage)
    assembler.add(steps)
    constants = np.frombuffer(b"".join(builder.constants)).reshape(-1, LANES)
    parts: list[Any] = [*assembler.finished(), constants, storage.mailbox, *places]
    return Program._make([*parts, jax.tree.structure(outputs)])


def _pruned(steps: Sequence[Step | Loop], live: set[Buffer]) -> list[Step | Loop]:
    """Without the steps whose results nothing reads."""
    kept: list[Step | Loop] = []
    for step in reversed(steps):
        if isinstance(step, Loop):
            live.update(*step.carried, step.condition.buffers if step.condition else ())
            step.body, step.test = _pruned(step.body, live), _pruned(step.test, live)
        elif step.buffer in live:
            live.update(*(rows.buffers for rows in step.reads))
        else:
            continue
        kept.append(step)
    return kept[::-1]


class _Life(NamedTuple):
    born: float
    last_read: float


class _Storage:
    """Rows for each buffer, by linear scan (Poletto and Sarkar, 1999) after coalescing copies.

    The memory starts with the constants, and ends with the inputs and then the outputs.
    """

    def __init__(
        self,
        builder: Builder,
        steps: Sequence[Step | Loop],
        given: list[Buffer],
        inputs: list[Buffer],
        outputs: list[Buffer],
    ) -> None:
        self._lives = dict.fromkeys(given, _Life(0, 0))
        self._shared = {buffer: [buffer] for buffer in builder.buffers}
        self._fixed = {builder.buffers[0], *inputs, *outputs}
        self._time = 0
        for target, source in sorted(self._copies(steps), key=lambda pair: -pair[0].size):
            if self._fixed.isdisjoint((target, source)) and not self._overlap(target, source):
                self._share(target, source)
        self.rows, self._starts = len(builder.constants), {builder.buffers[0]: 0}
        self._allocate()
        self.mailbox = self.rows
        for buffer in inputs + outputs:
            self._starts[buffer], self.rows = self.rows, self.rows + buffer.size
        self._firsts = np.array([buffer.first for buffer in builder.buffers])
        self._shifts = np.array([self._starts.get(b, 0) for b in builder.buffers]) - self._firsts

    def row_of(self, buffer: Buffer) -> int:
        """Counted from the mailbox for an input or output."""
        return self._starts[buffer] - self.mailbox * (buffer in self._fixed)

    def placed(self, rows: np.ndarray) -> np.ndarray:
        return rows + self._shifts[np.searchsorted(self._firsts, rows, side="right") - 1]

    def _copies(self, steps: Sequence[Step | Loop]) -> Iterator[tuple[Buffer, Buffer]]:
        """Note when each buffer lives, and give the pairs of which one is a copy of the other."""
        for step in steps:
            self._time += 1
            if isinstance(step, Loop):
                yield from self._copies_in(step)
                continue
            self._lives.setdefault(step.buffer, _Life(self._time, self._time))
            self._read(step.buffer, self._time)
            for rows in step.reads:
                for source in rows.buffers:
                    # A step may overwrite what it reads row for row.
                    is_in_step = _is_row_for_row(step, rows.numbers, source)
                    self._read(source, self._time + 0.5 * (not is_in_step))
                    if is_in_step and step.operation == "copy":
                        yield step.buffer, source

    def _copies_in(self, loop: Loop) -> Iterator[tuple[Buffer, Buffer]]:
        began, carried = self._time, dict(loop.carried)
        yield from self._copies(loop.test)
        for buffer in [*carried, *(loop.condition.buffers if loop.condition else ())]:
            self._read(buffer, self._time + 0.5)
        yield from self._copies(loop.body)
        self._time += 1
        for buffer, life in self._lives.items():
            if life.born < began < life.last_read and buffer not in carried:
                self._read(buffer, self._time)
        for old, new in loop.carried:
            self._read(new, self._time)
            self._share(old, new)

    def _read(self, buffer: Buffer, time: float) -> None:
        born, last_read = self._lives.get(buffer, _Life(0, 0))
        self._lives[buffer] = _Life(born, max(last_read, time))

    def _overlap(self, a: Buffer, b: Buffer) -> bool:
        ours, theirs = ([self._lives[buffer] for buffer in self._shared[c]] for c in (a, b))
        return any(x.born < y.last_read and y.born < x.last_read for x in ours for y in theirs)

    def _share(self, a: Buffer, b: Buffer) -> None:
        if self._shared[a] is not self._shared[b]:
            together = self._shared[a] + self._shared[b]
            self._shared.update(dict.fromkeys(together, together))

    def _allocate(self) -> None:
        groups = {id(self._shared[b]): self._shared[b] for b in self._lives if b not in self._fixed}
        spans = [
            (min(self._lives[b].born for b in g), max(self._lives[b].last_read for b in g), g)
            for g in groups.values()
        ]
        free: dict[int, list[int]] = defaultdict(list)
        in_use: list[tuple[float, int, int]] = []  # until when, the size and the first row
        for born, last_read, group in sorted(spans, key=lambda span: span[0]):
            while born and in_use and in_use[0][0] <= born:
                _, size, start = in_use.pop(0)
                free[size].append(start)
            size = group[0].size
            if not free[size]:
                free[size].append(self.rows)
                self.rows += size
            self._starts.update(dict.fromkeys(group, start := free[size].pop()))
            bisect.insort(in_use, (last_read, size, start))


def _is_row_for_row(step: Step, rows: np.ndarray, source: Buffer) -> bool:
    is_plain = (
        step.routine is None and step.guard is None and step.operation not in ("gather", "repeat")
    )
    is_alike = is_plain and rows.size == step.target.size == step.buffer.size == source.size
    return is_alike and bool(np.all(rows - source.first == step.target - step.buffer.first))


class _Assembler:
    """Steps as lines of code, and loops as jumps between blocks of lines."""

    def __init__(self, storage: _Storage) -> None:
        self._storage = storage
        self._words: list[np.ndarray] = []
        self._numbers: list[np.ndarray] = []
        self._blocks: list[Block] = []
        self._calls: list[Call] = []
        self._start = self._stop = 0

    def add(self, steps: Sequence[Step | Loop]) -> None:
        for step in steps:
            if isinstance(step, Loop):
                self._add_loop(step)
            elif step.routine is not None:
                self._end_block()
                inputs, outputs = map(self._storage.placed, (step.operands[0].numbers, step.target))
                for rows in zip(inputs.T, outputs.T, strict=True):
                    self._calls.append(Call(step.routine, self._end_block(), *rows))
                    self._end_block()
            elif step.guard is not None and step.shift is not None:
                skip = len(self._blocks) + 2
                self._end_block(condition=self._address(step.guard.numbers), if_false=skip)
                self._add_lines(step)
                self._end_block(shift=self._address(step.shift.numbers))
            else:
                self._add_lines(step)

    def _add_loop(self, loop: Loop) -> None:
        head = self._end_block() + 1
        if loop.condition is None:
            self.add(loop.body)
            self._end_block(if_true=~head, if_false=~head)
            return
        self.add(loop.test)
        test = self._end_block(condition=self._address(loop.condition.numbers))
        self.add(loop.body)
        last = self._end_block(if_true=head, if_false=head)
        self._blocks[test] = self._blocks[test]._replace(if_false=last + 1)

    def _add_lines(self, step: Step) -> None:
        words = np.zeros((len(step.target), 5), np.int64)
        words[:, TARGET] = step.target
        for column, rows in enumerate(step.operands, A):
            words[:, column] = rows.numbers
        words = self._storage.placed(words)
        if step.operation == "copy" and np.array_equal(words[:, TARGET], words[:, A]):
            return
        words[:, OPCODE] = OPCODES[step.operation]
        numbers = np.empty((len(words), 2))
        numbers[:, 0], numbers[:, 1] = step.scale, step.number
        self._words.append(words.astype(np.uint32))
        self._numbers.append(numbers)
        self._stop += len(words)

    def _address(self, address: np.ndarray) -> int:
        return int(self._storage.placed(address // LANES) * LANES + address % LANES)

    def _end_block(self, **jumps: int) -> int:
        following = len(self._blocks) + 1
        block = Block(self._start, self._stop, if_true=following, if_false=following)
        self._blocks.append(block._replace(**jumps))
        self._start = self._stop
        return following - 1

    def finished(self) -> tuple[Code, np.ndarray, list[Call]]:
        code = Code(np.concatenate(self._words), np.concatenate(self._numbers))
        return code, np.array(self._blocks, np.int32), self._calls
