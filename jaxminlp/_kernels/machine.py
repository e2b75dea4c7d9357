"""Run a tape over many lanes at once.

XLA compiles this interpreter in a fraction of a second whatever the model, where the same
graph written out as code takes tens of seconds. The lanes lie on the last axis, so each
instruction is a few vector operations and the cost of decoding it is shared.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxminlp._expr.graph import Op
from jaxminlp._kernels.tape import TERMS, Tape
from jaxminlp._model.arrays import Array, stored

CPU_LANES = 64  # fewer are not vectorised well, and more spill the registers out of the cache


def default_lanes() -> int:
    """The batch that suits the device; an accelerator needs far more lanes to be kept busy."""
    return CPU_LANES if jax.default_backend() == "cpu" else 1024


def _slope(a: Array) -> Array:
    limit = 1e30 if a.dtype == jnp.float64 else 1e9
    return jnp.where(jnp.isnan(a), 0, jnp.clip(1 / a, -limit, limit))


_OF_OPERANDS: dict[Op, tuple[int, Callable[..., Array]]] = {
    Op.DIVIDE: (2, lax.div),
    Op.SLOPE: (1, _slope),
    Op.SELECT: (3, lambda condition, a, b: lax.select(condition != 0, a, b)),
    Op.FLOOR: (1, lax.floor),
    Op.SQRT: (1, lax.sqrt),
    Op.EXP: (1, lax.exp),
    Op.LOG: (1, lax.log),
    Op.POWER: (2, lax.pow),
    Op.SIN: (1, lax.sin),
    Op.COS: (1, lax.cos),
    Op.TANH: (1, lax.tanh),
    Op.ATAN2: (2, lax.atan2),
    Op.ERF: (1, lax.erf),
    Op.EXPM1: (1, lax.expm1),
    Op.LOG1P: (1, lax.log1p),
    Op.LOGISTIC: (1, lax.logistic),
    Op.REMAINDER: (2, lax.rem),
}
_ROWS = lax.GatherDimensionNumbers((1,), (0,), (0,))


def _rows(array: Array, indices: Array) -> Array:
    sizes = (1, array.shape[1])
    return lax.gather(array, indices[:, None], _ROWS, sizes, mode="promise_in_bounds")


def _block(op: Op, registers: Array, operands: Array, numbers: Array) -> Array:
    """The (WIDTH, lanes) results of one block."""

    def read(k: int) -> Array:
        return _rows(registers, operands[k])

    number = numbers[TERMS][:, None]
    if op is Op.LESS:
        a, b = read(0), read(2)
        return ((a < b) | ((a == b) & (number != 0))).astype(registers.dtype)
    if op in _OF_OPERANDS:
        count, function = _OF_OPERANDS[op]
        return function(*(read(2 * k) for k in range(count)))
    terms = [numbers[k][:, None] * read(2 * k) * read(2 * k + 1) for k in range(TERMS)]
    if op is Op.DOT:
        return functools.reduce(lax.add, terms) + number
    return functools.reduce(lax.max, [jnp.where(t != t, number, t) for t in terms])


@jax.jit
def _interpret(tape: Tape, inputs: Array) -> Array:
    branches = [functools.partial(_block, Op(op)) for op in range(tape.ops)]

    def run_block(i: Array, registers: Array) -> Array:
        header, operands, numbers = (
            lax.dynamic_index_in_dim(part, i, keepdims=False, allow_negative_indices=False)
            for part in (tape.headers, tape.operands, tape.numbers)
        )
        # The gathers sit inside the branches: fused into the update below, they run scalar.
        results = lax.switch(header[0], branches, registers, operands, numbers)
        corner = (header[1], jnp.int32(0))
        return lax.dynamic_update_slice(registers, results, corner, allow_negative_indices=False)

    registers = jnp.ones((tape.registers, inputs.shape[1]), inputs.dtype)
    registers = lax.dynamic_update_slice(stored(registers), stored(inputs), (1, 0))
    return _rows(lax.fori_loop(jnp.int32(0), tape.length, run_block, registers), tape.outputs)


@custom_vmap
def execute(tape: Tape, inputs: Array) -> Array:
    """The (outputs, lanes) results for (inputs, lanes) values."""
    count, lanes = inputs.shape
    if lanes <= CPU_LANES or jax.default_backend() != "cpu":
        return _interpret(tape, inputs)
    tiles = jnp.pad(inputs, [(0, 0), (0, -lanes % CPU_LANES)]).reshape(count, -1, CPU_LANES)
    results = lax.map(functools.partial(_interpret, tape), tiles.transpose(1, 0, 2))
    return results.transpose(1, 0, 2).reshape(len(tape.outputs), -1)[:, :lanes]


@execute.def_vmap
def _more_lanes(size: int, batched: Any, tape: Tape, inputs: Array) -> tuple[Array, bool]:
    """Under ``vmap`` the scenarios become further lanes of one run of the tape."""
    tape = jax.tree.map(lambda leaf, has_axis: leaf[0] if has_axis else leaf, tape, batched[0])
    if not batched[1]:
        return execute(tape, inputs), False
    _, count, lanes = inputs.shape
    results = execute(tape, inputs.transpose(1, 0, 2).reshape(count, size * lanes))
    return results.reshape(-1, size, lanes).transpose(1, 0, 2), True
