"""Keep division exact in a model that has steps.

XLA multiplies by the rounded reciprocal of a divisor that is constant or shared by a batch. Then
``floor(49 / 49)`` is 0, and a point's feasibility depends on how it is evaluated.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, subjaxprs

from jaxminlp._model.arrays import Array, stored
from jaxminlp._model.jaxprs import primitives_of, rewritten

_STEPS = {"floor", "ceil", "round", "sign", "rem", "lt", "le", "gt", "ge", "eq", "ne"}


def with_exact_division(jaxpr: Jaxpr) -> Jaxpr:
    names = {primitive.name for primitive in primitives_of(jaxpr)}
    has_steps = not names.isdisjoint(_STEPS) or _truncates(jaxpr)
    return with_each_division_exact(jaxpr) if "div" in names and has_steps else jaxpr


def with_each_division_exact(jaxpr: Jaxpr) -> Jaxpr:
    return rewritten(jaxpr, _equation)


def _truncates(jaxpr: Any) -> bool:
    kinds = (e.params.get("new_dtype") for e in jaxpr.eqns)
    here = any(kind is not None and jnp.issubdtype(kind, jnp.integer) for kind in kinds)
    return here or any(map(_truncates, subjaxprs(jaxpr)))


def _equation(_: Jaxpr, equation: JaxprEqn) -> JaxprEqn:
    inputs: list[Any] = [atom.aval for atom in equation.invars]
    if equation.primitive.name != "div" or not jnp.issubdtype(inputs[0].dtype, jnp.floating):
        params = {key: rewritten(param, _equation) for key, param in equation.params.items()}
        return equation.replace(params=params)
    (call,) = jax.make_jaxpr(_quotient)(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@jax.jit
def _quotient(a: Array, b: Array) -> Array:
    return a / stored(jnp.where(a == a, b, b))  # a divisor of its own for each entry of a batch
