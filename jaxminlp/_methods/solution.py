"""`Solution`: the answer of a search as a pytree."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxminlp._model.arrays import Array
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import exact_products
from jaxminlp._model.problem import Multipliers, multipliers_of


class Solution(NamedTuple):
    """The best point of `run`, in the user's sense and structures. Every leaf of x is floating.

    ``x``, ``fun`` and ``multipliers`` have derivatives in the params and bounds, with the discrete
    variables held fixed. Where ``differentiable`` is false, those that do not exist are NaN.
    """

    x: Any
    fun: Array
    feasible: Array
    violation: Array
    multipliers: Multipliers
    evaluations: Array
    differentiable: Array


@exact_products()
def solution_at(
    flat: Flat, x: Array, evaluations: Array, *, with_multipliers: bool = True
) -> Solution:
    """The solution at a point that a search found without seeing any derivative of ``flat``."""
    # Every method has a `best`, but `solve` never calls it, and should not wait for these.
    from jaxminlp._nlp.conditions import by_row_and_column
    from jaxminlp._nlp.sensitivity import sensitivity

    fixed, x = jax.lax.stop_gradient((flat, x))
    fun, rows = fixed.values(x)
    feasible = fixed.judge(fun, rows).feasible & ~fixed.is_empty
    point, values = fixed.layout.to_natural(x), jnp.append(fun, rows)
    multipliers, differentiable, shifts = sensitivity(
        flat.holding_idle(x), point, values, feasible, is_wanted=with_multipliers
    )
    return Solution(
        x=flat.decode(x + shifts.x, int_categories=False),
        fun=flat.trace.sign * (fun + shifts.fun),
        feasible=feasible,
        violation=fixed.violation(rows) + shifts.violation,
        multipliers=multipliers_of(
            flat, *by_row_and_column(flat, multipliers + shifts.multipliers)
        ),
        evaluations=evaluations,
        differentiable=differentiable,
    )
