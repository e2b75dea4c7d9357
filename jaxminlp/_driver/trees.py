"""Pytrees as JSON: plainly for other programs, or exactly for our own files."""

import collections
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def to_plain(tree: Any) -> Any:
    """Objects, lists and numbers, with ``None`` for a number that is not finite."""
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        return to_plain(np.asarray(tree).tolist())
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
