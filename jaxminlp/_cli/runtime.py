"""The process-wide settings that the program makes and the library does not."""

import gc
import os
import warnings
from pathlib import Path
from typing import Any

from jaxminlp._cli.streams import tell


def show_warning(message: Warning | str, *where: Any) -> None:
    tell(f"warning: {message}")


def start_jax(devices: int | None) -> None:
    """Turn on float64, and the cache of compiled code unless the user has set JAX's own."""
    # Nothing that JAX's import makes is garbage, and scanning it takes a fifth of the start-up.
    gc.disable()
    import jax

    from jaxminlp._kernels import cache as _cache

    gc.freeze()
    gc.enable()
    if devices is not None and jax.config.values["jax_num_cpu_devices"] < 0:
        jax.config.update("jax_num_cpu_devices", min(devices, os.cpu_count() or 1))
    # Before the user's file runs, or its jnp constants would keep their float32 rounding.
    jax.config.update("jax_enable_x64", True)
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    if (folder := _cache.enable_compilation_cache()) is not None:
        _clear_when_damaged(folder)


def _clear_when_damaged(folder: Path) -> None:
    from jaxminlp._kernels import cache as _cache

    def show(message: Warning | str, *where: Any) -> None:
        if str(message).startswith(_cache.UNREADABLE_ENTRY):
            _cache.clear(folder)
        else:
            show_warning(message)

    warnings.showwarning = show  # type: ignore[assignment]
