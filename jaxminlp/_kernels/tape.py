"""Schedule a graph as a tape: blocks of like instructions for the machine to run."""

import dataclasses
import heapq
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxminlp._expr.graph import ONE, Graph, Op, Term
from jaxminlp._model.arrays import Array

WIDTH = 16  # instructions in a block
TERMS = 4  # terms in an instruction
_LEAST_REGISTERS = 1024
_COMMON_OPS = Op.COS + 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tape:
    """A program as data, so that one executable serves every model of a size class."""

    length: Array  # the blocks in use
    headers: Array  # (blocks, 2): the op, and the first of the WIDTH registers it writes
    operands: Array  # (blocks, 2 * TERMS, WIDTH) registers; register 0 holds 1
    numbers: Array  # (blocks, TERMS + 1, WIDTH): each term's coefficient, then the node's number
    outputs: Array  # the register of each result
    registers: int = dataclasses.field(metadata={"static": True})
    ops: int = dataclasses.field(metadata={"static": True})


def size_class(size: int, least: int, growth: int = 2) -> int:
    """The first of least, least * growth, ... that holds ``size``."""
    while least < size:
        least *= growth
    return least


def fine_class(size: int, least: int) -> int:
    """``size`` rounded up by at most a quarter, and to at least ``least``."""
    step = max(size_class(size, least) // 8, 16)
    return max(-(-size // step) * step, least)


class _Instructions:
    """A graph's nodes as instructions of at most TERMS terms. The first values are the inputs."""

    def __init__(self, graph: Graph, inputs: Sequence[int | None], outputs: Sequence[int]) -> None:
        self.first = len(inputs) + 1
        self.op: list[int] = []
        self.number: list[float] = []
        self.terms: list[Sequence[Term]] = []
        self._depth = [0] * self.first
        value = {node: i for i, node in enumerate([ONE, *inputs]) if node is not None}
        for node in graph.below(outputs, value):
            op, number, args = graph.op[node], graph.number[node], graph.args[node]
            if op is Op.CONSTANT:
                value[node] = self._emit(Op.DOT, number, ())
            elif op <= Op.MAX:
                terms = [(scale, value[a], value[b]) for scale, a, b in args]
                value[node] = self._emit(op, number, self._shortened(op, number, terms))
            else:
                value[node] = self._emit(op, number, [(1.0, value[a], 0) for a in args])
        self.outputs = [value[node] for node in outputs]

    def _emit(self, op: Op, number: float, terms: Sequence[Term]) -> int:
        depth = self._depth
        depth.append(1 + max([max(depth[a], depth[b]) for _, a, b in terms], default=0))
        self.op.append(op)
        self.number.append(number)
        self.terms.append(terms)
        return len(depth) - 1

    def _shortened(self, op: Op, number: float, terms: list[Term]) -> list[Term]:
        """Combine the terms that are ready first, so that the last to arrive waits least."""
        if len(terms) <= TERMS:
            return terms
        depth = self._depth
        waiting = [(max(depth[term[1]], depth[term[2]]), term) for term in terms]
        heapq.heapify(waiting)
        while len(waiting) > TERMS:
            count = min(TERMS, len(waiting) - TERMS + 1)
            group = [heapq.heappop(waiting)[1] for _ in range(count)]
            part = self._emit(op, 0.0 if op is Op.DOT else number, group)
            heapq.heappush(waiting, (depth[part], (1.0, part, 0)))
        return [term for _, term in waiting]


def _blocks(code: _Instructions) -> list[list[int]]:
    """List scheduling: fill each block with the ready instructions on the longest paths."""
    count, first = len(code.op), code.first
    users: list[list[int]] = [[] for _ in range(count)]
    missing, height = [0] * count, [0] * count
    for i in reversed(range(count)):
        needed = {v - first for _, a, b in code.terms[i] for v in (a, b) if v >= first}
        missing[i], above = len(needed), height[i] + 1
        for operand in needed:
            users[operand].append(i)
            if height[operand] < above:
                height[operand] = above
    ready: dict[int, list[tuple[int, int]]] = {op: [] for op in sorted(set(code.op))}
    for i in range(count):
        if not missing[i]:
            heapq.heappush(ready[code.op[i]], (-height[i], i))
    blocks = []
    while queues := [queue for queue in ready.values() if queue]:
        # A full block wastes nothing, and running it first lets the others fill up.
        queue = min(queues, key=lambda queue: (len(queue) < WIDTH, queue[0]))
        block = [heapq.heappop(queue)[1] for _ in range(min(WIDTH, len(queue)))]
        blocks.append(block)
        for i in block:
            for user in users[i]:
                missing[user] -= 1
                if not missing[user]:
                    heapq.heappush(ready[code.op[user]], (-height[user], user))
    return blocks


def _places(reads: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """A slot of WIDTH registers for each block, reused once nothing reads its values.

    Args:
        reads: (blocks, k) the block that wrote each operand, or -1 for an input.
        kept: the blocks that hold results, or -1.
    """
    count = len(reads)
    last_read = np.append(np.arange(count), 0)
    np.maximum.at(last_read, reads, np.arange(count)[:, None])
    last_read[kept] = count
    released: list[list[int]] = [[] for _ in range(count + 1)]
    free: list[int] = []
    places, used = [], 0
    for block in range(count):
        place = free.pop() if free else used
        used = max(used, place + 1)
        places.append(place)
        released[last_read[block]].append(place)
        free += released[block]
    return np.array(places, int)


def schedule(
    graph: Graph,
    inputs: Sequence[int | None],
    outputs: Sequence[int],
    dtype: np.dtype,
    by_class: bool,
) -> Tape:
    """The tape that computes ``outputs`` from ``inputs``, where None is an input of padding.

    With ``by_class`` its sizes are rounded up, so that other models' tapes share them.
    """
    code = _Instructions(graph, inputs, outputs)
    blocks = _blocks(code)
    count, first = len(code.op), code.first
    terms = np.zeros((count + 1, TERMS, 3))
    terms[:count, :, 0] = np.where(np.array(code.op) == Op.MAX, -math.inf, 0.0)[:, None]
    spots = [i * TERMS + k for i in range(count) for k in range(len(code.terms[i]))]
    terms.reshape(-1, 3)[spots] = np.reshape([t for group in code.terms for t in group], (-1, 3))
    table = np.array([block + [count] * (WIDTH - len(block)) for block in blocks], int)
    table = table.reshape(-1, WIDTH)

    position = np.zeros(count + 1, int)
    position[table.ravel()] = np.arange(table.size)
    writer = np.concatenate([np.full(first, -1), position[:count] // WIDTH])
    values = terms[table][..., 1:].astype(int).reshape(-1, WIDTH, 2 * TERMS).transpose(0, 2, 1)
    reads = writer[values].reshape(len(blocks), 2 * TERMS * WIDTH)
    corners = first + WIDTH * _places(reads, writer[code.outputs])
    register = np.concatenate(
        [np.arange(first), corners[writer[first:]] + position[:count] % WIDTH]
    )

    numbers = np.append(code.number, 0.0)[table][:, None]
    numbers = np.concatenate([terms[table][..., 0].transpose(0, 2, 1), numbers], axis=1)
    headers = np.stack([np.array([code.op[block[0]] for block in blocks], int), corners], axis=1)
    registers, ops = int(corners.max(initial=first)) + WIDTH, max(code.op, default=0) + 1
    capacity = max(len(blocks), 1)
    if by_class:
        registers, capacity = fine_class(registers, _LEAST_REGISTERS), size_class(capacity, 256, 4)
        ops = _COMMON_OPS if ops <= _COMMON_OPS else Op.CONSTANT

    def padded(array: np.ndarray, kind: np.dtype | type) -> np.ndarray:
        result = np.zeros((capacity, *array.shape[1:]), kind)
        with np.errstate(over="ignore"):
            result[: len(array)] = array
        return result

    return Tape(
        length=np.int32(len(blocks)),
        headers=padded(headers, np.int32),
        operands=padded(register[values], np.int32),
        numbers=padded(numbers, dtype),
        outputs=register[code.outputs].astype(np.int32),
        registers=registers,
        ops=int(ops),
    )
