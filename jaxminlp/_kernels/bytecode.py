"""What a translated program consists of. The cache holds these, and loads no translator."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from jaxminlp._kernels.instructions import LANES, Code
from jaxminlp._model.arrays import Array

# A call of a tape or of the user's function, which is linked in later.
routine_p = Primitive("routine")
routine_p.def_abstract_eval(lambda x, *, name, outputs: x.update(shape=(outputs, x.shape[1])))


class Block(NamedTuple):
    """Lines of code that run without a jump. Address 0 always holds zero."""

    start: Any
    stop: Any
    if_true: Any  # the next block; ~block leaves the interpreter, to resume there
    if_false: Any
    condition: Any = 0  # an address
    shift: Any = 0  # the address of a number of rows, which is added to each row written
    function: Any = -1  # the compiled function to call before resuming here


class Call(NamedTuple):
    """Two empty blocks, from ``block`` on, into which a routine is linked."""

    routine: str
    block: int
    inputs: np.ndarray  # rows
    outputs: np.ndarray


class Place(NamedTuple):
    """Where an array is kept. Its last axis lies along the lanes; a single value fills them."""

    start: int
    rows: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def _view(self, memory: Array) -> Array:
        return memory[self.start : self.start + self.rows].reshape(*self.shape[:-1], -1)

    def write(self, memory: np.ndarray, value: Any) -> None:
        if not self.shape or self.shape == (1,):
            memory[self.start] = value
        else:
            self._view(memory)[..., : LANES if self.shape[-1] == 1 else self.shape[-1]] = value

    def read(self, memory: Array) -> Array:
        value = (
            self._view(memory)[..., : self.shape[-1]] if self.shape else memory[self.start, 0, 0]
        )
        return value.astype(self.dtype)


def filled(rows: int, values: Iterable[tuple[Place, Array]]) -> Array:
    """A memory with values in their places. One gather puts in all those that are traced."""
    memory, traced = np.zeros((rows, LANES, 1)), []
    for place, value in values:
        if isinstance(value, jax.core.Tracer):
            traced.append((place, value))
        else:
            place.write(memory, value)
    if not traced:
        return memory
    numbers = jnp.concatenate([value.astype(float).ravel() for _, value in traced])
    sources, count = np.zeros(memory.shape, np.int32), 0
    for place, value in traced:
        place.write(sources, count + np.arange(value.size).reshape(value.shape))
        count += value.size
    targets = np.concatenate([place.start + np.arange(place.rows) for place, _ in traced])
    return jnp.asarray(memory).at[targets].set(numbers[sources[targets]])


class Program(NamedTuple):
    code: Code
    blocks: np.ndarray  # (k, 7) a `Block` on each line
    calls: list[Call]
    constants: np.ndarray  # the first rows of the memory
    mailbox: int  # the row after all that it works in, from which the last two are counted
    model: list[Place]
    state: list[Place]
    inputs: list[Place]
    outputs: list[Place]
    output_structure: Any
