"""A tape as an accelerator runs it: many instructions at once, of any kind, and never a jump.

Time there goes by kernel launches, of which each line takes two, whatever its width.
"""

import heapq
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxminlp._kernels.instructions import OPCODE, OPERATIONS, TARGET, A, Code, Operands
from jaxminlp._model.arrays import Array

_SLACK = 1.25  # lines this much wider than the mean leave room to keep up with the longest chain
# Lines for each launch of the loop's counter. None is left outside the loop, where XLA would
# compile it apart and fuse it worse.
_UNROLLED = 4


def scheduled(words: np.ndarray) -> np.ndarray:
    """The line of each instruction, by list scheduling with the longest chain first (Hu, 1961).

    An operand below zero, ``-1 - i``, is the result of instruction i, which comes earlier.
    """
    sources = [{-1 - a for a in operands if a < 0} for operands in words[:, A:].tolist()]
    readers: list[list[int]] = [[] for _ in sources]
    chain = [1] * len(sources)
    for i in reversed(range(len(sources))):
        for source in sources[i]:
            readers[source].append(i)
            chain[source] = max(chain[source], chain[i] + 1)
    width = int(np.ceil(_SLACK * len(sources) / max(chain)))
    missing, lines, line = list(map(len, sources)), np.zeros(len(sources), int), 0
    ready = sorted((-chain[i], i) for i, count in enumerate(missing) if not count)
    while ready:
        for _, i in [heapq.heappop(ready) for _ in range(min(width, len(ready)))]:
            lines[i] = line
            for reader in readers[i]:
                missing[reader] -= 1
                if not missing[reader]:
                    heapq.heappush(ready, (-chain[reader], reader))
        line += 1
    return lines


def side_by_side(code: Code, lines: np.ndarray, spare: int) -> Code:
    """Instructions, in the order of their lines, with an axis for the width.

    The padding writes to the registers from ``spare`` on, which do not exist.
    """
    width, count = np.bincount(lines).max(), (lines[-1] // _UNROLLED + 1) * _UNROLLED
    words, numbers = (np.zeros((count, width, a.shape[1]), a.dtype) for a in code)
    words[..., TARGET] = spare + np.arange(width)[None]
    places = lines, np.arange(len(lines)) - np.searchsorted(lines, lines)
    words[places], numbers[places] = code
    return Code(words, numbers)


def run_levels(code: Code, registers: Array, operations: Sequence[str]) -> Array:
    """The (rows, lanes, 1) registers after all lines. An opcode is a place in ``operations``."""

    def run_line(registers: Array, line: Code) -> tuple[Array, None]:
        operands = Operands(Code(line.words[None], line.numbers[None]), np.uint32(0), registers)
        opcodes = line.words[:, OPCODE, None, None]
        # Memory is the limit, so computing every operation and keeping one costs nothing more.
        result = OPERATIONS[operations[0]](operands)
        for opcode, name in enumerate(operations[1:], 1):
            result = jnp.where(opcodes == opcode, OPERATIONS[name](operands), result)
        written = registers.at[line.words[:, TARGET]]
        return written.set(result, mode="drop", unique_indices=True), None

    return lax.scan(run_line, registers, code, unroll=_UNROLLED)[0]
