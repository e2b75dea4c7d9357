"""The file format of checkpoints and saved results: a zip of one JSON header and NumPy arrays."""

import base64
import collections
import errno
import functools
import glob
import json
import math
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from jaxminlp._version import __version__

FORMAT_VERSIONS = {"checkpoint": 2, "result": 3, "front": 1, "pareto checkpoint": 1}
_MOST_SPELLED = 1000  # numbers in an array; as bytes, more are written fifty times as fast
_HEADER = "header.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)


def path_of(path: Any, role: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{role} is {path!r}, but must be the path of a file, as a str or Path.")
    file = Path(path).expanduser().absolute()
    if file.exists() and not file.is_file():
        raise ValueError(f"{role} is {file}, which is not a regular file. Give a file's path.")
    return file


def write(path: Path, kind: str, content: Any, arrays: Mapping[str, np.ndarray]) -> None:
    """Replace a file in one step, so that a reader finds the old one or the new one, whole."""
    header = {
        "format": f"jaxminlp {kind}",
        "version": FORMAT_VERSIONS[kind],
        "written_by": __version__,
        "content": encode(content),
    }
    path = Path(os.path.realpath(path))  # a link stays one
    with _draft_of(path) as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(file.name, path)
        _sync_folder(path.parent)


def require_writable(path: Path) -> None:
    """Raise the OSError that `write` would for this path, and leave nothing behind."""
    with _draft_of(Path(os.path.realpath(path))):
        pass


@contextmanager
def _draft_of(path: Path) -> Iterator[BinaryIO]:
    """A new file beside a path, which never has a wider mode than the file it is to replace."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        mode = stat.S_IMODE(path.stat().st_mode) if os.path.lexists(path) else None
        # A rename asks only the folder, and would replace a file that was made read-only.
        if mode is not None and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        opener = functools.partial(os.open, mode=0o666 if mode is None else mode)
        with open(draft, "xb", opener=opener) as file:
            if mode is not None:
                draft.chmod(mode)  # the umask may have taken bits away
            yield file
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _sync_folder(folder: Path) -> None:
    """Make a rename outlive a power cut, where the system lets a folder be opened and synced."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EINVAL):
            raise


def remove_drafts(path: Path) -> None:
    """Clear away what a process left that was killed while it wrote this file."""
    path = path.resolve()
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.tmp"):
        draft.unlink(missing_ok=True)


def read(path: Path, kind: str) -> tuple[Any, dict[str, np.ndarray]]:
    """The content and the arrays of a file of this kind; any other file raises ValueError."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                found, version = header["format"], int(header["version"])
                if found == f"jaxminlp {kind}" and version <= FORMAT_VERSIONS[kind]:
                    return decode(header["content"]), _arrays(archive)
        except (*_DAMAGE, OSError) as error:
            raise damaged(path, kind) from error
    if found != f"jaxminlp {kind}":
        raise ValueError(f"{path} is a {found!r} file, not a {kind}. Give another path.")
    raise ValueError(
        f"{path} has format version {version}, but this release reads up to "
        f"{FORMAT_VERSIONS[kind]}. Upgrade jaxminlp."
    )


def damaged(path: Path, kind: str) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not a jaxminlp {kind}; it was left untouched. "
        "Remove it, or give another path."
    )


def _arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    if archive.testzip() is not None:
        raise zipfile.BadZipFile("a checksum fails")
    return {
        name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
        for name in archive.namelist()
        if name != _HEADER
    }


def to_plain(tree: Any) -> Any:
    """Objects, lists and numbers, with ``None`` for a number that is not finite."""
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        array = np.asarray(tree)
        if array.dtype.kind == "f":
            return np.where(np.isfinite(array), array, np.array(None)).tolist()
        return to_plain(array.tolist())
    if isinstance(tree, float):
        return tree if math.isfinite(tree) else None
    if isinstance(tree, complex):
        return to_plain({"real": tree.real, "imag": tree.imag})
    if tree is None or isinstance(tree, int | str):
        return tree
    if isinstance(tree, list | tuple) and not hasattr(tree, "_fields"):
        return [to_plain(child) for child in tree]
    return {str(key): to_plain(child) for key, child in _items(tree)}


def encode(tree: Any) -> Any:
    """A strict JSON value from which `decode` rebuilds every container, type and bit.

    A container that the user registered with JAX comes back as a dict, since to rebuild it a
    file would have to name code to run.
    """
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        array = np.asarray(tree)
        if array.size > _MOST_SPELLED and array.dtype == np.float64:
            text = base64.b64encode(array.astype("<f8").tobytes()).decode()
            return {"float64": text, "shape": array.shape}
        values = [v if isinstance(v, int) else repr(v) for v in array.ravel().tolist()]
        return {"array": values, "dtype": array.dtype.name, "shape": array.shape}
    if isinstance(tree, float):
        return {"float": repr(tree)}
    if tree is None or isinstance(tree, int | str):
        return tree
    if isinstance(tree, list):
        return [encode(child) for child in tree]
    if isinstance(tree, tuple):
        named = hasattr(tree, "_fields")
        names = {"name": type(tree).__name__, "fields": tree._fields} if named else {}  # type: ignore[attr-defined]
        return {"tuple": [encode(child) for child in tree], **names}
    return {"dict": [[_encode_key(key), encode(child)] for key, child in _items(tree)]}


def decode(node: Any) -> Any:
    match node:
        case {"array": values, "dtype": name, "shape": shape}:
            dtype = np.dtype(name)
            parse = {"b": bool, "i": int, "u": int, "c": complex}.get(dtype.kind, float)
            return np.array([parse(value) for value in values], dtype).reshape(shape)[()]
        case {"float64": text, "shape": shape}:
            return np.frombuffer(base64.b64decode(text), "<f8").astype(float).reshape(shape)
        case {"float": text}:
            return float(text)
        case {"tuple": children, "name": name, "fields": fields}:
            return collections.namedtuple(name, fields, rename=True)(*decode(children))
        case {"tuple": children}:
            return tuple(decode(children))
        case {"dict": pairs}:
            return {decode(key): decode(child) for key, child in pairs}
        case list():
            return [decode(child) for child in node]
    return node


def _encode_key(key: Any) -> Any:
    return encode(key) if isinstance(key, int | float | str | tuple | np.generic) else str(key)


def _items(node: Any) -> list[tuple[Any, Any]]:
    """The children of a container, by key."""
    if isinstance(node, Mapping):
        return list(node.items())
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return [(jax.tree_util.keystr(path, simple=True), child) for path, child in children]
