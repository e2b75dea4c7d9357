"""Derivatives of an optimum in the problem's data and bounds (Fiacco 1976).

Only the optimality conditions at the answer are differentiated, never the search.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxminlp._limits import fits_dense
from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import has_hessian, modes, stacked
from jaxminlp._model.flat import Flat
from jaxminlp._model.precision import exact_products
from jaxminlp._nlp.breakpoints import with_kinks_held
from jaxminlp._nlp.conditions import constraints_at, continuous, thresholds, with_continuous
from jaxminlp._nlp.kinks import kinks
from jaxminlp._nlp.multipliers import fit
from jaxminlp._nlp.regularity import Optimum, examine, lagrangian_gradient, weighted_sum


class Shifts(NamedTuple):
    """Zeros that carry the derivatives of the optimum; add them to its values."""

    x: Array  # (n,)
    fun: Array
    multipliers: Array  # (k,)
    violation: Array
    unknown: Array  # has no derivative at all


class _Inputs(NamedTuple):
    """What an optimum has derivatives in."""

    data: list[Array]  # the floating leaves
    lower: Array
    upper: Array


class _Basis(NamedTuple):
    """All that the derivatives are computed from. It has no derivative itself."""

    flat: Flat
    zero: Array
    optimum: Optimum | None = None  # for a model without second derivatives
    regular: Array = False
    nonsmooth: _Inputs | None = None  # masks of the entries in which the answer has a kink or jump


def sensitivity(
    flat: Flat, x: Array, values: Array, feasible: Array, *, is_wanted: bool = True
) -> tuple[Array, Array, Shifts]:
    """The (k,) multipliers at a natural point with its (1 + m,) values, and its derivatives.

    Also whether these exist in all the data. Only ``flat`` may have derivatives itself.
    """
    flat = with_kinks_held(flat, x) if is_wanted and fits_dense(flat.size, flat.row_count) else flat
    fixed = jax.lax.stop_gradient(flat)
    # Under `vmap`, a custom derivative may be batched only where its value is.
    batched = jnp.stack([jnp.any(leaf != leaf) for leaf in jax.tree.leaves((fixed, x))]).any()
    zero = jnp.where(batched, *jnp.zeros(2, flat.dtype))
    is_wanted &= fits_dense(flat.size, flat.row_count)
    if not is_wanted or not has_hessian(fixed):
        shifts = _shifts(_inputs(flat), _Basis(fixed, zero))
        multipliers = fit(fixed, x).multipliers if is_wanted and modes(fixed) else jnp.nan
        return multipliers, jnp.asarray(False), shifts
    optimum, data = examine(fixed, x, values, fit(fixed, x)), _inputs(fixed).data
    weights = jnp.append(1, _binding(optimum, optimum.multipliers))
    on_kink, bent = kinks(fixed, optimum, functools.partial(_sum, fixed, optimum, weights), data)
    regular = feasible & optimum.isolated & jnp.isfinite(values[0]) & ~on_kink
    nonsmooth = _degenerate(fixed, optimum)
    nonsmooth = nonsmooth._replace(data=jax.tree.map(jnp.logical_or, nonsmooth.data, bent))
    differentiable = regular & optimum.strict
    for entries in nonsmooth.data:
        differentiable &= ~jnp.any(entries)
    shifts = _shifts(_inputs(flat), _Basis(fixed, zero, optimum, regular, nonsmooth))
    return optimum.multipliers, differentiable, shifts


def _is_floating(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _inputs(flat: Flat) -> _Inputs:
    return _Inputs(list(filter(_is_floating, flat.data)), flat.lower, flat.upper)


def _with_inputs(flat: Flat, inputs: _Inputs) -> Flat:
    given = iter(inputs.data)
    data = tuple(next(given) if _is_floating(leaf) else leaf for leaf in flat.data)
    limits = dict(zip(("row_lower", "row_upper"), flat.trace.limits(data), strict=True))
    return dataclasses.replace(flat, data=data, lower=inputs.lower, upper=inputs.upper, **limits)


def _binding(optimum: Optimum, multipliers: Array) -> Array:
    return jnp.where(optimum.newton.active & jnp.isfinite(optimum.multipliers), multipliers, 0)


def _gaps(flat: Flat, optimum: Optimum, x: Array, values: Array) -> Array:
    """(k,) each constraint less the limit that it follows."""
    lower, value, upper = constraints_at(flat, x, values[1:])
    return value - jnp.where(optimum.at_upper, upper, lower)


def _sum(flat: Flat, optimum: Optimum, weights: Array, x: Array, data: list[Array]) -> Array:
    """The objective and the gaps at other data, summed with (1 + k,) weights."""
    moved = _with_inputs(flat, _inputs(flat)._replace(data=data))
    values = stacked(moved, x)
    return weighted_sum(weights, jnp.append(values[0], _gaps(moved, optimum, x, values)))


def _degenerate(flat: Flat, optimum: Optimum) -> _Inputs:
    """Masks of the inputs that would pull dependent active constraints apart.

    Such constraints are everyday in a MINLP, as ``0 <= x <= M * y`` at ``y = 0``. They do no harm
    to the derivative in an input that moves them in step, or not at all.
    """
    data, weights, m = _inputs(flat).data, optimum.dependence, flat.row_count
    apart = functools.partial(_sum, flat, optimum, jnp.append(0, weights), optimum.newton.x)
    slopes = modes(flat)[0](apart)(data) if data and m else map(jnp.zeros_like, data)
    margin = thresholds(flat.dtype).dependent
    masks = [
        jnp.any(weights != 0) & (slope != 0) & ~(abs(slope) * jnp.maximum(abs(leaf), 1) <= margin)
        for slope, leaf in zip(slopes, data, strict=True)
    ]
    involved, at_upper = (weights[m:] != 0) | optimum.singular, optimum.at_upper[m:]
    spread = functools.partial(with_continuous, flat, np.zeros(flat.size, bool))
    return _Inputs(masks, spread(involved & ~at_upper), spread(involved & at_upper))


@jax.custom_jvp
def _shifts(inputs: _Inputs, basis: _Basis) -> Shifts:
    zero, columns = basis.zero, len(continuous(basis.flat))
    per_constraint = jnp.full(basis.flat.row_count + columns, zero)
    return Shifts(jnp.full(basis.flat.size, zero), zero, per_constraint, zero, zero)


@functools.partial(_shifts.defjvp, symbolic_zeros=True)
@exact_products()
def _shifts_jvp(primals: tuple[_Inputs, _Basis], tangents: Any) -> tuple[Shifts, Shifts]:
    (inputs, basis), leaves = primals, jax.tree.leaves(tangents[0])
    optimum, regular, shifts = basis.optimum, basis.regular, _shifts(inputs, basis)
    moving = {i: t for i, t in enumerate(leaves) if not isinstance(t, SymbolicZero)}
    unknown = sum((_nan_where(True, t) for t in moving.values()), jnp.zeros_like(basis.zero))
    if optimum is None:
        lost = jax.tree.map(lambda shift: jnp.full_like(shift, unknown), shifts)
        return shifts, lost._replace(x=jnp.where(basis.flat.discrete, 0, lost.x))
    fun, gaps, gradient = _partials(basis, optimum, shifts, inputs, moving)
    conditions, masks = optimum.newton.conditions, jax.tree.leaves(basis.nonsmooth)
    step, change = optimum.newton.solve(gradient * conditions.scales, gaps / conditions.norms)

    def where(defined: Array, tangent: Array) -> Array:
        undefined = (_nan_where(masks[i] | ~defined, t) for i, t in moving.items())
        return jnp.where(defined, tangent, 0) + sum(undefined)

    # The factors are constants here, so a second derivative through them must not pass as zero.
    once, smooth = 1 + shifts.unknown, regular & optimum.strict
    moves = where(smooth, once * step * conditions.scales)
    unique = smooth & jnp.all(optimum.dependence == 0)
    return shifts, Shifts(
        x=with_continuous(basis.flat, jnp.zeros_like(shifts.x), moves),
        fun=where(regular, fun),
        multipliers=where(unique, once * change / conditions.norms),
        violation=where(regular, jnp.zeros_like(fun)),
        unknown=unknown,
    )


def _partials(
    basis: _Basis, optimum: Optimum, shifts: Shifts, inputs: _Inputs, moving: dict[int, Array]
) -> tuple[Array, Array, Array]:
    """How the Lagrangian, the (k,) active gaps and the (c,) gradient change at a fixed point."""
    flat, (leaves, structure) = basis.flat, jax.tree.flatten(inputs)
    x = optimum.newton.x + shifts.x
    multipliers = _binding(optimum, optimum.multipliers + shifts.multipliers)

    def conditions(moved: dict[int, Array]) -> tuple[Array, Array, Array]:
        given = structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        problem = _with_inputs(flat, given)
        values, gradient = lagrangian_gradient(problem, x, multipliers)
        return values[0], _gaps(problem, optimum, x, values), gradient

    # In reverse mode this is what keeps a NaN scenario out of the inputs that it shares.
    gated = {i: jnp.where(basis.regular, t, 0) for i, t in moving.items()}
    fun, gaps, gradient = jax.jvp(conditions, ({i: leaves[i] for i in moving},), (gated,))[1]
    gaps = jnp.where(optimum.newton.active, gaps, 0)
    return fun + multipliers @ gaps, gaps, jnp.where(optimum.singular, 0, gradient)


def _nan_where(undefined: Array, tangent: Array) -> Array:
    """NaN if the tangent is nonzero anywhere that is ``undefined``, and otherwise zero.

    A plain factor of NaN would also spoil a zero tangent or cotangent, and with it the other
    columns of a Jacobian and the scenarios beside this one. So we overflow on purpose, on both
    sides of a factor of zero: that is linear, and does the same when it is transposed.
    """
    huge = jnp.where(undefined, jnp.finfo(tangent.dtype).max, 0).astype(tangent.dtype)
    product = jnp.where(undefined, tangent, 0)
    for factor in (huge, huge, huge, huge - huge, huge, huge, huge):
        # The barrier stops XLA from multiplying the factors together first.
        product = jax.lax.optimization_barrier(product * factor)
    return jnp.sum(product)
