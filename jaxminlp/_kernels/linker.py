"""Link a model's routines into a program, and run the result."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxminlp._kernels.bytecode import Block, Program
from jaxminlp._kernels.instructions import LANES, OPCODE, OPCODES, TARGET, Code, element, line
from jaxminlp._kernels.interpreter import as_one_kernel, interpret
from jaxminlp._kernels.tape import Tape
from jaxminlp._model.arrays import Array
from jaxminlp._model.precision import precision

_LEAST_ROWS, _GROWTH = 2**13, 4  # of the memory; each size is compiled once, in half a second
_ROWS_PER_MAILBOX, _ROWS_PER_BLOCK, _LINES_PER_ROW = 32, 4, 32  # the other sizes follow from it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A routine that XLA compiles. Like a `Tape`, it maps (inputs, lanes) to (outputs, lanes)."""

    arguments: Any
    function: Callable[[Any, Array], Array] = dataclasses.field(metadata={"static": True})
    outputs: int = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})

    def __call__(self, inputs: Array) -> Array:
        own = inputs.astype(self.dtype)
        with precision(self.dtype == np.float64):
            results = self.function(self.arguments, own)
        return results.astype(inputs.dtype)


Routine = Tape | Function


class Image(NamedTuple):
    """What the interpreter needs of a linked program."""

    code: Code
    blocks: Array
    mailbox: Array  # the first row of the inputs and outputs
    window: Array  # the first row of what a `Function` reads, and then writes


class Linked(NamedTuple):
    program: Program
    image: Image
    rows: int
    mailbox_rows: int
    presets: dict[str, int]  # the first row of each tape's data and constants
    functions: dict[str, int]  # the routines that are no tapes, each with its count of inputs


