"""Keep executables and translated programs on disk, for later processes.

An entry is a checksum and then a compressed pickle. Trouble with the folder or with an entry only
means that the work is done again.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import stat
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from jaxminlp._options import require_count

_T = TypeVar("_T")
_SUFFIX = ".kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_MAX_BYTES = 256 * 2**20


@dataclasses.dataclass
class _Settings:
    folder: Path | None = None
    max_bytes: int = _MAX_BYTES


_settings = _Settings()


def enable_compilation_cache(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int = _MAX_BYTES
) -> Path | None:
    """Choose where `solve` keeps compiled code, and have JAX keep that of `run` there too.

    This sets JAX's own cache options, for the whole process. Whatever the cache holds is run,
    so a folder that another user can write to is refused. A folder that cannot be used gives a
    warning, never an error.

    Args:
        folder: by default ``jaxminlp`` under ``XDG_CACHE_HOME``, or else under ``~/.cache``.
        max_bytes: past this size, the entries used least recently are dropped.

    Returns:
        The folder, or None if it cannot be used.
    """
    from jax.experimental.compilation_cache import compilation_cache

    require_count("max_bytes", max_bytes)
    try:
        path = _private(_default_folder() if folder is None else Path(folder).expanduser())
        _discard_unfinished(path)
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home folder
        warnings.warn(f"Compiled code will not be cached: {error}", stacklevel=2)
        return None
    _settings.folder, _settings.max_bytes = path, int(max_bytes)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", int(max_bytes))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    jax.config.update("jax_raise_persistent_cache_errors", False)
    compilation_cache.reset_cache()  # JAX reads these options once, when it first compiles
    return path


def through(
    key: str,
    make: Callable[[], _T],
    pack: Callable[[_T], Any] = lambda value: value,
    unpack: Callable[[Any], _T] = lambda packed: packed,
) -> _T:
    """What was kept under a key, or else what ``make`` gives, which is then kept."""
    entry = None
    with contextlib.suppress(Exception):
        if jax.config.values["jax_enable_compilation_cache"]:
            name = hashlib.sha256((_environment() + key).encode()).hexdigest()
            entry = _private(_settings.folder or _default_folder()) / f"{name}{_SUFFIX}"
            return unpack(_read(entry))
    value = make()
    if entry is not None:
        with contextlib.suppress(Exception):
            _write(entry, pack(value))
            _evict(entry.parent)
    return value


def _read(entry: Path) -> Any:
    content = entry.read_bytes()
    if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() != content[:_CHECKSUM_BYTES]:
        raise ValueError(f"{entry} is damaged")
    entry.touch()
    return pickle.loads(zlib.decompress(content[_CHECKSUM_BYTES:]))


def _write(entry: Path, value: Any) -> None:
    """In one step, so that another process finds the whole entry or none."""
    content = zlib.compress(pickle.dumps(value), level=1)
    # A draft that a killed process leaves is evicted like any entry.
    descriptor, draft = tempfile.mkstemp(_SUFFIX, dir=entry.parent)
    with open(descriptor, "wb") as file:
        file.write(hashlib.sha256(content).digest() + content)
    os.replace(draft, entry)


def _evict(folder: Path) -> None:
    """Drop the entries used least recently, until they fit beside those of JAX's own cache."""
    room = _settings.max_bytes - sum(path.stat().st_size for path in folder.glob("*-cache"))
    entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)


@functools.cache
def _environment() -> str:
    """All but the key that decides what an entry holds: the processor, and every version."""
    package = Path(__file__).parents[1]
    files = sorted((str(p), (s := p.stat()).st_size, s.st_mtime_ns) for p in package.rglob("*.py"))
    versions = (platform.python_version(), np.__version__, jax.__version__, jaxlib.__version__)
    features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    return repr((files, versions, platform.machine(), features, os.environ.get("XLA_FLAGS")))


def _default_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    # The XDG specification says to ignore an empty or relative value.
    return (base if base.is_absolute() else Path.home() / ".cache") / "jaxminlp"


def _private(folder: Path) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if os.name == "posix" and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        raise PermissionError(f"other users can write to {folder}. Remove it, or choose another.")
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        raise PermissionError(f"{folder} is not writable.")
    return folder.absolute()


def _discard_unfinished(folder: Path) -> None:
    """Remove JAX's entries that lack the time stamp that it writes last.

    A process killed while writing leaves such an entry, and JAX then fails to add any other.
    """
    import filelock

    with filelock.FileLock(folder / ".lockfile", timeout=1):
        for entry in folder.glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink()
