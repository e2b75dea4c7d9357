"""Compile each stage once, when it is first needed, and time that apart from the search."""

import copyreg
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import jax
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from jaxminlp._collector import collector_paused
from jaxminlp._kernels import cache as disk
from jaxminlp._kernels.platforms import device_is_cpu

Executables = dict[Hashable, Any]
_T = TypeVar("_T")

# JAX 0.12 compares this marker by identity. With a copy, the results of an executable from the
# cache would have types that no loop accepts.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


class Portable(NamedTuple):
    """A jitted function that holds nothing of a model, so that its name finds it in the cache."""

    lower: Callable[..., jax.stages.Lowered]
    name: str


def signature(*args: Any) -> tuple[Any, ...]:
    """The structure, shapes and types of some trees of arrays."""
    leaves, structure = jax.tree.flatten(args)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


class Clock:
    """A stopwatch for the search, which stands still while any thread compiles."""

    def __init__(self) -> None:
        self._origin = self._paused_at = time.perf_counter()
        self._compiled_for = 0.0
        self._depth = 0
        self._lock = threading.Lock()
        self._making: dict[Hashable, threading.Lock] = {}

    @property
    def search_seconds(self) -> float:
        with self._lock:
            return (self._paused_at if self._depth else time.perf_counter()) - self._origin

    @property
    def compile_seconds(self) -> float:
        with self._lock:
            return self._compiled_for + bool(self._depth) * (time.perf_counter() - self._paused_at)

    def add(self, search_seconds: float, compile_seconds: float) -> None:
        """Count the time of an earlier part of the run."""
        with self._lock:
            self._origin -= search_seconds
            self._compiled_for += compile_seconds

    @contextmanager
    def compiling(self) -> Iterator[None]:
        with self._lock:
            if self._depth == 0:
                self._paused_at = time.perf_counter()
            self._depth += 1
        try:
            with collector_paused():
                yield
        finally:
            with self._lock:
                self._depth -= 1
                if self._depth == 0:
                    spent = time.perf_counter() - self._paused_at
                    self._compiled_for += spent
                    self._origin += spent

    def blocking(self, function: Callable[..., _T], *args: Any) -> _T:
        """Call native code that may take long. A run that has to stop does not wait for it."""
        return function(*args)

    def executable(
        self, cache: Executables, name: Hashable, function: Any, *args: Any
    ) -> Callable[..., Any]:
        """``function`` compiled for ``args`` and the default device, kept in ``cache`` by name."""
        key = (name, signature(*args), jax.default_device.value)
        return self.once(cache, key, lambda: self._compile(function, args))

    def once(self, cache: Executables, key: Hashable, make: Callable[[], Any]) -> Any:
        """``cache[key]``, made as set-up if need be. Islands that want it too wait for it."""
        if key not in cache:
            with self.compiling(), self._making.setdefault(key, threading.Lock()):
                if key not in cache:
                    cache[key] = make()
        return cache[key]

    def _compile(self, function: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
        if isinstance(function, Portable):
            return _cached(repr((function.name, signature(*args))), lambda: function.lower(*args))
        # The text tells functions apart only if it shows which arguments they ignore.
        jitted = function if hasattr(function, "lower") else jax.jit(function, keep_unused=True)
        lowered = jitted.lower(*args)
        text = lowered.as_text()
        if "callback" in text:  # it would call into the process that compiled it
            return _compiled(lowered)
        return _cached(text, lambda: lowered, lowered)

    def call(self, cache: Executables, name: Hashable, function: Any, *args: Any) -> Any:
        """Call the `executable`. Every leaf of ``args`` must be a NumPy or JAX value."""
        return self.executable(cache, name, function, *args)(*args)


_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in two thirds of the time
    "xla_cpu_experimental_ynn_fusion_type": "",  # its reductions are slow on small arrays
    "xla_cpu_prefer_vector_width": 512,
    # The default lets many small kernels be ready at once, and waking threads for them is a loss.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_backend_optimization_level": 1,  # the higher ones take longer, and our loops run no faster
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,"  # it would undo `stored`
        "small-while-loop-hoisting,"  # it aborts the process on a loop that holds a barrier
        "cpu-parallel-task-assigner"  # waking threads costs more than our small kernels do
    ),
}


def _cached(
    key: str, lower: Callable[[], jax.stages.Lowered], known: jax.stages.Lowered | None = None
) -> Callable[..., Any]:
    """An executable through the cache. Its trees come from a ``known`` lowering, if there is one.

    They may hold the user's own classes, which need not outlive a pickle.
    """
    if jax.config.values["jax_compilation_cache_dir"] or jax.process_count() > 1:
        return _compiled(lower())  # JAX's cache is on, and knows what several processes need
    device = jax.default_device.value or jax.devices()[0]

    def pack(compiled: Any) -> tuple[Any, ...]:
        return serialize_executable.serialize(compiled)[: 1 if known else 3]

    def unpack(parts: tuple[Any, ...]) -> Any:
        code, *trees = (*parts, known.in_tree, known.out_tree) if known else parts
        return serialize_executable.deserialize_and_load(
            code, trees[0], trees[1], device.client, [device]
        )

    place = repr((device, device.device_kind, device.client.platform_version))
    return disk.through(place + key, lambda: _compiled(lower()), pack, unpack)


def _compiled(lowered: jax.stages.Lowered) -> Callable[..., Any]:
    """With those of our options that this version of XLA knows."""
    while True:
        try:
            return lowered.compile(_CPU_OPTIONS if device_is_cpu() else None)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in _CPU_OPTIONS if name in str(error)]
            if not unknown:
                raise
            _CPU_OPTIONS.pop(unknown[0], None)
