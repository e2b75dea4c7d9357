"""The instruction set. An instruction reads up to three rows of lanes and writes one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxminlp._model.arrays import Array

LANES = 32  # in a row of a program's memory: fewer do not pay for decoding an instruction


class Code(NamedTuple):
    """Instructions, one on each line of both arrays."""

    words: Array  # (..., 5) uint32: the opcode, the row written, and the rows a, b and c
    numbers: Array  # (..., 2): the immediate operands, scale and number


OPCODE, TARGET, A, B, C = range(5)


def line(table: Array, index: Array) -> Array:
    """``table[index]`` for unsigned indices, without the operations that wrap a negative one."""
    if index.ndim:
        return table.at[index].get(mode="promise_in_bounds")
    corner = (index, *[np.uint32(0)] * (table.ndim - 1))
    return lax.dynamic_slice(table, corner, (1, *table.shape[1:])).reshape(table.shape[1:])


def element(memory: Array, address: Array) -> Array:
    """The memory at unsigned positions, counted along its rows."""
    return memory.reshape(-1).at[address].get(mode="clip")


class Operands(NamedTuple):
    """What an instruction, or a batch of them, can read. Each operand is (..., lanes, 1)."""

    code: Code
    position: Array  # of the line
    memory: Array

    @property
    def words(self) -> Array:
        return line(self.code.words, self.position)

    @property
    def a(self) -> Array:
        return line(self.memory, self.words[..., A])

    @property
    def b(self) -> Array:
        return line(self.memory, self.words[..., B])

    @property
    def c(self) -> Array:
        return line(self.memory, self.words[..., C])

    @property
    def scale(self) -> Array:
        return line(self.code.numbers, self.position)[..., :1, None]

    @property
    def number(self) -> Array:
        return line(self.code.numbers, self.position)[..., 1:, None]


@jax.jit
def mix_bits(bits: Array) -> Array:
    """The 32-bit finaliser of MurmurHash3, a bijection in which each bit affects every other."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _largest_term(o: Operands) -> Array:
    term = o.scale * o.a * o.b
    return lax.max(jnp.where(term != term, o.number, term), o.c)


def _gather(o: Operands) -> Array:
    """The elements that lie ``number + a`` places after the start of row b."""
    offsets = (o.a + o.number).astype(np.int32).astype(np.uint32)
    return element(o.memory, o.words[B] * LANES + offsets)


def _repeat(o: Operands) -> Array:
    """A `_gather` whose lanes all want the same element."""
    address = o.words[B] * LANES + o.number[0, 0].astype(np.int32).astype(np.uint32)
    return jnp.broadcast_to(element(o.memory, address), (LANES, 1))


def _slope(a: Array) -> Array:
    limit = 1e30 if a.dtype == jnp.float64 else 1e9
    return jnp.where(jnp.isnan(a), 0, jnp.clip(1 / a, -limit, limit))


def _unary(function: Callable[[Array], Array]) -> Callable[[Operands], Array]:
    return lambda o: function(o.a)


def _binary(function: Callable[[Array, Array], Array]) -> Callable[[Operands], Array]:
    return lambda o: function(o.a, o.b)


def _comparison(test: Callable[[Array, Array], Array]) -> Callable[[Operands], Array]:
    return lambda o: jnp.where(test(o.a, o.b), *np.array([1, 0], o.memory.dtype))


def _on_words(function: Callable[[Array, Array], Array]) -> Callable[[Operands], Array]:
    return lambda o: function(o.a.astype(np.uint32), o.b.astype(np.uint32)).astype(float)


def _across(reduce: Callable[..., Array]) -> Callable[[Operands], Array]:
    return lambda o: jnp.broadcast_to(reduce(o.a, keepdims=True), (LANES, 1))


# Every value is a float; a condition is 0 or 1. A graph's operations are here under their names.
OPERATIONS: dict[str, Callable[[Operands], Array]] = {
    "dot": lambda o: o.scale * o.a * o.b + o.c,
    "max": _largest_term,
    "divide": _binary(lax.div),
    "slope": _unary(_slope),
    "less": _comparison(lax.lt),
    "less_equal": _comparison(lax.le),
    "select": lambda o: lax.select(o.a != 0, o.b, o.c),
    "floor": _unary(lax.floor),
    "sqrt": _unary(lax.sqrt),
    "exp": _unary(lax.exp),
    "log": _unary(lax.log),
    "power": _binary(lax.pow),
    "sin": _unary(lax.sin),
    "cos": _unary(lax.cos),
    "tanh": _unary(lax.tanh),
    "atan2": _binary(lax.atan2),
    "erf": _unary(lax.erf),
    "expm1": _unary(lax.expm1),
    "log1p": _unary(lax.log1p),
    "logistic": _unary(lax.logistic),
    "remainder": _binary(lax.rem),
    # Only programs use the rest.
    "copy": lambda o: o.a,
    "maximum": _binary(lax.max),
    "minimum": _binary(lax.min),
    "equal": _comparison(lax.eq),
    "not_equal": _comparison(lax.ne),
    "abs": _unary(lax.abs),
    "ceil": _unary(lax.ceil),
    "round": _unary(jnp.round),
    "add_words": _on_words(lax.add),
    "multiply_words": _on_words(lax.mul),
    "xor_words": _on_words(lax.bitwise_xor),
    "mix_words": _on_words(lambda a, b: mix_bits(a ^ b)),
    "lane_sum": _across(jnp.sum),
    "lane_maximum": _across(jnp.max),
    "lane_minimum": _across(jnp.min),
    "gather": _gather,
    "repeat": _repeat,
}
OPCODES = {name: opcode for opcode, name in enumerate(OPERATIONS)}
