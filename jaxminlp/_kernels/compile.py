"""Compile each stage once, when it is first needed, and time that apart from the search."""

import functools
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np


class Clock:
    """A stopwatch for the search, which stands still while any thread compiles."""

    def __init__(self) -> None:
        self.on_compile: Callable[[], None] = lambda: None
        self._origin = self._paused_at = time.perf_counter()
        self._compiled_for = 0.0
        self._depth = 0
        self._lock = threading.Lock()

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
            yield
        finally:
            with self._lock:
                self._depth -= 1
                if self._depth == 0:
                    spent = time.perf_counter() - self._paused_at
                    self._compiled_for += spent
                    self._origin += spent

    def executable(
        self, cache: dict[Any, Any], name: Hashable, function: Callable[..., Any], *args: Any
    ) -> Callable[..., Any]:
        """``function`` compiled for ``args`` and the default device, kept in ``cache`` by name."""
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (name, structure, shapes, jax.default_device.value)
        if key not in cache:
            self.on_compile()
            with self.compiling():
                cache[key] = self._compile(function, args)
        return cache[key]

    def _compile(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
        jitted: Any = function if hasattr(function, "lower") else jax.jit(function)
        return jitted.lower(*args).compile(_compiler_options())

    def call(
        self, cache: dict[Any, Any], name: Hashable, function: Callable[..., Any], *args: Any
    ) -> Any:
        """Call the `executable`. Every leaf of ``args`` must be a NumPy or JAX value."""
        return self.executable(cache, name, function, *args)(*args)


_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in two thirds of the time
    "xla_cpu_experimental_ynn_fusion_type": "",  # its reductions are slow on small arrays
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,  # the higher ones take longer, and our loops run no faster
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,"  # it would undo `stored`
        "small-while-loop-hoisting,"  # it aborts the process on a loop that holds a barrier
        "cpu-parallel-task-assigner"  # waking threads costs more than our small kernels do
    ),
}


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those of our options that this version of XLA accepts."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(jax.lax.optimization_barrier).lower(np.float32(0))

    def accepted(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}
