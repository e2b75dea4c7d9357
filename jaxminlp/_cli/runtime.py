"""The process-wide settings that the program makes and the library does not."""

import gc
import os
from typing import Any

from jaxminlp._cli.streams import tell


def show_warning(message: Warning | str, *where: Any) -> None:
    tell(f"warning: {message}")


def start_jax(devices: int | None) -> None:
    """Import JAX, and turn on float64."""
    # Nothing that JAX's import makes is garbage, and scanning it takes a fifth of the start-up.
    gc.disable()
    import jax

    gc.freeze()
    gc.enable()
    if devices is not None and jax.config.values["jax_num_cpu_devices"] < 0:
        jax.config.update("jax_num_cpu_devices", min(devices, os.cpu_count() or 1))
    # Before the user's file runs, or its jnp constants would keep their float32 rounding.
    jax.config.update("jax_enable_x64", True)