def link(program: Program, routines: dict[str, Routine], *, padded: bool) -> Linked:
    """The memory holds the program's rows, the mailbox, the window, then each tape's registers.

    A program that is ``padded`` has one of a few sizes, and so shares its compiled interpreter.
    """
    called = {call.routine: call for call in program.calls}
    tapes = {name: tape for name in called if isinstance(tape := routines[name], Tape)}
    functions = [name for name in called if name not in tapes]
    window_rows = max((len(c.inputs) + len(c.outputs) for c in called.values()), default=0)
    sizes = [window_rows, *(tape.registers for tape in tapes.values())]
    mailbox_rows = sum(place.rows for place in program.inputs + program.outputs)
    rows = program.mailbox + mailbox_rows + sum(sizes)
    if padded:
        rows = _capacity(program, tapes, sum(sizes))
        mailbox_rows = rows // _ROWS_PER_MAILBOX
    window, *starts, _ = np.cumsum([program.mailbox + mailbox_rows, *sizes]).tolist()
    presets = dict(zip(tapes, starts, strict=True))

    pieces, blocks = [program.code], [Block(*block) for block in program.blocks.tolist()]
    lines = len(program.code.words)
    for name, first, inputs, outputs in program.calls:
        if name in tapes:
            registers = np.append(inputs, presets[name] + np.arange(tapes[name].registers))
            before, results = _moved(tapes[name], registers), registers[tapes[name].outputs]
        else:
            before = _copies(window + np.arange(len(inputs)), inputs)
            results = window + np.arange(len(outputs))
            blocks[first] = blocks[first]._replace(if_false=~(first + 1))
            blocks[first + 1] = blocks[first + 1]._replace(function=functions.index(name))
        for index, piece in enumerate([before, _copies(outputs, results)], first):
            pieces.append(piece)
            blocks[index] = blocks[index]._replace(start=lines, stop=lines + len(piece.words))
            lines += len(piece.words)

    lines, jumps = (
        (rows * _LINES_PER_ROW, rows // _ROWS_PER_BLOCK) if padded else (lines, len(blocks))
    )
    code = Code(*(_padded(part, lines) for part in zip(*pieces, strict=True)))
    table = _padded([np.array(blocks, np.int32)], jumps)
    image = Image(code, table, np.uint32(program.mailbox), np.uint32(window))
    counts = {name: len(called[name].inputs) for name in functions}
    return Linked(program, image, rows, mailbox_rows, presets, counts)


def _capacity(program: Program, tapes: dict[str, Tape], more_rows: int) -> int:
    lines = len(program.code.words)
    for name, _, inputs, outputs in program.calls:
        lines += len(tapes[name].code.words if name in tapes else inputs) + len(outputs)
    needed = max(
        (program.mailbox + more_rows) / (1 - 1 / _ROWS_PER_MAILBOX),
        sum(place.rows for place in program.inputs + program.outputs) * _ROWS_PER_MAILBOX,
        len(program.blocks) * _ROWS_PER_BLOCK,
        lines / _LINES_PER_ROW,
    )
    rows = _LEAST_ROWS
    while rows < needed:
        rows *= _GROWTH
    return rows


def _moved(tape: Tape, registers: np.ndarray) -> Code:
    """A tape's code on other rows, and with the opcodes of the whole instruction set."""
    words = np.empty_like(tape.code.words)
    words[:, TARGET:] = registers[tape.code.words[:, TARGET:]]
    words[:, OPCODE] = np.array([OPCODES[n] for n in tape.operations])[tape.code.words[:, OPCODE]]
    return Code(words, tape.code.numbers)


def _copies(targets: np.ndarray, sources: np.ndarray) -> Code:
    words = np.stack(np.broadcast_arrays(OPCODES["copy"], targets, sources, 0, 0), axis=1)
    return Code(words.astype(np.uint32), np.zeros((len(words), 2)))


def _padded(pieces: Sequence[np.ndarray], lines: int) -> np.ndarray:
    """Aligned so that JAX need not copy it: the padding is never touched, and takes no memory."""
    width, dtype, alignment = pieces[0].shape[1], pieces[0].dtype, 64
    raw = np.zeros(lines * width * dtype.itemsize + alignment, np.uint8)
    table = raw[-raw.ctypes.data % alignment :][: len(raw) - alignment].view(dtype)
    np.concatenate(pieces, out=table.reshape(lines, width)[: sum(map(len, pieces))])
    return table.reshape(lines, width)


def run(
    counts: Sequence[int],
    image: Image,
    functions: list[Function],
    memory: Array,
    mailbox: Array,
    block: Array,
) -> tuple[Array, Array, Array]:
    """From ``block`` until the program has its outputs; ``counts`` are each function's inputs."""
    at_mailbox, at_window = (
        (row, *np.zeros(2, np.uint32)) for row in (image.mailbox, image.window)
    )
    outputs = max((function.outputs for function in functions), default=0)

    def call(count: int, function: Function, memory: Array) -> Array:
        results = function(lax.dynamic_slice(memory, at_window, (count, LANES, 1))[..., 0])
        return jnp.pad(results, [(0, outputs - len(results)), (0, 0)])

    def call_and_resume(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        wanted, block, memory = carry
        calls = [functools.partial(call, *pair) for pair in zip(counts, functions, strict=True)]
        results = lax.switch(wanted, [*calls, lambda _: jnp.zeros((outputs, LANES))], memory)
        memory = lax.dynamic_update_slice(memory, results[..., None], at_window)
        block, memory = _run_blocks(image.code, image.blocks, block, memory)
        return _block(image.blocks, block).function, block, memory

    memory = lax.dynamic_update_slice(memory, mailbox, at_mailbox)
    if functions:
        first = (np.int32(len(functions)), block, memory)  # the first pass calls nothing
        _, block, memory = lax.while_loop(lambda carry: carry[0] >= 0, call_and_resume, first)
    else:
        block, memory = _run_blocks(image.code, image.blocks, block, memory)
    return memory, lax.dynamic_slice(memory, at_mailbox, mailbox.shape), block


def _block(blocks: Array, index: Array) -> Block:
    return Block(*line(blocks, index.astype(np.uint32)))


@as_one_kernel
def _run_blocks(code: Code, blocks: Array, index: Array, memory: Array) -> tuple[Array, Array]:
    def run_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        block, memory = _block(blocks, carry[0]), carry[1]
        start, stop, condition, shift = (
            field.astype(np.uint32)
            for field in (block.start, block.stop, block.condition, block.shift)
        )
        shift = element(memory, shift).astype(np.uint32)
        memory = interpret(code, memory, start, stop, shift=shift)
        return jnp.where(element(memory, condition) != 0, block.if_true, block.if_false), memory

    index, memory = lax.while_loop(lambda carry: carry[0] >= 0, run_block, (index, memory))
    return ~index, memory
