"""Turn a failure while tracing the user's function into its line and what to write instead."""

import traceback
from pathlib import Path

import jax
import numpy as np

_LIBRARIES = tuple(Path(file).parent for file in (jax.__file__, np.__file__, Path(__file__).parent))
_BLACK_BOX = " If the function cannot be written in JAX, wrap it in jm.black_box."


def explain(role: str, error: Exception, signature: str) -> Exception:
    """The error to raise when the function called ``role`` failed on tracers."""
    advice = _advice(error, signature)
    kind = TypeError if isinstance(error, TypeError | IndexError) else ValueError
    cause = (str(error).strip().splitlines() or [""])[0]
    return kind(
        f"JAX cannot trace the {role} function{location(error)}. "
        f"{type(error).__name__}: {cause}\n{advice}"
    )


def location(error: Exception) -> str:
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(path.is_relative_to(library) for library in _LIBRARIES):
            source = f": `{frame.line}`" if frame.line else ""
            return f" at {frame.filename}, line {frame.lineno}{source}"
    return ""


def _advice(error: Exception, signature: str) -> str:
    text = str(error)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "Python's if, and, or, min and max need a concrete value. Write jnp.where(condition, "
            "a, b), &, |, jnp.minimum or jnp.maximum instead." + _BLACK_BOX
        )
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            "NumPy cannot take a traced value. Write jnp in place of np, and index a table as "
            "jnp.asarray(table)[i]." + _BLACK_BOX
        )
    if isinstance(error, jax.errors.TracerIntegerConversionError):
        return (
            "A list or range cannot take a traced index. Write jnp.asarray(table)[i] with a "
            "jm.Categorical i, or mask a fixed range with jnp.where." + _BLACK_BOX
        )
    if isinstance(error, jax.errors.ConcretizationTypeError) or "array element with a seq" in text:
        return (
            "float(), int(), NumPy and the math module need a concrete value. Write jnp "
            "functions, such as jnp.sin for math.sin." + _BLACK_BOX
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "A mask would give an array of unknown length. Write jnp.where(mask, values, 0)."
    if "integer or boolean type" in text:
        return (
            "Integer variables arrive as floats. Index with a jm.Categorical, or declare "
            "jm.Integer(..., relax=False) and write table[i.astype(int)]."
        )
    if "float32" in text and "float64" in text:
        return (
            "The model runs in float64 but mixes in a float32 array. Make constants with NumPy, "
            "or cast them with .astype(x.dtype)."
        )
    if "positional argument" in text:
        return f"This problem calls each function as {signature}; give it that signature."
    if isinstance(error, KeyError):
        return "Use only the keys that variables and params declare."
    return f"It is called as {signature} on one traced point; correct that line." + _BLACK_BOX
