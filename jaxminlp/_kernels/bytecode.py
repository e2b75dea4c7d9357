"""What a translated program consists of. The cache holds these, and loads no translator."""

from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Primitive

from jaxminlp._kernels.instructions import LANES, Code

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

    def _view(self, memory: np.ndarray) -> np.ndarray:
        return memory[self.start : self.start + self.rows].reshape(*self.shape[:-1], -1)

    def write(self, memory: np.ndarray, value: Any) -> None:
        length = self.shape[-1] if self.shape else 1
        self._view(memory)[..., : LANES if length == 1 else length] = value

    def read(self, memory: np.ndarray) -> Any:
        view = self._view(memory)
        return (view[..., : self.shape[-1]] if self.shape else view[0]).astype(self.dtype)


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
