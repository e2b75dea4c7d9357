"""`Solution`: the answer of a search as a pytree."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxminlp._local import multipliers
from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat


class Solution(NamedTuple):
    """The best point of `run`, in the user's sense and structures. Every leaf of x is floating."""

    x: Any
    fun: Array
    feasible: Array
    violation: Array
    multipliers: multipliers.Multipliers
    evaluations: Array
    differentiable: Array


def solution_at(flat: Flat, x: Array, evaluations: Array) -> Solution:
    """The solution at a point that a search found without seeing any derivative of ``flat``."""
    fun, rows = flat.values(x)
    return Solution(
        x=flat.decode(x, int_categories=False),
        fun=flat.trace.sign * fun,
        feasible=flat.judge(fun, rows).feasible & ~flat.is_empty,
        violation=jnp.max(flat.margins(rows), initial=0),
        multipliers=multipliers.dressed(flat, *multipliers.estimate(flat, x)),
        evaluations=evaluations,
        differentiable=jnp.asarray(False),
    )
