"""The file format of checkpoints and saved results: a zip of one JSON header and NumPy arrays."""

import glob
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxminlp._driver.trees import decode, encode
from jaxminlp._version import __version__

FORMAT_VERSION = 1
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
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "content": encode(content),
    }
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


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
                if found == f"jaxminlp {kind}" and version <= FORMAT_VERSION:
                    return decode(header["content"]), _arrays(archive)
        except (*_DAMAGE, OSError) as error:
            raise damaged(path, kind) from error
    if found != f"jaxminlp {kind}":
        raise ValueError(f"{path} is a {found!r} file, not a {kind}. Give another path.")
    raise ValueError(
        f"{path} has format version {version}, but this release reads up to {FORMAT_VERSION}. "
        "Upgrade jaxminlp."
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
