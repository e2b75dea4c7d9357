"""Link a model's routines into a program, and get an interpreter of the size that it needs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxminlp._kernels.bytecode import Block, Program
from jaxminlp._kernels.compile import Clock, Executables, Portable
from jaxminlp._kernels.instructions import LANES, OPCODE, OPCODES, TARGET, Code, element, line
from jaxminlp._kernels.interpreter import as_one_kernel, interpret
from jaxminlp._kernels.tape import Tape
from jaxminlp._model.arrays import Array

_LEAST_ROWS, _GROWTH = 2**13, 4  # of the memory; each size is compiled once, in half a second
_ROWS_PER_MAILBOX, _ROWS_PER_BLOCK, _LINES_PER_ROW = 32, 4, 32  # the other sizes follow from it
_INTERPRETERS: Executables = {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A routine that XLA compiles. Like a `Tape`, it maps (inputs, lanes) to (outputs, lanes)."""

    arguments: Any
    function: Callable[[Any, Array], Array] = dataclasses.field(metadata={"static": True})
    outputs: int = dataclasses.field(metadata={"static": True})

    def __call__(self, inputs: Array) -> Array:
        return self.function(self.arguments, inputs)


Routine = Tape | Function


class Image(NamedTuple):
    """A program's code, padded to the sizes of its interpreter."""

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
    functions: list[str]  # the routines that are no tapes
    run: Callable[..., Any]  # `_run`, compiled


def link(clock: Clock, program: Program, routines: dict[str, Routine]) -> Linked:
    """The memory holds the program's rows, the mailbox, the window, then each tape's registers."""
    called = {call.routine: call for call in program.calls}
    tapes = {name: tape for name in called if isinstance(tape := routines[name], Tape)}
    functions = [name for name in called if name not in tapes]
    window_rows = max((len(c.inputs) + len(c.outputs) for c in called.values()), default=0)
    sizes = [window_rows, *(tape.registers for tape in tapes.values())]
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

    code = Code(*(_padded(part, rows * _LINES_PER_ROW) for part in zip(*pieces, strict=True)))
    table = _padded([np.array(blocks, np.int32)], rows // _ROWS_PER_BLOCK)
    image = jax.device_put(Image(code, table, np.uint32(program.mailbox), np.uint32(window)))
    memory, mailbox = (jax.ShapeDtypeStruct((k, LANES), np.float64) for k in (rows, mailbox_rows))
    counts = [len(called[name].inputs) for name in functions]
    jitted = jax.jit(functools.partial(_run, counts), donate_argnums=2, keep_unused=True)
    args = (image, [routines[name] for name in functions], memory, mailbox, np.int32(0))
    if functions:
        run = clock.executable({}, "interpreter", jitted, *args)
    else:
        run = clock.executable(_INTERPRETERS, rows, Portable(jitted.lower, "interpreter"), *args)
    return Linked(program, image, rows, mailbox_rows, presets, functions, run)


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


def _run(
    counts: Sequence[int],
    image: Image,
    functions: list[Function],
    memory: Array,
    mailbox: Array,
    block: Array,
) -> tuple[Array, Array, Array]:
    """From ``block`` until the program has its outputs; ``counts`` are each function's inputs."""
    at_mailbox, at_window = (image.mailbox, np.uint32(0)), (image.window, np.uint32(0))

    def call(count: int, function: Function, memory: Array) -> Array:
        results = function(lax.dynamic_slice(memory, at_window, (count, LANES)))
        return jnp.pad(results, [(0, max(f.outputs for f in functions) - len(results)), (0, 0)])

    def call_and_resume(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        block, memory = carry
        calls = [functools.partial(call, *pair) for pair in zip(counts, functions, strict=True)]
        results = lax.switch(_block(image.blocks, block).function, calls, memory)
        return _run_blocks(
            image.code, image.blocks, block, lax.dynamic_update_slice(memory, results, at_window)
        )

    carry = _run_blocks(
        image.code, image.blocks, block, lax.dynamic_update_slice(memory, mailbox, at_mailbox)
    )
    if functions:
        carry = lax.while_loop(
            lambda c: _block(image.blocks, c[0]).function >= 0, call_and_resume, carry
        )
    block, memory = carry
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
