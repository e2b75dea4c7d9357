"""Run a kernel of the search, which keeps its state between calls.

A kernel is a function ``(model, state, inputs) -> (state, outputs)`` of arrays. On a CPU it is
translated for the interpreter, and the model's routines are linked in: so XLA compiles nothing
that depends on the kernel, and nothing but the user's own functions that depends on the model.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._kernels import cache
from jaxminlp._kernels.bytecode import Place, Program, filled, routine_p
from jaxminlp._kernels.compile import Clock, Executables, Portable, signature
from jaxminlp._kernels.instructions import LANES
from jaxminlp._kernels.linker import Linked, Routine, link, run
from jaxminlp._kernels.platforms import on_cpu
from jaxminlp._kernels.tape import Tape
from jaxminlp._model.arrays import Array, stored, unshared
from jaxminlp._model.precision import precision

MOST_LANES = 4 * LANES  # a program has a line for each row, so wider batches are left to XLA
_QUICK_ROWS = 2**15  # of memory; the steps of such a program are too short to need a thread
_PROGRAMS: dict[Any, Program] = {}
_INTERPRETERS: Executables = {}
_TRANSLATING = threading.Lock()  # islands all want the same program at once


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
    return dtype == np.float64 and lanes <= MOST_LANES and on_cpu()


class Compiled:
    """A kernel that XLA compiles whole."""

    def __init__(
        self, clock: Clock, kept: Executables, kernel: Kernel, model: Any, state: Any, inputs: Any
    ) -> None:
        self._model, self._state = jax.device_put(model), jax.tree.map(jnp.array, state)
        jitted = jax.jit(kernel.__call__, donate_argnums=1, keep_unused=True)
        self._run = clock.executable(kept, kernel, jitted, self._model, self._state, inputs)
        self._clock = clock

    @property
    def state(self) -> Any:
        return jax.tree.map(np.array, self._state)

    def __call__(self, inputs: Any) -> Any:
        return self._clock.blocking(self._call, inputs)

    def _call(self, inputs: Any) -> Any:
        self._state, outputs = self._run(self._model, self._state, inputs)
        return jax.tree.map(np.asarray, outputs)


class Interpreted:
    """A kernel that the interpreter runs."""

    def __init__(
        self, clock: Clock, kept: Executables, kernel: Kernel, model: Any, state: Any, inputs: Any
    ) -> None:
        routines = _routines(model)
        key = (kernel, signature(model, state, inputs), jax.default_device.value)

        def load() -> tuple[Linked, Any]:
            linked = link(_program(kernel, model, state, inputs), routines, padded=True)
            linked = linked._replace(image=jax.device_put(linked.image))
            return linked, _interpreter(clock, linked, routines)

        self._linked, self._run = clock.once(kept, key, load)
        self._functions = [jax.device_put(routines[name]) for name in self._linked.functions]
        self._memory = _first_memory(self._linked, model, state)
        self._state_structure, self._block = jax.tree.structure(state), np.int32(0)
        self._clock = clock

    @property
    def state(self) -> Any:
        memory, places = np.asarray(self._memory), self._linked.program.state
        return self._state_structure.unflatten([place.read(memory) for place in places])

    def __call__(self, inputs: Any) -> Any:
        is_quick = self._linked.rows <= _QUICK_ROWS and not self._functions
        return self._call(inputs) if is_quick else self._clock.blocking(self._call, inputs)

    def _call(self, inputs: Any) -> Any:
        linked = self._linked
        args = (linked.image, self._functions, self._memory, _mailbox(linked, inputs), self._block)
        self._memory, mailbox, self._block = self._run(*args)
        return _outputs(linked, np.asarray(mailbox))


def traced(
    kernel: Kernel, model: Any, state: Any, inputs: Any, lanes: int
) -> tuple[Any, Callable[[Any, Any], tuple[Any, Any]]]:
    """A kernel as a part of the program that is being traced, for a loop to call.

    Returns:
        What that loop carries at first, for `on_device`; and a function of that and the inputs.
    """
    if interprets(np.dtype(float), lanes):
        linked, functions, carry = _linked(kernel, model, state, inputs)
        return carry, functools.partial(_resume, linked, functions)
    # Inputs that XLA knows to be constant it would fold, lane by lane, for many seconds.
    return state, lambda state, inputs: kernel(on_device(model), state, stored(inputs))


def called_once(kernel: Kernel, model: Any, state: Any, inputs: Any, lanes: int) -> tuple[Any, Any]:
    """One call of a kernel, as a part of the program that is being traced."""
    if not interprets(np.dtype(float), lanes):
        return kernel(*on_device((model, state, inputs)))
    linked, functions, carry = _linked(kernel, model, state, inputs)
    (memory, _), outputs = _resume(linked, functions, carry, inputs)
    with precision(True):
        leaves = [place.read(memory) for place in linked.program.state]
    return jax.tree.structure(state).unflatten(leaves), outputs


def on_device(tree: Any) -> Any:
    """JAX arrays. One that repeats a value is made where it is needed, and not copied there."""

    def made(leaf: Array) -> Array:
        if isinstance(leaf, np.ndarray) and leaf.size > 1 and np.all(leaf == leaf.flat[0]):
            return jnp.full(leaf.shape, leaf.flat[0], leaf.dtype)
        return jnp.asarray(unshared(leaf))

    return jax.tree.map(made, tree)


def _linked(kernel: Kernel, model: Any, state: Any, inputs: Any) -> tuple[Linked, list[Any], Any]:
    routines = _routines(model)
    linked = link(_program(kernel, model, state, inputs), routines, padded=False)
    with precision(True):
        memory = _first_memory(linked, model, state)
    return linked, [routines[name] for name in linked.functions], (memory, np.int32(0))


def _resume(linked: Linked, functions: list[Any], carry: Any, inputs: Any) -> tuple[Any, Any]:
    with precision(True):
        args = (linked.image, functions, carry[0], _mailbox(linked, inputs), carry[1])
        memory, mailbox, block = run(list(linked.functions.values()), *args)
        return (memory, block), _outputs(linked, mailbox)


def _mailbox(linked: Linked, inputs: Any) -> Array:
    values = zip(linked.program.inputs, jax.tree.leaves(inputs), strict=True)
    return filled(linked.mailbox_rows, values)


def _outputs(linked: Linked, mailbox: Array) -> Any:
    program = linked.program
    return program.output_structure.unflatten([place.read(mailbox) for place in program.outputs])


def _parts(model: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(model, lambda node: isinstance(node, Routine))


def _routines(model: Any) -> dict[str, Routine]:
    return {str(i): part for i, part in enumerate(_parts(model)[0]) if isinstance(part, Routine)}


def _first_memory(linked: Linked, model: Any, state: Any) -> Array:
    program, routines = linked.program, _routines(model)
    arrays = [part for part in _parts(model)[0] if not isinstance(part, Routine)]
    values = list(zip(program.model + program.state, arrays + jax.tree.leaves(state), strict=True))
    tables = [(0, program.constants)]
    for name, tape in routines.items():
        if isinstance(tape, Tape) and name in linked.presets:
            start = linked.presets[name]
            tables += [
                (start, tape.data[:, None]),
                (start + len(tape.data), tape.constants[:, None]),
            ]
    values += [(Place(start, len(a), a.shape, a.dtype), a) for start, a in tables if len(a)]
    return filled(linked.rows, values)


def _interpreter(clock: Clock, linked: Linked, routines: dict[str, Routine]) -> Any:
    """`run`, compiled. Without functions it depends on nothing but the size of the memory."""
    counts, functions = list(linked.functions.values()), [routines[n] for n in linked.functions]
    jitted = jax.jit(functools.partial(run, counts), donate_argnums=2, keep_unused=True)
    memory, mailbox = (
        jax.ShapeDtypeStruct((rows, LANES, 1), np.float64)
        for rows in (linked.rows, linked.mailbox_rows)
    )
    args = (linked.image, functions, memory, mailbox, np.int32(0))
    if functions:
        return clock.executable({}, "interpreter", jitted, *args)
    return clock.executable(
        _INTERPRETERS, linked.rows, Portable(jitted.lower, "interpreter"), *args
    )


def _program(kernel: Kernel, model: Any, state: Any, inputs: Any) -> Program:
    """The kernel's translation, which serves every model of a size class."""
    parts, structure = _parts(model)
    for name, routine in _routines(model).items():
        outputs = len(routine.outputs) if isinstance(routine, Tape) else routine.outputs
        parts[int(name)] = _Unlinked(name, outputs)
    args = (structure.unflatten(parts), state, inputs)

    def translate() -> Program:
        from jaxminlp._kernels.program import program_of

        return program_of(kernel.__call__, *args)

    key = (kernel, *signature(*args))
    with _TRANSLATING:
        if key not in _PROGRAMS:
            _PROGRAMS[key] = cache.through(repr(key), translate)
    return _PROGRAMS[key]
