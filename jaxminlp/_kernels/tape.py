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

from jaxminlp._expr.graph import ONE, Graph, Op, Term
from jaxminlp._kernels import levels
from jaxminlp._kernels.instructions import OPCODE, OPCODES, OPERATIONS, TARGET, A, Code
from jaxminlp._kernels.interpreter import as_one_kernel, interpret
from jaxminlp._model.arrays import Array

_TILE = 64  # lanes that a CPU runs together; more would push the registers out of its cache
_CHAIN = 3  # terms that an accelerator adds one after another; longer sums become trees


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

    @property
    def is_by_levels(self) -> bool:
        return bool(self.code.words.ndim > 2)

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
    by_levels: bool,
) -> Tape:
    """The tape that computes some nodes, with zeros for its data."""
    lines, constants, results = _instructions(graph, [*inputs, *data], outputs, by_levels)
    table = np.array(lines, float).reshape(-1, 7)
    words, first = table[:, :5].astype(np.int64), len(inputs) + len(data) + len(constants)
    # A value is a register that is preset, or -1 - i for the result of line i.
    words[:, TARGET] = -1 - np.arange(len(words))
    line = levels.scheduled(words) if by_levels else np.arange(len(words))
    order = np.argsort(line, kind="stable")
    words, numbers, line = words[order], table[order, 5:], line[order]
    register = np.append(np.arange(first), _allocated(words, line, results, first))
    words[:, TARGET:] = register[words[:, TARGET:]]
    registers = int(register.max()) + 1
    used, words[:, OPCODE] = np.unique(words[:, OPCODE], return_inverse=True)
    if by_levels:
        words, numbers = levels.side_by_side(Code(words, numbers), line, registers)
    with np.errstate(over="ignore"):
        code = Code(words.astype(np.uint32), numbers.astype(dtype))
        preset = np.zeros(len(data), dtype), np.array(constants, dtype)
    names = list(OPERATIONS)
    return Tape(code, *preset, register[results], registers, tuple(names[k] for k in used))


def _instructions(
    graph: Graph, given: Sequence[int], outputs: Sequence[int], by_levels: bool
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

    levels_of: dict[int, int] = {}  # the longest chain of lines that leads to each value

    def line(opcode: int, a: int, b: int, c: int, scale: float = 0, number: float = 0) -> int:
        lines.append((opcode, 0, a, b, c, scale, number))
        if by_levels:
            levels_of[-len(lines)] = 1 + max(levels_of.get(k, 0) for k in (a, b, c))
        return -len(lines)

    def level(term: Term) -> int:
        return max(levels_of.get(term[1], 0), levels_of.get(term[2], 0))

    def folded(op: Op, terms: Sequence[Term], start: float, number: float) -> int:
        is_neutral = start == 0 if op is Op.DOT else math.isnan(number)
        if is_neutral and terms[0][::2] == (1, one):
            (_, total, _), *terms = terms
        else:
            total = constant(start)
        for scale, a, b in terms:
            total = line(opcodes[op], a, b, total, scale, number)
        return total

    def as_tree(op: Op, terms: list[Term], nothing: float, number: float) -> list[Term]:
        """Few terms for the same result. The last to be known waits for one line only."""
        *terms, last = sorted(terms, key=level)
        if len(terms) < _CHAIN:
            return [*terms, last]
        parts = (terms[i : i + _CHAIN] for i in range(0, len(terms), _CHAIN))
        terms = [(1.0, folded(op, part, nothing, number), one) for part in parts]
        return as_tree(op, [*terms, last], nothing, number)

    for node in graph.below(outputs, value):
        op, number, args = graph.op[node], graph.number[node], graph.args[node]
        if op is Op.CONSTANT:
            value[node] = constant(number)
        elif op is Op.DOT or op is Op.MAX:
            terms = [(scale, value[a], value[b]) for scale, a, b in args]
            nothing, start = (0.0, number) if op is Op.DOT else (-math.inf, -math.inf)
            terms = as_tree(op, terms, nothing, number) if by_levels else terms
            value[node] = folded(op, terms, start, number)
        else:
            opcode = OPCODES["less_equal"] if op is Op.LESS and number else opcodes[op]
            value[node] = line(opcode, *[value[a] for a in (*args, ONE, ONE)[:3]])
    return lines, list(constants), [value[node] for node in outputs]


def _allocated(
    words: np.ndarray, line: np.ndarray, results: Sequence[int], first: int
) -> np.ndarray:
    """The register of each computed value, in the order of the values: the last line's first.

    A register is used again as soon as its value has been read for the last time.
    """
    count, values = len(words), words[:, TARGET]
    last_read = np.zeros(first + count, int)
    # A value that nothing reads keeps its register to the end of its line, which writes it.
    last_read[values] = np.searchsorted(line, line, side="right")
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


def _run_tile(tape: Tape, inputs: Array) -> Array:
    def run(code: Code, registers: Array) -> Array:
        span = np.uint32(0), np.uint32(len(code.words))
        return interpret(code, registers, *span, used=tape.operations)

    constants = jnp.broadcast_to(tape.constants[:, None], (len(tape.constants), inputs.shape[1]))
    preset = jnp.concatenate([inputs, constants])
    registers = jnp.pad(preset, [(0, tape.registers - len(preset)), (0, 0)])[..., None]
    if tape.is_by_levels:
        return levels.run_levels(tape.code, registers, tape.operations)[tape.outputs, :, 0]
    return as_one_kernel(run)(tape.code, registers)[tape.outputs, :, 0]


@custom_vmap
def _run(tape: Tape, inputs: Array) -> Array:
    count, lanes = inputs.shape
    if lanes <= _TILE or tape.is_by_levels:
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
