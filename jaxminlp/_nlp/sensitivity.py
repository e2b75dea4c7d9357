"""Derivatives of an optimum in the problem's data and bounds (Fiacco 1976).

Only the optimality conditions at the answer are differentiated, never the search.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxminlp._model.arrays import Array
from jaxminlp._model.differentiation import modes, stacked
from jaxminlp._model.flat import Flat
from jaxminlp._nlp import multipliers
from jaxminlp._nlp.conditions import continuous, margins_of
from jaxminlp._nlp.kinks import kinks
from jaxminlp._nlp.regularity import Optimum, examine, lagrangian_gradient, weights_of


class Shifts(NamedTuple):
    """Zeros that carry the derivatives of the optimum; add them to its values."""

    x: Array  # (c,)
    fun: Array
    multipliers: Array  # (k,)
    violation: Array
    unknown: Array  # has no derivative at all


class Sensitivity(NamedTuple):
    multipliers: Array  # (k,)
    differentiable: Array
    shifts: Shifts


class _Basis(NamedTuple):
    """All that the derivatives are computed from. It has no derivative itself."""

    flat: Flat
    optimum: Optimum
    zero: Array
    regular: Array
    fragile: list[Array]  # for each input, the entries that would pull active constraints apart


def sensitivity(flat: Flat, fixed: Flat, x: Array, values: Array, feasible: Array) -> Sensitivity:
    """The multipliers and derivatives at a natural point with its (1 + m,) values.

    ``fixed`` is ``flat`` with its derivatives stopped.
    """
    inputs = [*(flat.data[i] for i in _floating(flat)), flat.lower, flat.upper]
    zero = _zero_batched_like((fixed, x), flat.dtype)
    if not modes(fixed):
        unknown = _without_derivative(inputs, zero)
        count = len(continuous(flat))
        nothing = jnp.full(flat.row_count + count, jnp.nan, flat.dtype)
        shifts = Shifts(jnp.full(count, unknown), unknown, unknown, unknown, unknown)
        return Sensitivity(nothing, jnp.asarray(False), shifts)
    optimum = examine(fixed, x, values, multipliers.fit(fixed, x))
    data = [fixed.data[i] for i in _floating(fixed)]
    on_kink, bent = kinks(fixed, optimum, functools.partial(_lagrangian, fixed, optimum), data)
    regular = feasible & optimum.isolated & jnp.isfinite(values[0]) & ~on_kink
    fragile = _fragile(fixed, optimum)
    fragile[:-2] = map(jnp.logical_or, fragile[:-2], bent)
    differentiable = regular & optimum.strict
    for entries in fragile[:-2]:
        differentiable &= ~jnp.any(entries)
    shifts = _shifts(inputs, _Basis(fixed, optimum, zero, regular, fragile))
    return Sensitivity(optimum.multipliers, differentiable, shifts)


def _zero_batched_like(tree: Any, dtype: Any) -> Array:
    """Under ``vmap``, a custom derivative may be batched only where its value is."""
    flags = jnp.stack([jnp.any(leaf != leaf) for leaf in jax.tree.leaves(tree)])
    zero = jnp.zeros((), dtype)
    return jnp.where(jnp.any(flags), zero, zero)


def _floating(flat: Flat) -> list[int]:
    return [i for i, leaf in enumerate(flat.data) if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def _with_inputs(flat: Flat, inputs: Sequence[Array]) -> Flat:
    given = dict(zip(_floating(flat), inputs, strict=False))
    data = tuple(given.get(i, leaf) for i, leaf in enumerate(flat.data))
    row_lower, row_upper = flat.trace.limits(data)
    return dataclasses.replace(
        flat,
        data=data,
        lower=inputs[-2],
        upper=inputs[-1],
        row_lower=row_lower,
        row_upper=row_upper,
    )


def _gaps(flat: Flat, optimum: Optimum, x: Array, values: Array) -> Array:
    """(k,) each constraint less the limit that it follows."""
    columns = continuous(flat)
    lower = jnp.append(flat.row_lower, flat.lower[columns])
    upper = jnp.append(flat.row_upper, flat.upper[columns])
    return jnp.append(values[1:], x[columns]) - jnp.where(optimum.at_upper, upper, lower)


def _lagrangian(flat: Flat, optimum: Optimum, x: Array, data: list[Array]) -> Array:
    moved = _with_inputs(flat, [*data, flat.lower, flat.upper])
    values, prices = stacked(moved, x), optimum.multipliers
    pressing = optimum.newton.active & jnp.isfinite(prices)
    gaps = jnp.where(pressing, _gaps(moved, optimum, x, values), 0)
    return values[0] + jnp.where(pressing, prices, 0) @ gaps


def _fragile(flat: Flat, optimum: Optimum) -> list[Array]:
    """Masks of the inputs at which dependent active constraints give the answer a kink or jump.

    Such constraints are everyday in a MINLP, as ``0 <= x <= M * y`` at ``y = 0``. They do no harm
    to the derivative in an input that moves them in step, or not at all.
    """
    x, weights = optimum.newton.x, optimum.dependence

    def mismatch(data: list[Array]) -> Array:
        moved = _with_inputs(flat, [*data, flat.lower, flat.upper])
        gaps = _gaps(moved, optimum, x, stacked(moved, x))
        return jnp.sum(jnp.where(weights != 0, weights * gaps, 0))

    data = [flat.data[i] for i in _floating(flat)]
    slopes = (
        modes(flat)[0](mismatch)(data) if data and flat.row_count else map(jnp.zeros_like, data)
    )
    margin = 10 * margins_of(flat.dtype).touching
    masks = [
        jnp.any(weights != 0) & (slope != 0) & ~(abs(slope) * jnp.maximum(abs(leaf), 1) <= margin)
        for slope, leaf in zip(slopes, data, strict=True)
    ]
    involved = (weights[flat.row_count :] != 0) | optimum.singular
    at_upper = optimum.at_upper[flat.row_count :]
    columns = jnp.zeros(flat.size, bool).at[continuous(flat)]
    return [*masks, columns.set(involved & ~at_upper), columns.set(involved & at_upper)]


@jax.custom_jvp
def _shifts(inputs: list[Array], basis: _Basis) -> Shifts:
    zero, columns = basis.zero, len(continuous(basis.flat))
    per_constraint = jnp.full(basis.flat.row_count + columns, zero)
    return Shifts(jnp.full(columns, zero), zero, per_constraint, zero, zero)


@functools.partial(_shifts.defjvp, symbolic_zeros=True)
def _shifts_jvp(primals: tuple[Any, _Basis], tangents: tuple[Any, Any]) -> tuple[Shifts, Shifts]:
    inputs, basis = primals
    optimum, regular, shifts = basis.optimum, basis.regular, _shifts(inputs, basis)
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    fun, gaps, force = _partials(basis, shifts, inputs, moving)
    newton, conditions = optimum.newton, optimum.newton.conditions
    step, change = newton.solve(force * conditions.scales, gaps / conditions.norms)
    fragile = sum(_spoiled(t, basis.fragile[i]) for i, t in moving.items())

    def unless(defined: Array, tangent: Array) -> Array:
        spoiled = sum(_spoiled(t, ~defined) for t in moving.values())
        return jnp.where(defined, tangent, 0) + spoiled + fragile

    # The factors are constants here, so a second derivative through them must not pass as zero.
    once = 1 + shifts.unknown
    smooth, zero = regular & optimum.strict, jnp.zeros_like(fun)
    unique = smooth & jnp.all(optimum.dependence == 0)
    return shifts, Shifts(
        x=unless(smooth, once * step * conditions.scales),
        fun=unless(regular, fun),
        multipliers=unless(unique, once * change / conditions.norms),
        violation=unless(regular, zero),
        unknown=unless(jnp.asarray(False), zero),
    )


def _partials(
    basis: _Basis, shifts: Shifts, inputs: list[Array], moving: dict[int, Array]
) -> tuple[Array, Array, Array]:
    """How the Lagrangian, the (k,) active gaps and the (c,) gradient change at a fixed point."""
    flat, optimum, active = basis.flat, basis.optimum, basis.optimum.newton.active
    x = optimum.newton.x.at[continuous(flat)].add(shifts.x)
    pressing = active & jnp.isfinite(optimum.multipliers)
    prices = jnp.where(pressing, optimum.multipliers + shifts.multipliers, 0)

    def conditions(moved: dict[int, Array]) -> tuple[Array, Array, Array]:
        problem = _with_inputs(flat, [moved.get(i, leaf) for i, leaf in enumerate(inputs)])
        values, gradient = lagrangian_gradient(problem, x, weights_of(flat, prices))
        return values[0], _gaps(problem, optimum, x, values), gradient

    # In reverse mode this is what keeps a NaN scenario out of the inputs that it shares.
    gated = {i: jnp.where(basis.regular, t, 0) for i, t in moving.items()}
    fun, gaps, force = jax.jvp(conditions, ({i: inputs[i] for i in moving},), (gated,))[1]
    gaps = jnp.where(active, gaps, 0)
    return fun + prices @ gaps, gaps, jnp.where(optimum.singular, 0, force)


@jax.custom_jvp
def _without_derivative(inputs: list[Array], zero: Array) -> Array:
    return zero


@_without_derivative.defjvp
def _without_derivative_jvp(primals: tuple[Any, Array], tangents: Any) -> tuple[Array, Array]:
    spoiled = sum(_spoiled(tangent, jnp.asarray(True)) for tangent in tangents[0])
    return _without_derivative(*primals), jnp.asarray(spoiled, primals[1].dtype)


def _spoiled(tangent: Array, undefined: Array) -> Array:
    """NaN if the tangent is nonzero anywhere that is ``undefined``, and otherwise zero.

    A plain factor of NaN would also spoil a zero tangent or cotangent, and with it the other
    columns of a Jacobian and the scenarios beside this one. So we overflow on purpose, on both
    sides of a factor of zero: that is linear, and does the same when it is transposed.
    """
    huge = jnp.where(undefined, jnp.finfo(tangent.dtype).max, 0).astype(tangent.dtype)
    spoiled = jnp.where(undefined, tangent, 0)
    for factor in (huge, huge, huge, huge - huge, huge, huge, huge):
        # The barrier stops XLA from multiplying the factors together first.
        spoiled = jax.lax.optimization_barrier(spoiled * factor)
    return jnp.sum(spoiled)
