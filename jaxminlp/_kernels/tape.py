"""A graph as a tape: straight code that computes some of its nodes from others."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxminlp._expr.graph import ONE, Graph, Op
from jaxminlp._kernels.instructions import OPCODE, OPCODES, OPERATIONS, TARGET, A, Code
from jaxminlp._kernels.interpreter import as_one_kernel, interpret
from jaxminlp._model.arrays import Array

_TILE = 64  # lanes that a CPU runs together; more would push the registers out of its cache
_BATCH = 32  # like instructions that an accelerator runs together, to save launches


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tape:
    """A function from (inputs, lanes) to (outputs, lanes) values.

    Its first registers hold the inputs, then the data, then the constants.
    """

    code: Code
    data: Array  # (k,) the params of the model
    constants: Array
    outputs: Array  # the register of each result
    registers: int = dataclasses.field(metadata={"static": True})
    operations: tuple[str, ...] = dataclasses.field(metadata={"static": True})  # by opcode

    def __call__(self, inputs: Array) -> Array:
        data = jnp.broadcast_to(self.data[:, None], (len(self.data), inputs.shape[1]))
        return _run(dataclasses.replace(self, data=None), jnp.concatenate([inputs, data]))


def tape_of(
    graph: Graph,
    inputs: Sequence[int],
    data: Sequence[int],
    outputs: Sequence[int],
    dtype: np.dtype,
    *,
    in_batches: bool,
) -> Tape:
    """The tape that computes some nodes, with zeros for its data."""
    lines, constants, results = _instructions(graph, [*inputs, *data], outputs)
    table = np.array(lines, float).reshape(-1, 7)
    words, first = table[:, :5].astype(np.int64), len(inputs) + len(data) + len(constants)
    # A value is a register that is preset, or -1 - i for the result of line i.
    words[:, TARGET] = -1 - np.arange(len(words))
    levels = _levels(words) if in_batches else np.arange(len(words))
    order = np.lexsort((words[:, OPCODE], levels))
    words, numbers = words[order], table[order, 5:]
    register = np.append(np.arange(first), _allocated(words, results, first))
    words[:, TARGET:] = register[words[:, TARGET:]]
    registers = int(register.max()) + 2  # the last takes what the padding of a batch writes
    used, words[:, OPCODE] = np.unique(words[:, OPCODE], return_inverse=True)
    if in_batches:
        words, numbers = _batched(words, numbers, levels[order], registers - 1)
    with np.errstate(over="ignore"):
        code = Code(words.astype(np.uint32), numbers.astype(dtype))
        preset = np.zeros(len(data), dtype), np.array(constants, dtype)
    names = list(OPERATIONS)
    return Tape(code, *preset, register[results], registers, tuple(names[k] for k in used))


def _instructions(
    graph: Graph, given: Sequence[int], outputs: Sequence[int]
) -> tuple[list[tuple[float, ...]], list[float], list[int]]:
    """The lines, each of which makes a new value; the constants; and the value of each output."""
    value = {node: i for i, node in enumerate(given)}
    constants: dict[float, int] = {}

    def constant(number: float) -> int:
        return constants.setdefault(number, len(given) + len(constants))

    one = value[ONE] = constant(1.0)
    # With this line no tape is empty, and each one reads its numbers.
    lines: list[tuple[float, ...]] = [(OPCODES["dot"], 0, one, one, one, 0, 0)]
    opcodes = {op: OPCODES.get(op.name.lower(), -1) for op in Op}
    for node in graph.below(outputs, value):
        op, number, args = graph.op[node], graph.number[node], graph.args[node]
        if op is Op.CONSTANT:
            value[node] = constant(number)
        elif op is Op.DOT or op is Op.MAX:
            opcode, total = opcodes[op], constant(number if op is Op.DOT else -math.inf)
            for scale, a, b in args:
                lines.append((opcode, 0, value[a], value[b], total, scale, number))
                total = -len(lines)
            value[node] = total
        else:
            opcode = OPCODES["less_equal"] if op is Op.LESS and number else opcodes[op]
            lines.append((opcode, 0, *[value[a] for a in (*args, ONE, ONE)[:3]], 0, 0))
            value[node] = -len(lines)
    return lines, list(constants), [value[node] for node in outputs]


def _levels(words: np.ndarray) -> np.ndarray:
    """For each line, the length of the longest chain of lines that leads to it."""
    levels: list[int] = []
    for operands in words[:, A:].tolist():
        levels.append(max((levels[-1 - a] + 1 for a in operands if a < 0), default=0))
    return np.array(levels)


def _allocated(words: np.ndarray, results: Sequence[int], first: int) -> np.ndarray:
    """The register of each computed value, in the order of the values: the last line's first.

    A register is used again as soon as its value has been read for the last time.
    """
    count, values = len(words), words[:, TARGET]
    last_read = np.zeros(first + count, int)
    last_read[values] = np.arange(count)
    np.maximum.at(last_read, words[:, A:], np.arange(count)[:, None])
    last_read[list(results)] = count
    ends = last_read[values]
    by_end = np.argsort(ends, kind="stable")
    queue, queue_ends = by_end.tolist(), [*ends[by_end].tolist(), count]
    registers: list[int] = []
    free: list[int] = []
    top, position = first, 0
    for index in range(count):
        while queue_ends[position] <= index and queue[position] < index:
            free.append(registers[queue[position]])
            position += 1
        if not free:
            free.append(top)
            top += 1
        registers.append(free.pop())
    by_value = np.zeros(count, int)
    by_value[values] = registers
    return by_value


def _batched(
    words: np.ndarray, numbers: np.ndarray, levels: np.ndarray, spare: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lines of one level and opcode, side by side."""
    kinds = levels * len(OPCODES) + words[:, OPCODE]
    runs = np.split(np.arange(len(words)), np.flatnonzero(np.diff(kinds)) + 1)
    index = np.concatenate([np.pad(run, (0, -len(run) % _BATCH), "edge") for run in runs])
    words, numbers = words[index], numbers[index]
    words[np.diff(index, prepend=-1) == 0, TARGET] = spare
    return words.reshape(-1, _BATCH, 5), numbers.reshape(-1, _BATCH, 2)


