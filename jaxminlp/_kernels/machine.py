"""Run a kernel of the search, which keeps its state between calls.

A kernel is a function ``(model, state, inputs) -> (state, outputs)`` of arrays. On a CPU it is
translated for the interpreter, and the model's routines are linked in: so XLA compiles nothing
that depends on the kernel, and nothing but the user's own functions that depends on the model.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels import cache
from jaxminlp._kernels.bytecode import Program, routine_p
from jaxminlp._kernels.compile import Clock, Executables, signature
from jaxminlp._kernels.instructions import LANES
from jaxminlp._kernels.linker import Routine, link
from jaxminlp._kernels.tape import Tape
from jaxminlp._model.arrays import Array

_MOST_LANES = 4 * LANES  # a program has a line for each row, so wider batches are left to XLA
_PROGRAMS: dict[Any, Program] = {}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Unlinked:
    """Stands in for a routine while a kernel is translated."""

    name: str
    outputs: int

    def __call__(self, inputs: Array) -> Array:
        return routine_p.bind(inputs, name=self.name, outputs=self.outputs)


class Machine(Protocol):
    @property
    def state(self) -> Any:
        """A copy on the host."""

    def __call__(self, inputs: Any) -> Any: ...


class Kernel(Protocol):
    """Its ``repr`` tells it from every other kernel."""

    def __hash__(self) -> int: ...

    def __call__(self, model: Any, state: Any, inputs: Any, /) -> tuple[Any, Any]: ...


def interprets(dtype: np.dtype, lanes: int) -> bool:
    """Whether the interpreter suits the device. It holds 32-bit words in its floats."""
    return dtype == np.float64 and lanes <= _MOST_LANES and jax.default_backend() == "cpu"


class Compiled:
    """A kernel that XLA compiles whole."""

    def __init__(
        self, clock: Clock, kept: Executables, kernel: Kernel, model: Any, state: Any, inputs: Any
    ) -> None:
        self._model, self._state = jax.device_put(model), jax.tree.map(jnp.array, state)
        jitted = jax.jit(kernel.__call__, donate_argnums=1, keep_unused=True)
        self._run = clock.executable(kept, kernel, jitted, self._model, self._state, inputs)

    @property
    def state(self) -> Any:
        return jax.tree.map(np.array, self._state)

    def __call__(self, inputs: Any) -> Any:
        self._state, outputs = self._run(self._model, self._state, inputs)
        return jax.tree.map(np.asarray, outputs)


class Interpreted:
    """A kernel that the interpreter runs."""

    def __init__(
        self, clock: Clock, kept: Executables, kernel: Kernel, model: Any, state: Any, inputs: Any
    ) -> None:
        parts, structure = jax.tree.flatten(model, lambda node: isinstance(node, Routine))
        routines = {str(i): part for i, part in enumerate(parts) if isinstance(part, Routine)}
        key = (kernel, signature(model, state, inputs), jax.default_device.value)
        if key not in kept:
            with clock.compiling():
                program = _program(kernel, structure.unflatten(_unlinked(parts)), state, inputs)
                kept[key] = link(clock, program, routines)
        self._linked = linked = kept[key]
        self._functions = jax.device_put([routines[name] for name in linked.functions])
        program, memory = linked.program, np.zeros((linked.rows, LANES))
        memory[: len(program.constants)] = program.constants
        arrays = [part for part in parts if not isinstance(part, Routine)]
        leaves, self._state_structure = jax.tree.flatten(state)
        for place, value in zip(program.model + program.state, arrays + leaves, strict=True):
            place.write(memory, value)
        for name, routine in routines.items():
            if isinstance(routine, Tape) and name in linked.presets:
                memory[linked.presets[name] :][: len(routine.preset)] = routine.preset[:, None]
        self._memory, self._block = jax.device_put(memory), np.int32(0)

    @property
    def state(self) -> Any:
        memory, places = np.asarray(self._memory), self._linked.program.state
        return self._state_structure.unflatten([place.read(memory) for place in places])

    def __call__(self, inputs: Any) -> Any:
        linked, program = self._linked, self._linked.program
        mailbox = np.zeros((linked.mailbox_rows, LANES))
        for place, value in zip(program.inputs, jax.tree.leaves(inputs), strict=True):
            place.write(mailbox, value)
        args = (linked.image, self._functions, self._memory, mailbox, self._block)
        self._memory, mailbox, self._block = linked.run(*args)
        mailbox = np.asarray(mailbox)
        return program.output_structure.unflatten([p.read(mailbox) for p in program.outputs])


def _unlinked(parts: Sequence[Any]) -> list[Any]:
    return [
        _Unlinked(str(i), _output_count(part)) if isinstance(part, Routine) else part
        for i, part in enumerate(parts)
    ]


def _output_count(routine: Routine) -> int:
    return len(routine.outputs) if isinstance(routine, Tape) else routine.outputs


def _program(kernel: Kernel, *args: Any) -> Program:
    """The kernel's translation, which serves every model of a size class."""

    def translate() -> Program:
        from jaxminlp._kernels.program import program_of

        return program_of(kernel.__call__, *args)

    key = (kernel, *signature(*args))
    if key not in _PROGRAMS:
        _PROGRAMS[key] = cache.through(repr(key), translate)
    return _PROGRAMS[key]
