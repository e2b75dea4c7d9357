"""Keep compiled code between processes, in JAX's persistent cache."""

import contextlib
import os
import stat
import warnings
from pathlib import Path

import filelock
import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxminlp._options import require_count

# How JAX begins its warning about an entry that it cannot load.
UNREADABLE_ENTRY = "Error reading persistent compilation cache"
_LOCK_SECONDS = 1.0


def enable_compilation_cache(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int = 256 * 2**20
) -> Path | None:
    """Keep compiled code on disk, so that a later process need not compile it again.

    This sets JAX's own cache options, for the whole process. JAX runs whatever the cache holds,
    so a folder that another user can write to is refused. A folder that cannot be used gives a
    warning, never an error.

    Args:
        folder: by default ``jaxminlp`` under ``XDG_CACHE_HOME``, or else under ``~/.cache``.
        max_bytes: past this size, the entries used least recently are dropped.

    Returns:
        The folder, or None if it cannot be used.
    """
    require_count("max_bytes", max_bytes)
    try:
        path = _default_folder() if folder is None else Path(folder).expanduser().absolute()
        _make_private(path)
        _discard(path, everything=False)
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home folder
        warnings.warn(f"Compiled code will not be cached: {error}", stacklevel=2)
        return None
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", int(max_bytes))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    jax.config.update("jax_raise_persistent_cache_errors", False)
    compilation_cache.reset_cache()  # JAX reads these options once, when it first compiles
    return path


def clear(folder: Path) -> None:
    """Empty a damaged cache. JAX never replaces a bad entry, and does not say which it is."""
    with contextlib.suppress(OSError):
        _discard(folder, everything=True)


def _default_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    # The XDG specification says to ignore an empty or relative value.
    return (base if base.is_absolute() else Path.home() / ".cache") / "jaxminlp"


def _make_private(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if os.name == "posix" and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        raise PermissionError(f"other users can write to {folder}. Remove it, or choose another.")
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        raise PermissionError(f"{folder} is not writable.")


def _discard(folder: Path, everything: bool) -> None:
    """Remove entries: all, or those without the time stamp that JAX writes last.

    A process killed while writing leaves such an entry, and JAX then fails to add any other.
    """
    with filelock.FileLock(folder / ".lockfile", timeout=_LOCK_SECONDS):
        names = set(os.listdir(folder))
        for key in (name.removesuffix("-cache") for name in names if name.endswith("-cache")):
            if everything or f"{key}-atime" not in names:
                (folder / f"{key}-cache").unlink()
                (folder / f"{key}-atime").unlink(missing_ok=True)
