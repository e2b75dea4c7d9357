"""`run`: the search as a pure function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.base import Method, without_derivatives
from jaxminlp._methods.registry import method_of
from jaxminlp._methods.solution import Solution, solution_at
from jaxminlp._model.arrays import Array, is_traced, namespace
from jaxminlp._model.flat import Flat
from jaxminlp._model.problem import Problem, flatten
from jaxminlp._model.starts import starts_of
from jaxminlp._options import require_within, with_known_options


@with_known_options
def run(
    problem: Problem,
    key: Array,
    method: Method | str | None = None,
    *,
    max_evaluations: float | None = None,
    x0: Any = None,
    tolerance: Any = None,
) -> Solution:
    """The search as a pure function, fit for ``jit``, ``vmap``, ``scan`` and ``grad``.

    Args:
        problem: the model; its params and bounds may be traced.
        key: a JAX random key.
        method: a method or its name; the hybrid by default.
        max_evaluations: the budget, which one step may pass. By default it suits the size, and
            the hybrid may end sooner.
        x0: a point, a partial point, an earlier answer, or a list of these.
        tolerance: one number or numbers by constraint name; 1e-6 in float64 and 1e-4 in float32.
    """
    chosen = method_of(method)
    key = _one_key(key)
    if max_evaluations is not None and not is_traced(max_evaluations):
        require_within("max_evaluations", max_evaluations, 0)
    flat = flatten(problem, tolerance)
    chosen._check(flat)
    budget = max_evaluations
    if budget is not None:
        budget = namespace(budget).asarray(budget, flat.dtype)
    return flat.trace.jitted(_run, chosen)(flat, key, starts_of(flat, x0), budget)


def _one_key(key: Any) -> Array:
    """A typed key, also from the raw words of ``jax.random.PRNGKey``."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(key)
    if not is_array or not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"key is {key!r}, but must be a JAX random key. Use jax.random.key(seed).")
    if key.shape:
        raise ValueError(
            f"key has shape {key.shape}, but must be one key. For a batch of runs use "
            "jax.vmap(lambda key: jm.run(problem, key))(keys)."
        )
    return key


def _run(method: Method, flat: Flat, key: Array, starts: Array, budget: Array | None) -> Solution:
    starts, budget = jax.lax.stop_gradient((starts, budget))
    record = method._run(without_derivatives(flat), key, starts, budget)
    return solution_at(flat, jnp.asarray(record.x), record.evaluations)
