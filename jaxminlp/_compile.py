"""Compile each stage once, when it is first needed, and time that apart from the search."""

import functools
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import jax


class Clock:
    """A stopwatch for the search, which stands still during compilation."""

    def __init__(self) -> None:
        self.compile_seconds = 0.0
        self.on_compile: Callable[[], None] = lambda: None
        self._origin = time.perf_counter()
        self._depth = 0

    @property
    def search_seconds(self) -> float:
        return time.perf_counter() - self._origin

    def add(self, search_seconds: float, compile_seconds: float) -> None:
        """Count the time of an earlier part of the run."""
        self._origin -= search_seconds
        self.compile_seconds += compile_seconds

    @contextmanager
    def compiling(self) -> Iterator[None]:
        began = time.perf_counter()
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if self._depth == 0:
                spent = time.perf_counter() - began
                self.compile_seconds += spent
                self._origin += spent

    def executable(
        self, cache: dict[Any, Any], name: Hashable, function: Callable[..., Any], *args: Any
    ) -> Callable[..., Any]:
        """``function`` compiled for arguments like ``args``, and kept in ``cache`` by ``name``."""
        leaves, structure = jax.tree.flatten(args)
        key = (name, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        if key not in cache:
            self.on_compile()
            with self.compiling():
                cache[key] = jax.jit(function).lower(*args).compile(_compiler_options())
        return cache[key]

    def call(
        self, cache: dict[Any, Any], name: Hashable, function: Callable[..., Any], *args: Any
    ) -> Any:
        """Call the `executable`. Every leaf of ``args`` must be a NumPy or JAX value."""
        return self.executable(cache, name, function, *args)(*args)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters compile in half the time and run as fast; use them if present."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