def _run_tile(tape: Tape, inputs: Array) -> Array:
    def run(code: Code, registers: Array) -> Array:
        span = np.uint32(0), np.uint32(len(code.words))
        return interpret(code, registers, *span, used=tape.operations)

    constants = jnp.broadcast_to(tape.constants[:, None], (len(tape.constants), inputs.shape[1]))
    preset = jnp.concatenate([inputs, constants])
    registers = jnp.pad(preset, [(0, tape.registers - len(preset)), (0, 0)])[..., None]
    is_batched = tape.code.words.ndim > 2
    return (run if is_batched else as_one_kernel(run))(tape.code, registers)[tape.outputs, :, 0]


@custom_vmap
def _run(tape: Tape, inputs: Array) -> Array:
    count, lanes = inputs.shape
    if lanes <= _TILE or tape.code.words.ndim > 2:
        return _run_tile(tape, inputs)
    tiles = jnp.pad(inputs, [(0, 0), (0, -lanes % _TILE)]).reshape(count, -1, _TILE)
    results = jax.lax.map(functools.partial(_run_tile, tape), tiles.transpose(1, 0, 2))
    return results.transpose(1, 0, 2).reshape(len(tape.outputs), -1)[:, :lanes]


@_run.def_vmap
def _more_lanes(size: int, batched: Any, tape: Tape, inputs: Array) -> tuple[Array, bool]:
    """Under ``vmap`` the scenarios become further lanes of one run of the tape."""
    tape = jax.tree.map(lambda leaf, has_axis: leaf[0] if has_axis else leaf, tape, batched[0])
    if not batched[1]:
        return _run(tape, inputs), False
    _, count, lanes = inputs.shape
    results = _run(tape, inputs.transpose(1, 0, 2).reshape(count, size * lanes))
    return results.reshape(-1, size, lanes).transpose(1, 0, 2), True
