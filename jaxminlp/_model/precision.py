"""Change JAX's precision for a while, without mixing up the constants of the two precisions."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxminlp._model.arrays import float_dtype, under_transformation

_P = ParamSpec("_P")
_T = TypeVar("_T")


@contextlib.contextmanager
def fresh_constants() -> Iterator[None]:
    """Keep the conversions of NumPy arrays that are made inside apart from those made outside.

    JAX converts each array once, and reuses that under either x64 setting for as long as a jitted
    function holds it. The other precision then gets rounded constants, or an MLIR verifier error.
    """
    _forget_conversions()
    try:
        yield
    finally:
        _forget_conversions()


@contextlib.contextmanager
def precision(x64: bool) -> Iterator[None]:
    """``jax.enable_x64``, for code that may call or differentiate a user's function."""
    with fresh_constants(), jax.enable_x64(x64):
        yield


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Unless the user has chosen, forbid a GPU to multiply float32 matrices with ten bits."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def at_present_precision(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """A user's function that keeps the caller's precision, wherever it is called later."""
    return precision(float_dtype() == np.float64)(function)


def in_float64(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Compute in float64, except under a JAX transformation, which fixes the precision."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with contextlib.nullcontext() if under_transformation() else precision(True):
            return function(*args, **kwargs)

    return wrapped


def _forget_conversions() -> None:
    """Give JAX an empty table of conversions; what it has traced or compiled stays.

    The public way, ``jax.clear_caches``, would throw away every compiled function of the process.
    A release without these private names is left as it is, and a test tells if that matters.
    """
    private: Any = jax._src
    with contextlib.suppress(AttributeError):
        typed, native = private.literals.TypedNdArray, private.lib._jax
        if hasattr(native, "canonicalize_value"):
            native.set_typed_ndarray_type(typed)
        else:  # JAX 0.10.0 keeps the table in Python
            table = private.lib.weakref_lru_cache.weak_key_weak_value_cache
            private.dtypes.canonicalize_value_handlers[np.ndarray] = table(
                lambda array: typed(np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype)))
            )
