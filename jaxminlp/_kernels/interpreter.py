"""Run instructions over many lanes at once.

XLA compiles this interpreter in a fraction of a second, where the same computation written out as
code takes many seconds. The lanes share the cost of decoding each instruction.
"""

from collections.abc import Callable, Collection

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxminlp._kernels.instructions import OPCODE, OPERATIONS, TARGET, Code, Operands
from jaxminlp._model.arrays import Array, stored

_ZERO = np.uint32(0)
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}


def as_one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """Ask XLA's CPU compiler for one native function, where it would launch each operation apart.

    That makes an instruction about ten times as fast. Other compilers ignore the request. The
    function must use every argument, and see none as a constant, or XLA aborts the process.
    """
    return lambda *args: set_xla_metadata(jax.jit(function)(*stored(args)), **_ONE_KERNEL)


def interpret(
    code: Code,
    memory: Array,
    start: Array,
    stop: Array,
    *,
    used: Collection[str] = OPERATIONS,
    shift: Array = _ZERO,
) -> Array:
    """The (rows, lanes, 1) memory after some lines of code.

    Its last axis is for XLA, which has LLVM unroll the innermost loop: unrolled, a loop over the
    lanes would no longer be vectorised.

    Args:
        code: one instruction on each line.
        memory: the rows that they read and write.
        start: the first line to run.
        stop: the line after the last.
        used: the operations to compile; an opcode is a position among these.
        shift: added to each row that is written.
    """
    branches = [OPERATIONS[name] for name in used]

    def opcode(operands: Operands) -> Array:
        return operands.words[OPCODE].astype(np.int32)

    def dispatch(operands: Operands) -> Array:
        return lax.switch(opcode(operands), branches, operands)

    def run_line(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, memory = carry
        operands = Operands(code, index, memory)
        # The first operation is by far the commonest, and a test costs less than a computed jump.
        result = lax.cond(opcode(operands) == 0, branches[0], dispatch, operands)
        target = operands.words[TARGET] + shift
        return index + 1, lax.dynamic_update_slice(memory, result[None], (target, _ZERO, _ZERO))

    return lax.while_loop(lambda carry: carry[0] < stop, run_line, (start, memory))[1]
